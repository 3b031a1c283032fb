"""Convolutions in one to three dimensions: strided, dilated, grouped or depthwise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ....utils.tensors import row_dots
from ..calls import Call
from ..terms import ELEMENTWISE_COST, Dense, Outer, Term, sample_chunks

_FEW_CHANNELS = 8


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
    def _patch_size(self) -> int:
        return self.weight_shape[1:].numel()

    @property
    def _prefers_patches(self) -> bool:
        """Copying out the patches is cheap where they hardly overlap, and convolution kernels want many channels."""
        overlap = self.weight_shape[2:].numel() / math.prod(self.stride)
        return self.groups == 1 and (overlap <= 1 or self.weight_shape[1] < _FEW_CHANNELS)

    @property
    def scratch(self) -> int:
        copied = self._positions * self._patch_size if self._prefers_patches else self.input[0].numel()
        return self.weight_shape.numel() + self.grad[0].numel() + copied

    def dense(self, samples: slice) -> Tensor:
        if self._prefers_patches:
            return self._as_outer(samples).dense(slice(None)).unflatten(2, self.weight_shape[1:])
        # One weight gradient, of a convolution in which every sample is a group of its own.
        grad, x = (tensor[samples].transpose(0, 1).flatten(1, 2) for tensor in (self.grad, self.input))
        count = grad.shape[1] // self.weight_shape[0]
        weight = grad.new_empty(1).expand(grad.shape[1], *self.weight_shape[1:])
        _, weight_grad, _ = torch.ops.aten.convolution_backward(
            grad, x, weight, None, *self._geometry(count * self.groups), [False, True, False]
        )
        return weight_grad.unflatten(0, (count, -1))

    def squared_norms(self) -> Tensor:
        if self._prefers_patches:
            chunks = sample_chunks(self.grad, self.scratch)
            return torch.cat([self._as_outer(samples).squared_norms() for samples in chunks])
        outputs, channels, pixels = *self.weight_shape[:2], self.input.shape[3:].numel()
        by_grams = pixels**2 * (channels + ELEMENTWISE_COST) + self._positions**2 * outputs
        directly = self.weight_shape.numel() * (self._positions + ELEMENTWISE_COST)
        if self.groups > 1 or self.grad.shape[1] > 1 or by_grams > directly:
            return super().squared_norms()
        return torch.cat([self._gram_norms(samples) for samples in sample_chunks(self.grad, 8 * pixels**2)])

    def _gram_norms(self, samples: slice) -> Tensor:
        """The patches' Gram matrix is the pixels', summed along the kernel's offsets. No patch is ever formed."""
        grad, x = self.grad[samples, 0].flatten(2), self.input[samples, 0]
        pixels, axes = x.shape[2:], len(self.stride)
        gram = F.pad((x.flatten(2).mT @ x.flatten(2)).view(-1, *pixels, *pixels), 2 * self._pad_widths)
        for axis, kernel in enumerate(self.weight_shape[2:]):
            stride, span = self.stride[axis], self.stride[axis] * (self.grad.shape[3 + axis] - 1) + 1
            index, shifted = [slice(None)] * gram.dim(), []
            for start in range(0, kernel * self.dilation[axis], self.dilation[axis]):
                index[1 + axis] = index[1 + axes + axis] = slice(start, start + span, stride)
                shifted.append(gram[tuple(index)])
            gram = sum(shifted[1:], shifted[0])
        return row_dots(gram.reshape(len(grad), self._positions, -1), grad.mT @ grad)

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

    @property
    def _pad_widths(self) -> list[int]:
        return [side for width in reversed(self.padding) for side in (width, width)]

    def _as_outer(self, samples: slice) -> Outer:
        grad, patches, axes = self.grad[samples], self.input[samples], len(self.stride)
        if any(self.padding):
            patches = F.pad(patches, self._pad_widths)
        for axis, kernel in enumerate(self.weight_shape[2:]):
            span = self.dilation[axis] * (kernel - 1) + 1
            patches = patches.unfold(3 + axis, span, self.stride[axis])[..., :: self.dilation[axis]]
        space, offsets = range(3, 3 + axes), range(3 + axes, 3 + 2 * axes)
        patches = patches.permute(0, 2, *offsets, 1, *space).reshape(len(grad), self._patch_size, -1)
        return Outer(grad.transpose(1, 2).flatten(2).mT, patches.mT)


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
    grad, x = (tensor.to(grad.dtype).unflatten(0, (samples, -1)) for tensor in (grad, x))
    padding = _per_axis(0 if isinstance(padding, str) else padding, axes)
    return Convolution(grad, x, weight.shape, stride, padding, dilation, call.argument(6, "groups", 1))


def _per_axis(value: int | Sequence[int], axes: int) -> list[int]:
    values = [value] if isinstance(value, int) else list(value)
    return values * axes if len(values) == 1 else values


FAMILIES = {"conv1d": convolution, "conv2d": convolution, "conv3d": convolution}
