"""What an estimator is given, and what it must do."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor, nn

from ..data.collation import MicroBatch
from ..utils.errors import CannotMeasure
from ..utils.rows import count_rows, take_rows
from ..utils.tensors import widest_float
from .gradients import Gradient, gradient_bytes, reduced_gradient
from .sums import GradientSums

# An odd prime, so that few other axes pass for the batch's.
CHECKED_ROWS = 3


class Objective(Protocol):
    """The training loss, apart from the training."""

    model: nn.Module
    devices: list[torch.device]

    def loss(self, inputs: Any, num_items: Tensor | None) -> Tensor: ...

    def row_fractions(self, inputs: Any) -> Tensor:
        """The weight of each row's own loss in the batch's. They need not sum to 1."""

    def isolated(self) -> AbstractContextManager[Any]:
        """Within this, calls of `loss` leave no trace in the run: not in buffers, random state or metrics."""

    def has_batch_figure(self) -> bool:
        """Whether the loss has been shown to be no sum over its samples."""

    def runs_compiled_code(self, micro_batch: MicroBatch) -> bool: ...

    def runs_collectives(self, micro_batch: MicroBatch) -> bool:
        """Whether a forward pass waits for the other processes. All of them must ask together."""

    def steady(self, micro_batch: MicroBatch) -> AbstractContextManager[None]:
        """Within this, dropout is off and BatchNorm is frozen, so that two passes can be compared."""


class Estimator:
    """Measures a step one micro-batch at a time, either while it trains (`watch`) or afterwards (`measure`)."""

    name: ClassVar[str]
    cost = 1  # the steps' worth of work that a norm test adds, at most

    def __init__(self, objective: Objective, watches_training: bool = True) -> None:
        self.objective = objective
        self.device = objective.devices[0]
        self.watches_training = watches_training
        # Otherwise its own passes add up to another gradient than the training's, which `measure` has to keep.
        self.has_training_gradient = watches_training

    def extra_bytes(self, needs_coordinates: bool) -> Counter[torch.device]:
        """The memory that a test takes in proportion to the parameters, beside the step's own gradient."""
        copies = (0 if self.has_training_gradient else 2) + (1 if needs_coordinates else 0)
        return Counter({device: copies * size for device, size in gradient_bytes(self.objective.model, True).items()})

    @contextmanager
    def repeating(self, micro_batch: MicroBatch) -> Iterator[None]:
        """For a pass of its own over `micro_batch`, which draws the same random numbers every time."""
        with self.objective.isolated():
            if micro_batch.random_state is not None:
                micro_batch.random_state.restore()
            yield

    def weighted_loss(self, micro_batch: MicroBatch) -> Tensor:
        return micro_batch.weight * self.objective.loss(micro_batch.inputs, micro_batch.num_items)

    def gradient_of(self, micro_batch: MicroBatch, reduce: Callable[[str, Tensor], Tensor]) -> Gradient:
        """A pass of its own over the whole micro-batch, with each parameter's gradient put through `reduce`."""
        with self.repeating(micro_batch):
            loss = partial(self.weighted_loss, micro_batch)
            return reduced_gradient(self.objective.model, loss, reduce, self.objective.devices)

    def watch(self, micro_batch: MicroBatch, sums: GradientSums) -> AbstractContextManager[Any]:
        """Surround the training pass. It may yield a function to call with the loss, before the backward pass."""
        raise NotImplementedError

    def measure(self, micro_batch: MicroBatch, sums: GradientSums) -> None:
        """Run a pass of its own."""
        raise NotImplementedError

    def project(self, micro_batch: MicroBatch, gradient: Gradient, sums: GradientSums) -> None:
        """Repeat the first pass, dropout masks included, for the inner products with the step's `gradient`."""
        raise NotImplementedError

    def rows_for_checking(self, micro_batch: MicroBatch) -> MicroBatch:
        """The first few rows that count in the loss, as a batch of their own."""
        rows = (self.objective.row_fractions(micro_batch.inputs) > 0).nonzero().flatten()[:CHECKED_ROWS].tolist()
        per_row = num_items_per_row(micro_batch)
        num_items = None if per_row is None else per_row * len(rows)
        # Each keeps the weight that it has in the batch, at which the fp16 loss scale does not overflow.
        weight = (micro_batch.weight or 1.0) * len(rows) / micro_batch.samples
        return MicroBatch(take_rows(micro_batch.inputs, rows), len(rows), num_items, weight)


def require_row_per_sample(micro_batch: MicroBatch) -> None:
    if count_rows(micro_batch.inputs) != micro_batch.samples:
        raise CannotMeasure(
            f"a batch of {micro_batch.samples} samples does not have one row per sample in each of its fields"
        )


def num_items_per_row(micro_batch: MicroBatch) -> Tensor | None:
    count = micro_batch.num_items
    return None if count is None else count.to(widest_float(count.device)) / micro_batch.samples
