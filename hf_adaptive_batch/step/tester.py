"""The test of one step: which way it is measured, and what happens when that fails."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch

from ..data.collation import MicroBatch
from ..data.cutting import VarianceSource
from ..data.feed import Feed
from ..data.plan import StepPlan
from ..estimators.measurement import Measurement
from ..estimators.microbatch import MicrobatchEstimator
from ..estimators.selection import EstimatorSelection
from ..sizing.rules import Statistics
from ..utils.errors import OUT_OF_MEMORY, CannotMeasure, describe
from ..utils.memory import is_out_of_memory
from .passes import TrainingPasses

# A step of one batch is measured against this part of the next, if that may be split.
_PART_OF_NEXT_BATCH = 8


class Tester:
    """`weighed` brings the micro-batches of a plan anew, with their weights."""

    def __init__(self, selection: EstimatorSelection, feed: Feed, passes: TrainingPasses) -> None:
        self.selection = selection
        self._planner = feed.planner
        self._feed = feed
        self._passes = passes
        self._engine = passes.engine

    def is_single_batch(self, plan: StepPlan) -> bool:
        """Whether the step is one micro-batch, and its estimator needs two."""
        return plan.micro_batches == 1 and self.selection.measures_micro_batches(1)

    def lacks_variance(self, plan: StepPlan) -> bool:
        """Whether nothing can give such a step a second micro-batch to be compared with."""
        has_other = self._planner.variance_source(plan) in (VarianceSource.NEXT_BATCH, VarianceSource.SPLIT_COPY)
        return self.is_single_batch(plan) and not has_other

    def needs_two_batches(self, plan: StepPlan) -> bool:
        """Not where the step was left whole for another estimator, and the next test can split it."""
        can_split_next = plan.is_stock and self._planner.rules.may_split and self.selection.has_own_passes
        return self.lacks_variance(plan) and not can_split_next

    def begin(self, plan: StepPlan, weighed: Callable[[StepPlan], Iterator[MicroBatch]]) -> Measurement | None:
        """What watches the step's passes, if anything does."""
        estimator = self.selection.for_step(plan.micro_batches)
        if plan.samples < 2 or self.is_single_batch(plan):
            return None
        if not self.selection.fits(estimator):
            self.selection.after_failure(estimator, OUT_OF_MEMORY)
            return None
        return Measurement(estimator, self.selection.rule, self._engine.processes, plan, partial(weighed, plan))

    def finish(
        self,
        plan: StepPlan,
        measurement: Measurement | None,
        weighed: Callable[[StepPlan], Iterator[MicroBatch]],
        correction: float,
        loss_scale: float,
        is_sum: bool,
    ) -> Statistics | None:
        """None where the step could not be measured."""
        selection, scale = self.selection, correction / loss_scale
        if measurement is None:
            if plan.samples < 2 or not self.is_single_batch(plan) or self.lacks_variance(plan):
                return None
            if self._planner.variance_source(plan) is VarianceSource.SPLIT_COPY:
                apart = self._planner.with_random_micro_batches(plan)
                estimator = MicrobatchEstimator(selection.microbatch.objective, watches_training=False)
                measurement = Measurement(
                    estimator,
                    selection.rule,
                    self._engine.processes,
                    apart,
                    lambda: self._backpropagated(apart, weighed),
                )
        while True:
            try:
                with torch.enable_grad():
                    if measurement is None:
                        return self._against_next_batch(plan, scale, is_sum)
                    statistics = measurement.finish(partial(self._engine.local_norm_sq, loss_scale), scale)
                selection.has_served = True
                return statistics
            except Exception as error:
                # The other processes would not learn of any other failure.
                is_shared = isinstance(error, CannotMeasure) or measurement is None
                if not (is_shared or (is_out_of_memory(error) and self._engine.processes.count == 1)):
                    raise
                failure = describe(error)
            other = selection.after_failure(
                selection.microbatch if measurement is None else measurement.estimator, failure
            )
            if other is None or measurement is None:
                return None
            measurement.start_over(other)

    def _backpropagated(
        self, plan: StepPlan, weighed: Callable[[StepPlan], Iterator[MicroBatch]]
    ) -> Iterator[MicroBatch]:
        return (self._passes.as_backpropagated(micro_batch, plan) for micro_batch in weighed(plan))

    def _against_next_batch(self, plan: StepPlan, scale: float, is_sum: bool) -> Statistics | None:
        samples = self._planner.batching.device_batch_size
        if self._planner.rules.may_split and not self.selection.needs_whole_batch:
            samples = max(samples // _PART_OF_NEXT_BATCH, 1)
        other = self._feed.following(plan, samples)
        if other is None:
            return None
        other = replace(self._passes.counted(other), weight=plan.samples / other.samples if is_sum else 1.0)
        return self.selection.microbatch.against(self._passes.as_backpropagated(other, plan), plan.samples, scale)
