"""Backward passes that leave the model's own gradients, and DDP's hooks on them, alone."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..utils.rng import RandomState

Gradient = dict[str, Tensor]
T = TypeVar("T")


def trainable_parameters(model: nn.Module) -> dict[str, Tensor]:
    return {name: parameter for name, parameter in model.named_parameters() if parameter.requires_grad}


def detached_parameters(model: nn.Module) -> dict[str, Tensor]:
    return {name: parameter.detach().requires_grad_() for name, parameter in trainable_parameters(model).items()}


def training_gradient(model: nn.Module) -> Gradient:
    return {name: p.grad.to_dense() for name, p in trainable_parameters(model).items() if p.grad is not None}


def gradient_bytes(model: nn.Module, in_float32: bool = False) -> Counter[torch.device]:
    total: Counter[torch.device] = Counter()
    for parameter in trainable_parameters(model).values():
        total[parameter.device] += parameter.numel() * max(parameter.element_size(), 4 if in_float32 else 1)
    return total


class _Call(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, function: Callable[[], Any]) -> Any:
        return function()


def call_with(model: nn.Module, parameters: dict[str, Tensor], function: Callable[[], Any]) -> Any:
    """Call `function` while `parameters` stand in for the model's own."""
    return torch.func.functional_call(_Call(model), {f"model.{name}": p for name, p in parameters.items()}, (function,))


def keep(name: str, gradient: Tensor) -> Tensor:
    return gradient


def reduced_gradient(
    model: nn.Module, loss: Callable[[], Tensor], reduce: Callable[[str, Tensor], T], devices: Iterable[torch.device]
) -> dict[str, T]:
    """
    `reduce(name, gradient)` for each parameter. Each gradient is let go as soon as it is reduced, so the pass takes no
    memory in proportion to the parameters unless `reduce` keeps it.
    """
    reduced: dict[str, T] = {}
    in_parts: set[str] = set()

    def take(name: str, parameter: Tensor) -> None:
        if parameter.grad is not None:
            if name in reduced:
                in_parts.add(name)
            reduced[name], parameter.grad = reduce(name, parameter.grad.to_dense()), None

    def backpropagate(held: set[str]) -> dict[str, Tensor]:
        parameters = detached_parameters(model)
        for name in parameters.keys() - held:
            parameters[name].register_post_accumulate_grad_hook(partial(take, name))
        # `backward`, and inside the call: checkpointed layers run again, and reentrant ones allow nothing else.
        call_with(model, parameters, lambda: loss().backward())
        return parameters

    before = RandomState(devices)
    backpropagate(set())
    if held := set(in_parts):  # weights that are reused under reentrant checkpointing
        reduced.clear()
        before.restore()
        parameters = backpropagate(held)
        for name in held:
            take(name, parameters[name])
    return dict(sorted(reduced.items()))
