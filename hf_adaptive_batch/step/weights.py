"""What a loss is a mean of, and from that the weights that make a step's micro-batches add up to one pass."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from ..cutting.padding import IGNORED
from ..data.collation import MicroBatch
from ..data.plan import StepPlan
from ..utils.collectives import Processes
from ..utils.rows import count_rows
from ..utils.tensors import widest_float


class LossMean(Enum):
    ITEMS = "a sum divided by `num_items_in_batch`"
    SAMPLES = "a mean over the samples"
    LABELS = "a mean over the labels that are not -100"
    SHIFTED_LABELS = "a mean over those labels but each row's first"
    SUM = "a plain sum"
    BATCH = "a figure of the batch as a whole"

    @classmethod
    def candidates(cls, inputs: Any) -> list["LossMean"]:
        """For a loss that ignores `num_items_in_batch`, with the most usual first."""
        labels = class_labels(inputs)
        if labels is None:
            return [cls.SAMPLES, cls.SUM]
        if labels.dim() != 2 or labels.shape[1] == 1:
            return [cls.LABELS, cls.SAMPLES, cls.SUM]
        ids = inputs.get("input_ids")
        is_causal = isinstance(ids, Tensor) and ids.shape == labels.shape and ids.eq(labels)[labels != IGNORED].all()
        by_labels = [cls.SHIFTED_LABELS, cls.LABELS] if is_causal else [cls.LABELS, cls.SHIFTED_LABELS]
        return [*by_labels, cls.SAMPLES, cls.SUM]

    @classmethod
    def assumed(cls, name: str | None, inputs: Any) -> "LossMean":
        """The one that has been found, or the usual one until then."""
        return cls.candidates(inputs)[0] if name is None else cls[name]

    @property
    def counts_labels(self) -> bool:
        return self in (LossMean.LABELS, LossMean.SHIFTED_LABELS)

    def counts_tokens(self, inputs: Any) -> bool:
        labels = class_labels(inputs)
        return self.counts_labels and labels is not None and labels.shape[1:].numel() > 1

    def count(self, micro_batch: MicroBatch) -> float:
        """What the micro-batch's loss is divided by."""
        if not micro_batch.samples:
            return 0.0
        if self is LossMean.ITEMS and micro_batch.num_items is not None:
            return float(micro_batch.num_items.flatten()[0])  # nn.DataParallel has a copy for each GPU
        if self.counts_labels and class_labels(micro_batch.inputs) is not None:
            return float(self._labels_by_row(micro_batch.inputs).sum())
        return 1.0 if self is LossMean.BATCH else float(micro_batch.samples)

    def divisor(self, micro_batch: MicroBatch) -> float:
        """As `count`, but for a step whose passes all get the same `num_items_in_batch`."""
        return 1.0 if self in (LossMean.ITEMS, LossMean.SUM) else self.count(micro_batch)

    def row_fractions(self, inputs: Any) -> Tensor:
        """The weight of each row's own loss in the batch's."""
        if self.counts_labels:
            counts = self._labels_by_row(inputs).cpu().double()
            return counts / counts.sum().clamp(min=1)
        rows = count_rows(inputs) or 1
        return torch.full([rows], 1 if self is LossMean.SUM else 1 / rows, dtype=torch.float64)

    def with_some_label(self, inputs: Any) -> Any:
        """For a micro-batch that weighs nothing: a mean over no labels is NaN, and stays so under a weight of zero."""
        if not self.counts_labels or class_labels(inputs) is None or self._labels_by_row(inputs).any():
            return inputs
        return {**inputs, "labels": inputs["labels"].clamp(min=0)}

    def _labels_by_row(self, inputs: Any) -> Tensor:
        labels = inputs["labels"][..., 1:] if self is LossMean.SHIFTED_LABELS else inputs["labels"]
        return labels.ne(IGNORED).reshape(len(labels), -1).sum(1)


def class_labels(inputs: Any) -> Tensor | None:
    labels = inputs.get("labels") if isinstance(inputs, Mapping) else None
    is_usable = isinstance(labels, Tensor) and labels.dtype in (torch.int32, torch.int64) and labels.dim()
    return labels if is_usable else None


class Weights:
    """
    Each micro-batch computes its own mean, and is weighed by its part of what the step's mean is over. The weights add
    up to `scale` on each process, because the engines average over the processes.

    The step's token count is only known once every micro-batch is loaded. To keep them out of memory, the weights
    use an estimate from the first, and `correction` is the factor that makes the result exact.
    """

    def __init__(
        self,
        plan: StepPlan,
        peek: Callable[[int], list[MicroBatch]],
        mean: LossMean,
        scale: int,
        sum_weight: float,
        processes: Processes,
        loads_all: bool,
    ) -> None:
        """`peek` loads so many of this process's micro-batches, and leaves them for the step."""
        self._mean = mean
        self._scale = scale
        self._sum_weight = sum_weight
        self._processes = processes
        self._micro_batches = plan.micro_batches
        # As in the stock Trainer, each batch then gets the step's count and the same weight. That also holds for a
        # term of the loss that the count does not divide.
        self._shares_count = mean is LossMean.ITEMS and (plan.has_whole_batches or plan.regroups)
        self._seen = 0.0
        self._is_exact = True
        self._total = float(plan.micro_batches if mean is LossMean.BATCH else plan.samples)
        if mean is LossMean.ITEMS or mean.counts_labels:
            head = peek(plan.passes if loads_all or self._shares_count else 1)
            count, samples = processes.sum([sum(map(mean.count, head)), sum(loaded.samples for loaded in head)])
            self._is_exact = len(head) == plan.passes
            self._total = count * (plan.samples / samples) or self._total

    def correction(self) -> float:
        if self._is_exact:
            return 1.0
        (total,) = self._processes.sum([self._seen])
        return self._total / total if total else 1.0

    def weigh(self, micro_batch: MicroBatch, share: float | None = None) -> MicroBatch:
        """`share` is its part of what the mean is over, where that is not its own count."""
        if self._mean is LossMean.SUM:
            return replace(micro_batch, weight=self._sum_weight if micro_batch.samples else 0.0)
        count = self._mean.count(micro_batch) if share is None else share
        inputs, num_items = micro_batch.inputs, micro_batch.num_items
        self._seen += count
        if self._shares_count:
            mean_count = self._total / self._micro_batches
            if num_items is not None:
                num_items = torch.full_like(num_items, mean_count, dtype=widest_float(num_items.device))
            count = mean_count if micro_batch.samples else 0.0
        elif count == 0:
            inputs = self._mean.with_some_label(inputs)
            num_items = None if num_items is None else num_items.clamp(min=1)
        # As in a stock step, the count covers `scale` micro-batches.
        num_items = None if num_items is None else num_items * self._scale
        weight = self._scale * self._processes.count * count / self._total
        return replace(micro_batch, inputs=inputs, num_items=num_items, weight=weight)
