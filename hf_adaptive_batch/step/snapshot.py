"""Putting the Trainer and its model back as they were before a pass that is not training."""

import random
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from operator import is_
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from transformers import Trainer

from ..utils.internals.torch import own_buffers, unobserved
from ..utils.tensor_backup import TensorBackup
from .attributes import CONTAINERS, reachable

# Kernels update statistics, such as BatchNorm's, in ways that cannot be seen coming. Those buffers are small.
_LARGEST_BUFFER_OF_STATISTICS = 2**16
_LARGEST_COPIED_ARRAY_BYTES = 2**24


@contextmanager
def restoring_attributes(trainer: Trainer, is_sharded: bool, sees_writes: bool = True) -> Iterator[None]:
    """
    Undo whatever happens within to the attributes of the Trainer and of its modules. Every object keeps its identity,
    so a list that a callback shares with the Trainer is still shared afterwards.

    Compiled code cannot be watched for writes to tensors. Without `sees_writes`, all buffers are copied beforehand.
    """
    with unobserved():
        snapshot = _Snapshot(trainer, is_sharded, copies_all_buffers=not sees_writes)
    try:
        with snapshot.tensors if sees_writes else nullcontext():
            yield
    finally:
        with unobserved():
            snapshot.restore()


class _Snapshot:
    def __init__(self, trainer: Trainer, is_sharded: bool, copies_all_buffers: bool) -> None:
        self.tensors = TensorBackup()
        self._empty: list[Any] = []  # most containers are a module's empty tables of hooks
        self._contents: list[tuple[Any, list[Any]]] = []
        self._setters: list[Callable[[], object]] = []
        buffers: list[Tensor] = []
        for _, value in reachable(trainer, is_sharded):
            if isinstance(value, CONTAINERS):
                self._add_container(value)
            elif isinstance(value, nn.Module):
                buffers.extend(buffer for buffer in own_buffers(value).values() if buffer is not None)
            elif isinstance(value, Tensor):
                self.tensors.add(value)
            elif setter := _setter_of_state(value):
                self._setters.append(setter)
        for buffer in buffers:
            if copies_all_buffers or buffer.numel() <= _LARGEST_BUFFER_OF_STATISTICS:
                self.tensors.copy_values(buffer)

    def _add_container(self, container: Any) -> None:
        if container:
            self._contents.append((container, _contents_of(container)))
        else:
            self._empty.append(container)

    def restore(self) -> None:
        for container in filter(None, self._empty):
            container.clear()
        for container, saved in self._contents:
            now = _contents_of(container)
            if len(now) != len(saved) or not all(map(is_, now, saved)):
                _refill(container, saved)
        for setter in self._setters:
            setter()
        self.tensors.restore()


def _contents_of(container: Any) -> list[Any]:
    """For a dictionary, its keys and then its values."""
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _refill(container: Any, contents: list[Any]) -> None:
    container.clear()
    if isinstance(container, dict):
        count = len(contents) // 2
        for key, value in zip(contents[:count], contents[count:], strict=True):
            container[key] = value
    elif isinstance(container, (list, deque)):
        container.extend(contents)
    else:
        container.update(contents)


def _setter_of_state(value: Any) -> Callable[[], object] | None:
    """For an array or a random generator, a function that brings back its present state."""
    if isinstance(value, np.ndarray) and value.flags.writeable and value.nbytes <= _LARGEST_COPIED_ARRAY_BYTES:
        return partial(np.copyto, value, value.copy())
    if isinstance(value, torch.Generator):
        return partial(value.set_state, value.get_state())
    if isinstance(value, np.random.RandomState):
        return partial(value.set_state, value.get_state(legacy=False))
    if isinstance(value, np.random.Generator):
        return partial(setattr, value.bit_generator, "state", value.bit_generator.state)
    if type(value) is random.Random:
        return partial(value.setstate, value.getstate())
    return None
