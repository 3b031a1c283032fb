"""
Which tensors of a forward pass hold samples, and where the others come from.

A transposed weight, a position embedding and a relative attention bias are computed from parameters alone. Each
remembers how it was made, so that the per-sample gradients that reach it can go on to the parameters.
"""

import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...utils.errors import CannotMeasure
from .calls import Call, is_tiled
from .families.embedding import lookup_term
from .terms import Dense, Outer, Term, dense_sum

_SAME_VALUES = {"to", "float", "half", "bfloat16", "double", "type", "type_as", "contiguous", "clone"}
_TRANSPOSES = {"t", "T", "mT", "transpose"}


@dataclass
class Parameter:
    name: str

    def parameter_names(self) -> Iterator[str]:
        yield self.name

    def pull_back(self, term: Term) -> Iterator[tuple[str, Term]]:
        yield self.name, term


@dataclass
class Derived:
    call: Call  # with detached arguments
    sources: dict[int, "Shared"]  # by position among the call's leaves
    output: int | None  # which of several results

    def parameter_names(self) -> Iterator[str]:
        """One for each term that `pull_back` yields."""
        for source in self.sources.values():
            yield from source.parameter_names()

    def pull_back(self, term: Term) -> Iterator[tuple[str, Term]]:
        for position, source in self.sources.items():
            yield from source.pull_back(self._through_call(position, term))

    def _through_call(self, position: int, term: Term) -> Term:
        call = self.call
        if position == 0 and call.name in _SAME_VALUES:
            return term
        if isinstance(term, Outer) and call.name in _TRANSPOSES and self._swaps_axes():
            return term.transposed()
        grad = torch.cat(list(dense_sum([term])))
        if call.function is F.embedding:
            indices = call.argument(0, "input")
            return lookup_term(call, indices.expand(len(grad), *indices.shape), grad, len(grad))
        result, pull = torch.func.vjp(self._as_function_of(position), call.leaves[position])[:2]
        if result.shape != grad.shape[1:]:
            raise CannotMeasure(f"the shape of a shared tensor changed after `{call.name}`")
        return Dense(torch.func.vmap(pull)(grad.to(result.dtype))[0])

    def _swaps_axes(self) -> bool:
        return self.call.name != "transpose" or (self.call.argument(1, "dim0") - self.call.argument(2, "dim1")) % 2 == 1

    def _as_function_of(self, position: int) -> Callable[[Tensor], Any]:
        def function(value: Tensor) -> Any:
            result = self.call.with_leaves({position: value}).run()
            return result if self.output is None else result[self.output]

        # Through vmap, which refuses an operation that would draw other random numbers this time.
        return lambda value: torch.func.vmap(function)(value.unsqueeze(0)).squeeze(0)


Shared = Parameter | Derived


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
            if has_samples or (has_sample_axis and (is_factory or is_tiled(name, args, tensor))):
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
