"""Which tensors of a forward pass hold samples, and where the others come from."""

import weakref
from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor

from . import broadcasting
from .shared import Shared


class Provenance:
    """
    Sorts tensors into three kinds. *Shared* ones come from trainable parameters and no sample, *constant* ones from
    neither, and all others hold samples along their first axis, each sample's rows together.
    """

    def __init__(self, samples: int) -> None:
        self._samples = samples
        # By id, with None for a constant. The weak reference guards against an id that is used again.
        self._sample_free: dict[int, tuple[weakref.ref[Tensor], Shared | None]] = {}

    def mark(self, tensor: Tensor, source: Shared | None) -> None:
        self._sample_free[id(tensor)] = (weakref.ref(tensor), source)

    def mark_unshared(self, name: str, args: tuple[Any, ...], result: Any, has_samples: bool, is_factory: bool) -> None:
        """Sort the results of a call through which no gradient reaches a shared tensor."""
        for tensor in tensors_in([args[0] if name == "__setitem__" else result]):
            has_sample_axis = tensor.dim() > 1 and len(tensor) == self._samples > 1
            if has_samples or (has_sample_axis and (is_factory or broadcasting.is_tiled(name, args, tensor))):
                self._sample_free.pop(id(tensor), None)
            elif not self.is_sample_free(tensor):
                self.mark(tensor, None)

    def is_sample_free(self, tensor: Tensor) -> bool:
        entry = self._sample_free.get(id(tensor))
        # A constant that has come to require a gradient was written to through a view.
        return entry is not None and entry[0]() is tensor and not (entry[1] is None and tensor.requires_grad)

    def source(self, tensor: Tensor) -> Shared | None:
        return self._sample_free[id(tensor)][1] if self.is_sample_free(tensor) else None

    def clear(self) -> None:
        self._sample_free.clear()


def tensors_in(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, (tuple, list)):
            yield from tensors_in(value)
