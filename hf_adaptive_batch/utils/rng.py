"""Random state that extra work must not disturb, and that repeated work must find again."""

import hashlib
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np
import torch


class RandomState:
    """A snapshot of Python's, NumPy's and torch's generators, with those of `devices`."""

    def __init__(self, devices: Iterable[torch.device] = ()) -> None:
        self._python = random.getstate()
        self._numpy = np.random.get_state()
        self._torch = torch.get_rng_state()
        self._on_devices = {
            device: torch.get_device_module(device).get_rng_state(device)
            for device in devices
            if device.type not in ("cpu", "meta")
        }

    def restore(self) -> None:
        random.setstate(self._python)
        np.random.set_state(self._numpy)
        torch.set_rng_state(self._torch)
        for device, state in self._on_devices.items():
            torch.get_device_module(device).set_rng_state(state, device)

    def is_moved_by(self, action: Callable[[], object]) -> bool:
        """Whether `action` draws a random number."""
        action()
        now = RandomState(self._on_devices)
        return not (
            now._python == self._python
            and all(map(np.array_equal, now._numpy, self._numpy))
            and now._torch.equal(self._torch)
            and all(now._on_devices[device].equal(state) for device, state in self._on_devices.items())
        )


@contextmanager
def forked_rng(devices: Iterable[torch.device] = ()) -> Iterator[None]:
    before = RandomState(devices)
    try:
        yield
    finally:
        before.restore()


def seeded_rng(seed: int | None) -> AbstractContextManager[None]:
    """Fork the host's generators and seed them. With no seed, they run on as they are."""
    return nullcontext() if seed is None else _seeded(seed)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    with forked_rng():
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)
        yield


def derive_seed(*parts: int | str) -> int:
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=7).digest(), "big")
