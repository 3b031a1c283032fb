"""Matrix products with a weight: `nn.Linear`, transformers' `Conv1D`, and `x @ weight`."""

from torch import Tensor

from ..calls import Call
from ..terms import Dense, Outer, Term


def _by_position(tensor: Tensor, samples: int) -> Tensor:
    """As (samples, positions, features), whatever was folded into the batch axis."""
    return tensor.reshape(samples, -1, tensor.shape[-1])


def _weight_term(x: Tensor, grad: Tensor, samples: int) -> Outer:
    return Outer(_by_position(grad, samples), _by_position(x.to(grad.dtype), samples))


def _bias_term(call: Call, grad: Tensor, samples: int, position: int) -> Term | None:
    return Dense(_by_position(grad, samples).sum(1)) if call.leaves[position].shape == grad.shape[-1:] else None


def linear(call: Call, grad: Tensor, samples: int, position: int) -> Term | None:
    if position == call.position(1, "weight") and call.leaves[position].dim() == 2:
        return _weight_term(call.argument(0, "input"), grad, samples)
    return _bias_term(call, grad, samples, position) if position == call.position(2, "bias") else None


def addmm(call: Call, grad: Tensor, samples: int, position: int) -> Term | None:
    if len(call.leaves) > 3:  # scaled by alpha or beta
        return None
    if position == call.position(2, "mat2"):
        return _weight_term(call.argument(1, "mat1"), grad, samples).transposed()
    return _bias_term(call, grad, samples, position) if position == call.position(0, "input") else None


def matmul(call: Call, grad: Tensor, samples: int, position: int) -> Term | None:
    if position == 1 and call.leaves[1].dim() == 2:
        return _weight_term(call.leaves[0], grad, samples).transposed()
    return None


FAMILIES = {"linear": linear, "addmm": addmm, "matmul": matmul, "__matmul__": matmul, "mm": matmul}
