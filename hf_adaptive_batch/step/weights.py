"""The weights that make a step's micro-batches add up to one pass."""

from collections.abc import Callable
from dataclasses import replace

import torch

from ..checks.means import LossMean
from ..data.collation import MicroBatch
from ..data.plan import StepPlan
from ..utils.collectives import Processes
from ..utils.tensors import widest_float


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
