"""The weights that make a step's micro-batches add up to one pass over the whole batch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import torch
from accelerate.utils import send_to_device
from torch import Tensor

from ..data.collation import MicroBatch
from ..data.plan import StepPlan
from ..utils.collectives import Processes
from .loss_unit import LossUnit

# The Trainer's own `get_batch_samples`.
BatchReader = Callable[[Iterator[Any], int, torch.device], tuple[list[Any], Any]]


@dataclass(frozen=True)
class Piece:
    """A micro-batch as `training_step` gets it. Its loss is multiplied by `factor` for the backward pass."""

    inputs: Any
    samples: int
    num_items: Tensor | None
    factor: float = 1.0


def read_pieces(micro_batches: list[MicroBatch], read: BatchReader, device: torch.device) -> list[Piece]:
    """On the device, and with the Trainer's count of the items in all of them together."""
    on_device = [send_to_device(batch.inputs, device, non_blocking=device.type == "cuda") for batch in micro_batches]
    batches, num_items = read(iter(on_device), len(on_device), device)
    num_items = None if num_items is None else torch.as_tensor(num_items, device=device)
    return [Piece(inputs, batch.samples, num_items) for inputs, batch in zip(batches, micro_batches, strict=True)]


class Weighting:
    """
    Each micro-batch computes its own mean, and is weighed by its part of the step's samples or tokens.

    The step's token count is only known once every micro-batch is loaded. To keep them out of memory, the weights
    use an estimate from the first, and `correction` is the factor that makes the result exact.
    """

    def __init__(
        self, plan: StepPlan, pieces: Iterator[Piece], unit: LossUnit, scale: int, processes: Processes, loads_all: bool
    ) -> None:
        self._unit = unit
        self._processes = processes
        self._scale = scale
        self._seen = 0.0
        self._is_exact = True
        self._total = float(plan.size)
        head: list[Piece] = []
        if unit is LossUnit.ITEMS or unit.counts_labels:
            head = list(islice(pieces, None if loads_all else 1))
            units, samples = processes.sum([sum(map(self._units, head)), sum(piece.samples for piece in head)])
            self._is_exact = len(head) == plan.rounds
            self._total = units * (plan.size / samples) or self._total
        self._pieces = chain(head, pieces)

    def pieces(self) -> Iterator[Piece]:
        return map(self._weigh, self._pieces)

    def correction(self) -> float:
        if self._is_exact:
            return 1.0
        (total,) = self._processes.sum([self._seen])
        return self._total / total if total else 1.0

    def _units(self, piece: Piece) -> float:
        if not piece.samples:
            return 0.0
        if self._unit is LossUnit.ITEMS and piece.num_items is not None:
            return float(piece.num_items)
        return float(self._unit.labels_by_row(piece.inputs).sum() if self._unit.counts_labels else piece.samples)

    def _weigh(self, piece: Piece) -> Piece:
        units, inputs, num_items = self._units(piece), piece.inputs, piece.num_items
        self._seen += units
        if self._unit is LossUnit.NONE:
            return Piece(inputs, piece.samples, num_items, self._processes.count * bool(piece.samples))
        if units == 0:
            inputs = self._unit.with_some_label(inputs)
            num_items = None if num_items is None else num_items.clamp(min=1)
        # As in a stock step, the count covers `scale` micro-batches. The engines average over the processes.
        num_items = None if num_items is None else num_items * self._scale
        return Piece(inputs, piece.samples, num_items, self._scale * self._processes.count * units / self._total)
