"""Getting into the backward pass: nodes that show a gradient to a listener, and layers that are run again."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial, wraps
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import Node, get_gradient_edge
from torch.overrides import TorchFunctionMode

from ...utils.internals.torch import is_active
from ...utils.internals.transformers import around_checkpointing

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


def _traced(mode: TorchFunctionMode, function: Callable[..., Any]) -> Callable[..., Any]:
    """Of the same form as `function`, since a checkpointing function may look for the layer behind a bound method."""
    if isinstance(function, partial):
        return partial(_traced(mode, function.func), *function.args, **function.keywords)
    if isinstance(function, MethodType):
        return MethodType(_traced(mode, function.__func__), function.__self__)

    @wraps(function, updated=())
    def run(*args: Any, **kwargs: Any) -> Any:
        with nullcontext() if is_active(mode) else mode:
            return function(*args, **kwargs)

    return run


@contextmanager
def following_checkpointed_functions(mode: TorchFunctionMode, model: nn.Module) -> Iterator[None]:
    """transformers checkpoints a layer's `forward`, so the layer's own hooks do not fire when it runs again."""
    with ExitStack() as stack:
        for module in model.modules():
            stack.enter_context(around_checkpointing(module, partial(_traced, mode)))
        yield


@contextmanager
def following_recomputation(mode: TorchFunctionMode, model: nn.Module) -> Iterator[None]:
    """torch leaves `mode` for the backward pass, so enter it again in each module that is recomputed."""
    entered: list[bool] = []

    def enter(*_: Any) -> None:
        entered.append(not is_active(mode))
        if entered[-1]:
            mode.__enter__()

    def leave(*_: Any) -> None:
        if entered and entered.pop():
            mode.__exit__(None, None, None)

    with ExitStack() as hooks:
        for module in model.modules():
            hooks.enter_context(module.register_forward_pre_hook(enter, prepend=True))
            hooks.enter_context(module.register_forward_hook(leave, always_call=True))
        yield
