"""What an estimator is given, and what it must do."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor, nn

from ..utils.rng import RandomState
from ..utils.rows import count_rows, take_rows
from ..utils.tensors import widest_float
from .sums import Gradient, GradientSums

# An odd prime, so that few other axes pass for the batch's.
CHECKED_ROWS = 3


class CannotMeasure(Exception):
    """The estimator cannot give a right answer for this model or batch."""


class Objective(Protocol):
    """The training loss, apart from the training."""

    @property
    def model(self) -> nn.Module: ...

    def loss(self, inputs: Any, num_items: Tensor | None) -> Tensor: ...

    def isolated(self) -> AbstractContextManager[None]:
        """Within this, calls of `loss` leave no trace in the run: not in buffers, random state or metrics."""


@dataclass(frozen=True)
class Share:
    """A micro-batch as a part of the step: training backpropagates `weight * loss(inputs, num_items)`."""

    inputs: Any
    samples: int
    num_items: Tensor | None
    weight: float
    # The part of `weight` that each row's loss carries when the row is passed alone. They need not sum to 1.
    row_fractions: Callable[[Any], Tensor]
    random_state: RandomState | None = None  # as the training pass found it

    def require_rows_are_samples(self) -> None:
        if count_rows(self.inputs) != self.samples:
            raise CannotMeasure(
                f"a batch of {self.samples} samples does not have one row per sample in each of its fields"
            )

    @property
    def num_items_per_row(self) -> Tensor | None:
        if self.num_items is None:
            return None
        return self.num_items.to(widest_float(self.num_items.device)) / self.samples

    def for_checking(self) -> "Share":
        """The first few rows that count in the loss, as a batch of their own."""
        rows = (self.row_fractions(self.inputs) > 0).nonzero().flatten()[:CHECKED_ROWS].tolist()
        per_row = self.num_items_per_row
        num_items = None if per_row is None else per_row * len(rows)
        return Share(take_rows(self.inputs, rows), len(rows), num_items, self.weight or 1.0, self.row_fractions)


class Estimator:
    """Measures a step one micro-batch at a time, either while it trains (`watch`) or afterwards (`measure`)."""

    name: ClassVar[str]

    def __init__(self, objective: Objective, watches_training: bool = True) -> None:
        self.objective = objective
        self.watches_training = watches_training

    @contextmanager
    def repeating(self, share: Share) -> Iterator[None]:
        """For a pass of its own over `share`, which draws the same random numbers every time."""
        with self.objective.isolated():
            if share.random_state is not None:
                share.random_state.restore()
            yield

    def watch(self, share: Share, sums: GradientSums) -> AbstractContextManager[Callable[[Tensor], None]]:
        """Surround the training pass. What it yields is called with the loss, just before the backward pass."""
        raise NotImplementedError

    def measure(self, share: Share, sums: GradientSums) -> None:
        """Run a pass of its own, and add its gradient to `sums` as well."""
        raise NotImplementedError

    def project(self, share: Share, gradient: Gradient, sums: GradientSums) -> None:
        """Repeat the first pass, dropout masks included, for the inner products with the step's `gradient`."""
        raise NotImplementedError


def ignore_loss(loss: Tensor) -> None:
    """For a pass in which nothing needs to happen before the backward pass."""


def trainable_parameters(model: nn.Module) -> dict[str, Tensor]:
    return {name: parameter for name, parameter in model.named_parameters() if parameter.requires_grad}


class _Call(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, function: Callable[[], Any]) -> Any:
        return function()


def call_with(model: nn.Module, parameters: dict[str, Tensor], function: Callable[[], Any]) -> Any:
    """Call `function` while `parameters` stand in for the model's own, so that no `.grad` or DDP hook is touched."""
    return torch.func.functional_call(_Call(model), {f"model.{name}": p for name, p in parameters.items()}, (function,))


def detached_parameters(model: nn.Module) -> dict[str, Tensor]:
    return {name: parameter.detach().requires_grad_() for name, parameter in trainable_parameters(model).items()}


def gradient_of(model: nn.Module, loss: Callable[[], Tensor]) -> Gradient:
    parameters = detached_parameters(model)
    # `backward`, and inside the call: checkpointed layers run again, and reentrant ones allow nothing else.
    call_with(model, parameters, lambda: loss().backward())
    return {name: p.grad.to_dense() for name, p in parameters.items() if p.grad is not None}


@contextmanager
def evaluation_mode(model: nn.Module) -> Iterator[None]:
    """Like `model.eval()`, but it puts each module back as it was."""
    modes = {module: module.training for module in model.modules()}
    try:
        for module in modes:
            module.training = False
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode
