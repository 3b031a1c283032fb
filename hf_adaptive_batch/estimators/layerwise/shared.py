"""
Tensors that all samples share: the parameters, and what is computed from them without any sample.

A transposed weight, a position embedding and a relative attention bias are of the second kind. Each remembers how it
was made, so that the per-sample gradients that reach it can go on to the parameters.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...utils.errors import CannotMeasure
from .calls import Call
from .families.embedding import lookup_term
from .terms import Dense, Outer, Term, dense_sum

_SAME_VALUES = {"to", "float", "half", "bfloat16", "double", "type", "type_as", "contiguous", "clone"}
_TRANSPOSES = {"t", "T", "mT", "transpose"}


class Shared:
    def parameter_names(self) -> Iterator[str]:
        """One for each term that `pull_back` yields."""
        raise NotImplementedError

    @cached_property
    def paths(self) -> int:
        return sum(1 for _ in self.parameter_names())

    def pull_back(self, term: Term) -> Iterator[tuple[str, Term]]:
        raise NotImplementedError


@dataclass
class Parameter(Shared):
    name: str

    def parameter_names(self) -> Iterator[str]:
        yield self.name

    def pull_back(self, term: Term) -> Iterator[tuple[str, Term]]:
        yield self.name, term


@dataclass
class Derived(Shared):
    call: Call  # with detached arguments
    sources: dict[int, Shared]  # by position among the call's leaves
    output: int | None  # which of several results

    def parameter_names(self) -> Iterator[str]:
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
