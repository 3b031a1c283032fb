"""Embedding tables."""

from torch import Tensor

from ....utils.errors import CannotMeasure
from ..calls import Call
from ..terms import Lookup, Term


def lookup_term(call: Call, indices: Tensor, grad: Tensor, samples: int) -> Lookup:
    if call.argument(5, "scale_grad_by_freq"):
        raise CannotMeasure("an embedding scales its gradient by the frequencies in the batch")
    table_rows, padding = len(call.argument(1, "weight")), call.argument(2, "padding_idx")
    indices, grad = indices.reshape(samples, -1).long(), grad.reshape(samples, -1, grad.shape[-1])
    if padding is not None:
        grad = grad * (indices != padding % table_rows).unsqueeze(2)
    return Lookup(grad, indices, table_rows)


def embedding(call: Call, grad: Tensor, samples: int, position: int) -> Term | None:
    return lookup_term(call, call.argument(0, "input"), grad, samples)


FAMILIES = {"embedding": embedding}
