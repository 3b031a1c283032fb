"""Random state that extra work must not disturb, and that repeated work must find again."""

import hashlib
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

CPU = torch.device("cpu")


class RandomState:
    """A snapshot of Python's, NumPy's and torch's generators, with that of `device`."""

    def __init__(self, device: torch.device = CPU) -> None:
        self._device = device
        self._python = random.getstate()
        self._numpy = np.random.get_state()
        self._torch = torch.get_rng_state()
        self._on_device = None if device.type == "cpu" else torch.get_device_module(device).get_rng_state(device)

    def restore(self) -> None:
        random.setstate(self._python)
        np.random.set_state(self._numpy)
        torch.set_rng_state(self._torch)
        if self._on_device is not None:
            torch.get_device_module(self._device).set_rng_state(self._on_device, self._device)


@contextmanager
def forked_rng(device: torch.device = CPU) -> Iterator[None]:
    before = RandomState(device)
    try:
        yield
    finally:
        before.restore()


@contextmanager
def seeded_rng(seed: int | None) -> Iterator[None]:
    """Fork the host's generators and seed them. With no seed, they run on as they are."""
    if seed is None:
        yield
        return
    with forked_rng():
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)
        yield


def derive_seed(*parts: int | str) -> int:
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=7).digest(), "big")
