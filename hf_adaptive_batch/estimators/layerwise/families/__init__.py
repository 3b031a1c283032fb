"""
One file per family of operations.

A family is a function of (call, output gradient, number of samples, position of a shared argument). It returns that
argument's per-sample gradient as a term, or None if the call is not of a form that it knows.
"""

from collections.abc import Callable

from torch import Tensor

from ..calls import Call
from ..terms import Term
from . import convolution, embedding, generic, linear, normalization

Family = Callable[[Call, Tensor, int, int], Term | None]

_FAMILIES: dict[str, Family] = {
    **linear.FAMILIES,
    **convolution.FAMILIES,
    **embedding.FAMILIES,
    **normalization.FAMILIES,
}


def term_for(call: Call, grad: Tensor, samples: int, position: int, batched: list[int]) -> Term:
    """`batched` lists the positions of the arguments that hold samples."""
    family = _FAMILIES.get(call.name) if len(batched) == 1 else None
    term = family(call, grad, samples, position) if family else None
    return term or generic.Recomputed(grad.unflatten(0, (samples, -1)), call, position, batched)
