"""Following the layers that activation checkpointing runs again."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import nn
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack


@contextmanager
def following_recomputation(mode: TorchFunctionMode, model: nn.Module) -> Iterator[None]:
    """torch leaves `mode` for the backward pass, so enter it again in each layer that is recomputed."""
    entered: list[bool] = []

    def enter(*_: Any) -> None:
        entered.append(mode not in _get_current_function_mode_stack())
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
