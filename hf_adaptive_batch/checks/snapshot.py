"""Putting the Trainer and its model back as they were before a pass that is not training."""

import random
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from operator import is_
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..utils.internals.torch import own_buffers, unobserved
from ..utils.tensor_backup import TensorBackup
from .attributes import CONTAINERS, Found, nested_containers

# Kernels update statistics, such as BatchNorm's, in ways that cannot be seen coming. Those buffers are small.
_LARGEST_BUFFER_OF_STATISTICS = 2**16
_LARGEST_COPIED_ARRAY_BYTES = 2**24
# Of a longer list or dictionary, only what has been added at its end is taken back.
_MOST_COPIED_ENTRIES = 2**16
# Copying a larger tensor before every step would cost too much.
_LARGEST_TENSOR_OF_A_STEP = 2**18


class Snapshot:
    """
    Some values as they are now. Every object keeps its identity, so a list that a callback shares with the Trainer is
    still shared after `restore`. A tensor is copied only when it is about to be written to, within `with tensors:`.
    """

    def __init__(self, values: Iterable[Found], copies_all_buffers: bool = False) -> None:
        self.tensors = TensorBackup()
        self._empty: list[Found] = []
        self._long: list[tuple[Found, int]] = []
        self._contents: list[tuple[Found, list[Any]]] = []
        self._setters: list[Callable[[], object]] = []
        buffers: list[Tensor] = []
        with unobserved():
            for found in values:
                value = found.value
                if isinstance(value, CONTAINERS):
                    self._add_container(found)
                elif isinstance(value, nn.Module):
                    buffers.extend(buffer for buffer in own_buffers(value).values() if buffer is not None)
                elif isinstance(value, Tensor):
                    self.tensors.add(value)
                elif setter := _setter_of_state(value):
                    self._setters.append(setter)
            for buffer in buffers:
                if copies_all_buffers or buffer.numel() <= _LARGEST_BUFFER_OF_STATISTICS:
                    self.tensors.copy_values(buffer)

    def _add_container(self, found: Found) -> None:
        if not found.value:
            self._empty.append(found)
        elif len(found.value) > _MOST_COPIED_ENTRIES and isinstance(found.value, (list, dict)):
            self._long.append((found, len(found.value)))
        else:
            self._contents.append((found, _contents_of(found.value)))

    def restore(self) -> list[Found]:
        """Returns the containers that had changed. It may be called again and again."""
        changed = [found for found in self._empty if found.value]
        for found in changed:
            found.value.clear()
        for found, length in self._long:
            while len(found.value) > length:
                found.value.popitem() if isinstance(found.value, dict) else found.value.pop()
        for found, saved in self._contents:
            now = _contents_of(found.value)
            if len(now) != len(saved) or not all(map(is_, now, saved)):
                _refill(found.value, saved)
                changed.append(found)
        for setter in self._setters:
            setter()
        with unobserved():
            self.tensors.restore()
        return changed


class Footprint:
    """What passes have been seen to change. A snapshot of only that is cheap enough to take before every step."""

    def __init__(self) -> None:
        self._attributes: dict[int, Found] = {}
        self._containers: dict[int, Found] = {}
        self._tensors: list[Tensor] = []

    def note(self, changed: Iterable[Found], snapshot: Snapshot) -> None:
        for found in changed:
            if found.outermost is None:
                self._attributes[id(found.value)] = found
            else:
                self._containers[id(found.outermost)] = found
        self._tensors = [tensor for tensor in snapshot.tensors.copied if tensor.numel() <= _LARGEST_TENSOR_OF_A_STEP]

    def snapshot(self) -> Snapshot:
        snapshot = Snapshot(self._values())
        for tensor in self._tensors:
            snapshot.tensors.copy_values(tensor)
        return snapshot

    def _values(self) -> Iterator[Found]:
        yield from self._attributes.values()
        for path, _, outermost in self._containers.values():
            yield from (Found(path, container, outermost) for container in nested_containers(outermost))
        yield from (Found((None, ""), tensor, None) for tensor in self._tensors)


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
