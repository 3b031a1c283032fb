"""Knowing that a traced pass fits in memory, where a training pass that runs short could not be redone."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from accelerate.utils.memory import clear_device_cache

from ...utils.errors import OUT_OF_MEMORY, CannotMeasure, failure_of
from ...utils.memory import PeakMemory, has_room
from ...utils.rows import tensors_by_path

# An allocator cannot use all the memory that it reports as free.
_HEADROOM = 1.1

Shapes = dict[tuple[Any, ...], torch.Size]


@dataclass(frozen=True)
class _MeasuredPass:
    shapes: Shapes
    peak: Counter[torch.device]

    def most_bytes_for(self, shapes: Shapes) -> Counter[torch.device] | None:
        """A bound on the peak of a pass over fields of these shapes. None if they are other fields."""
        if shapes.keys() != self.shapes.keys():
            return None
        growth = max((_growth(self.shapes[path], shape) for path, shape in shapes.items()), default=1)
        return Counter({device: int(_HEADROOM * growth * size) for device, size in self.peak.items()})


class Rehearsals:
    """A pass is tried apart from the training, where a shortage does no harm, unless an earlier try shows its room."""

    def __init__(self) -> None:
        # A step's first pass also allocates the gradient, and the later ones find it there.
        self._measured: dict[bool, _MeasuredPass] = {}

    def require_room(self, inputs: Any, allocates_gradient: bool, rehearse: Callable[[], object]) -> None:
        shapes = {path: tensor.shape for path, tensor in tensors_by_path(inputs).items()}
        earlier = self._measured.get(allocates_gradient)
        needed = earlier.most_bytes_for(shapes) if earlier else None
        if needed is not None and has_room(needed):
            return
        with PeakMemory() as memory:
            failure = failure_of(rehearse)
        if failure == OUT_OF_MEMORY:
            clear_device_cache(garbage_collection=True)
        if failure is not None:
            raise CannotMeasure(failure)
        self._measured[allocates_gradient] = _MeasuredPass(shapes, memory.peak)


def _growth(before: torch.Size, now: torch.Size) -> float:
    """Memory grows with the elements, and under attention once more with the length of a row."""
    by_elements = now.numel() / max(before.numel(), 1)
    by_length = now[1:].numel() / max(before[1:].numel(), 1)
    return max(by_elements, by_elements * by_length, 1)
