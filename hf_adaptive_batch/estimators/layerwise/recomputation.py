"""Following the layers that activation checkpointing runs again."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial, wraps
from types import MethodType
from typing import Any

from torch import nn
from torch.overrides import TorchFunctionMode

from ...utils.internals.torch import is_active
from ...utils.internals.transformers import around_checkpointing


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
