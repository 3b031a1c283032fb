"""Nodes in the autograd graph that show a gradient to a listener and pass it on unchanged."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node, get_gradient_edge

Listener = Callable[[Tensor, Sequence[Tensor]], None]


class Tap(torch.autograd.Function):
    """
    Unlike a hook, a node survives in-place changes to its tensor, and what it saves is dropped and recomputed by
    activation checkpointing. A backward pass that asks only for `anchor` visits every tap and computes no weight
    gradient.
    """

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, anchor: Tensor, listener: Listener, *saved: Tensor) -> Tensor:
        ctx.listener = listener
        ctx.save_for_backward(*saved)
        ctx.set_materialize_grads(False)
        return tensor.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is not None:
            ctx.listener(grad, ctx.saved_tensors)
        return (grad, *[None] * (len(ctx.needs_input_grad) - 1))


def tap(
    tensor: Tensor, anchor: Tensor, listener: Listener, saved: Sequence[Tensor], upstream: Iterable[Tensor]
) -> Tensor:
    """`upstream` are the tensors behind `tensor` whose gradient the listener does not account for."""
    tapped = Tap.apply(tensor, anchor, listener, *(value.detach() for value in saved))
    tapped.grad_fn.upstream = [get_gradient_edge(value).node for value in upstream if value.requires_grad]
    return tapped


def untapped_nodes(loss: Tensor) -> set[Node]:
    """The nodes that the loss's gradient reaches by a way that no tap accounts for."""
    seen: set[Node] = set()
    waiting = [loss.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            upstream = getattr(node, "upstream", None)
            waiting.extend((following for following, _ in node.next_functions) if upstream is None else upstream)
    return seen
