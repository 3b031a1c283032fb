"""Convolutions in one to three dimensions: strided, dilated, grouped or depthwise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ....tensors import row_dots
from ..calls import Call
from ..terms import Dense, Outer, Term, prefers_grams, sample_chunks


@dataclass
class Convolution(Term):
    """`grad` and `input` are (samples, rows of a sample, channels, *space)."""

    grad: Tensor
    input: Tensor
    weight_shape: torch.Size
    stride: Sequence[int]
    padding: Sequence[int]
    dilation: Sequence[int]
    groups: int

    @property
    def shape(self) -> Sequence[int]:
        return self.weight_shape

    @property
    def _positions(self) -> int:
        return self.grad[0].numel() // self.weight_shape[0]

    @property
    def scratch(self) -> int:
        return self.weight_shape.numel() + self.input[0].numel() + self.grad[0].numel()

    def dense(self, samples: slice) -> Tensor:
        """One weight gradient of a convolution in which every sample is a group of its own."""
        grad, x = (tensor[samples].transpose(0, 1).flatten(1, 2) for tensor in (self.grad, self.input))
        count = grad.shape[1] // self.weight_shape[0]
        weight = grad.new_empty(1).expand(grad.shape[1], *self.weight_shape[1:])
        _, weight_grad, _ = torch.ops.aten.convolution_backward(
            grad, x, weight, None, *self._geometry(count * self.groups), [False, True, False]
        )
        return weight_grad.unflatten(0, (count, -1))

    def squared_norms(self) -> Tensor:
        patch_size = self.weight_shape[1:].numel()
        if self.groups > 1 or not prefers_grams(self._positions, self.weight_shape[0], patch_size):
            return super().squared_norms()
        chunks = sample_chunks(self.grad, self._positions * patch_size)
        return torch.cat([self._as_outer(samples).squared_norms() for samples in chunks])

    def dots(self, direction: Tensor) -> Tensor:
        direction = direction.to(self.grad.dtype)
        dots = []
        for samples in sample_chunks(self.grad, 2 * self.grad[0].numel()):
            grad = self.grad[samples]
            change = torch.convolution(self.input[samples].flatten(0, 1), direction, None, *self._geometry(self.groups))
            dots.append(row_dots(grad, change.view_as(grad)))
        return torch.cat(dots)

    def _geometry(self, groups: int) -> tuple:
        return (self.stride, self.padding, self.dilation, False, [0] * len(self.stride), groups)

    def _as_outer(self, samples: slice) -> Outer:
        """With the features in another order than the weight's, which no norm notices."""
        grad, x = self.grad[samples], self.input[samples].movedim(2, -1)
        patches = F.pad(x, [0, 0, *(side for width in reversed(self.padding) for side in (width, width))])
        for axis, kernel in enumerate(self.weight_shape[2:]):
            span = self.dilation[axis] * (kernel - 1) + 1
            patches = patches.unfold(2 + axis, span, self.stride[axis])[..., :: self.dilation[axis]]
        patches = patches.movedim(2 + len(self.stride), -1).reshape(len(grad), self._positions, -1)
        return Outer(grad.movedim(2, -1).reshape(len(grad), self._positions, -1), patches)


def convolution(call: Call, grad: Tensor, samples: int, position: int) -> Term | None:
    x, weight = call.argument(0, "input"), call.argument(1, "weight")
    if x.dim() != weight.dim():
        return None
    if position == call.position(2, "bias"):
        return Dense(grad.flatten(2).sum(2).unflatten(0, (samples, -1)).sum(1))
    if position != call.position(1, "weight"):
        return None
    axes = weight.dim() - 2
    stride, dilation = _per_axis(call.argument(3, "stride", 1), axes), _per_axis(call.argument(5, "dilation", 1), axes)
    padding = call.argument(4, "padding", 0)
    if padding == "same":
        totals = [spacing * (kernel - 1) for spacing, kernel in zip(dilation, weight.shape[2:], strict=True)]
        x = F.pad(x, [side for total in reversed(totals) for side in (total // 2, math.ceil(total / 2))])
    return Convolution(
        grad.unflatten(0, (samples, -1)),
        x.to(grad.dtype).unflatten(0, (samples, -1)),
        weight.shape,
        stride,
        _per_axis(0 if isinstance(padding, str) else padding, axes),
        dilation,
        call.argument(6, "groups", 1),
    )


def _per_axis(value: int | Sequence[int], axes: int) -> list[int]:
    values = [value] if isinstance(value, int) else list(value)
    return values * axes if len(values) == 1 else values


FAMILIES = {"conv1d": convolution, "conv2d": convolution, "conv3d": convolution}
