"""
One file per family of operations.

A family is a function of (call, output gradient, number of samples, position of a shared argument). It returns that
argument's per-sample gradient as a term, or None if the call is not of a form that it knows.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..calls import Call
from ..terms import Term
from . import convolution, embedding, linear, normalization

Family = Callable[[Call, Tensor, int, int], Term | None]

_FAMILIES: dict[str, Family] = {
    name: family for file in (linear, convolution, embedding, normalization) for name, family in file.FAMILIES.items()
}


def term_for(call: Call, grad: Tensor, samples: int, position: int, batched: list[int]) -> Term:
    """`batched` lists the positions of the arguments that hold samples."""
    family = _FAMILIES.get(call.name) if len(batched) == 1 else None
    term = family(call, grad, samples, position) if family else None
    return term or Recomputed(grad.unflatten(0, (samples, -1)), call, position, batched)


@dataclass
class Recomputed(Term):
    """For any other operation: `torch.func` on that alone. `grad` is (samples, rows of a sample, ...)."""

    grad: Tensor
    call: Call
    position: int
    batched: list[int]

    @property
    def shape(self) -> Sequence[int]:
        return self.call.leaves[self.position].shape

    @property
    def scratch(self) -> int:
        return super().scratch + 2 * self.grad[0].numel()

    def dense(self, samples: slice) -> Tensor:
        # Autocast is off by now, so bring the operands to the precision that the result was computed in.
        floats = {at: leaf.to(self.grad.dtype) for at, leaf in self.call.tensors.items() if leaf.is_floating_point()}
        call = self.call.with_leaves(floats)

        def of_one_sample(inputs: dict[int, Tensor], grad: Tensor) -> Tensor:
            def run(shared: Tensor) -> Tensor:
                return call.with_leaves(inputs | {self.position: shared}).run()

            return torch.func.vjp(run, call.leaves[self.position])[1](grad)[0]

        inputs = {at: call.leaves[at].unflatten(0, (len(self.grad), -1))[samples] for at in self.batched}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="There is a performance drop")
            return torch.func.vmap(of_one_sample)(inputs, self.grad[samples])
