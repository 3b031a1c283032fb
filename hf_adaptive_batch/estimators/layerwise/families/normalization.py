"""The scale and shift of normalisation layers. The bias gets the output gradient; the weight, that times x̂."""

from collections.abc import Callable

import torch
from torch import Tensor

from ....utils.tensors import at_least_float32
from ..calls import Call
from ..terms import Dense, Term


def _affine_term(
    call: Call, grad: Tensor, position: int, weight: int | None, bias: int | None, reduce: Callable[[Tensor], Tensor]
) -> Term | None:
    if position == bias:
        return Dense(reduce(grad))
    if position != weight:
        return None
    x = call.leaves[0]
    plain = {0: x.to(at_least_float32(x.dtype))} | {affine: None for affine in (weight, bias) if affine is not None}
    return Dense(reduce(call.with_leaves(plain).run().mul_(grad)))


def _over_trailing(call: Call, grad: Tensor, samples: int, position: int) -> Term | None:
    shape = call.leaves[position].shape
    bias = call.position(3, "bias") if call.name == "layer_norm" else None
    return _affine_term(
        call, grad, position, call.position(2, "weight"), bias, lambda value: value.reshape(samples, -1, *shape).sum(1)
    )


def _by_channel(value: Tensor, samples: int) -> Tensor:
    per_row = value.sum(tuple(range(2, value.dim()))) if value.dim() > 2 else value
    return per_row.reshape(samples, -1, value.shape[1]).sum(1)


def _over_channels(call: Call, grad: Tensor, samples: int, position: int) -> Term | None:
    if call.function in (torch.batch_norm, torch.instance_norm):  # these order their arguments differently
        return None
    weight, bias = call.position(2, "weight"), call.position(3, "bias")
    if call.name != "group_norm":
        weight, bias = call.position(3, "weight"), call.position(4, "bias")
        uses_input = call.argument(5, "training" if call.name == "batch_norm" else "use_input_stats")
        for statistic in (call.position(1, "running_mean"), call.position(2, "running_var")):
            if statistic is not None and (value := call.leaves[statistic]) is not None:
                # Without the running statistics, computing x̂ again cannot update them again.
                call = call.with_leaves({statistic: None if uses_input else value.to(at_least_float32(value.dtype))})
    return _affine_term(call, grad, position, weight, bias, lambda value: _by_channel(value, samples))


FAMILIES = dict.fromkeys(("layer_norm", "rms_norm"), _over_trailing)
FAMILIES |= dict.fromkeys(("group_norm", "batch_norm", "instance_norm"), _over_channels)
