"""The test of one step: which way it is measured, and what happens when that fails."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch

from ..cutting.rules import VarianceSource
from ..data.collation import MicroBatch
from ..data.feed import Feed
from ..data.plan import StepPlan
from ..estimators.measurement import Measurement, Refetch
from ..estimators.microbatch import MicrobatchEstimator
from ..estimators.selection import EstimatorSelection
from ..sizing.rules import Statistics
from ..utils.errors import OUT_OF_MEMORY, CannotMeasure, describe
from ..utils.memory import is_out_of_memory
from .passes import TrainingPasses

# A step of one batch is measured against this part of the next, if that may be split.
_PART_OF_NEXT_BATCH = 8


class Tester:
    """Make it just before the step's first pass."""

    def __init__(
        self, plan: StepPlan, selection: EstimatorSelection, feed: Feed, passes: TrainingPasses, refetch: Refetch
    ) -> None:
        self._plan = plan
        self._selection = selection
        self._feed = feed
        self._passes = passes
        self._refetch = refetch
        self._loss_scale = passes.engine.loss_scale()
        self.measurement: Measurement | None = None  # what watches the step's passes, if anything does
        estimator = selection.for_step(plan.micro_batches)
        if plan.samples < 2 or feed.planner.second_batch_source(plan) is not None:
            return
        if selection.fits(estimator):
            self.measurement = Measurement(estimator, selection.rule, passes.engine.processes, plan, refetch)
        else:
            selection.after_failure(estimator, OUT_OF_MEMORY)

    def finish(self, correction: float, is_sum: bool) -> Statistics | None:
        """None where the step could not be measured."""
        selection, measurement, engine = self._selection, self.measurement, self._passes.engine
        scale = correction / self._loss_scale
        if measurement is None:
            source = self._feed.planner.second_batch_source(self._plan)
            if self._plan.samples < 2 or source not in (VarianceSource.NEXT_BATCH, VarianceSource.SPLIT_COPY):
                return None
            if source is VarianceSource.SPLIT_COPY:
                parts = self._feed.planner.with_random_micro_batches(self._plan)
                estimator = MicrobatchEstimator(self._passes.objective, watches_training=False)
                measurement = Measurement(estimator, selection.rule, engine.processes, parts, self._backpropagated)
        while True:
            try:
                with torch.enable_grad():
                    if measurement is None:
                        return self._against_next_batch(scale, is_sum)
                    statistics = measurement.finish(partial(engine.local_norm_sq, self._loss_scale), scale)
                selection.has_served = True
                return statistics
            except Exception as error:
                # The other processes would not learn of any other failure.
                is_shared = isinstance(error, CannotMeasure) or measurement is None
                if not (is_shared or (is_out_of_memory(error) and engine.processes.count == 1)):
                    raise
                failure = describe(error)
            other = selection.after_failure(measurement.estimator if measurement else selection.microbatch, failure)
            if other is None or measurement is None:
                return None
            measurement.start_over(other)

    def _backpropagated(self, plan: StepPlan) -> Iterator[MicroBatch]:
        return (self._passes.as_backpropagated(micro_batch, plan) for micro_batch in self._refetch(plan))

    def _against_next_batch(self, scale: float, is_sum: bool) -> Statistics | None:
        plan, samples = self._plan, self._feed.planner.batching.device_batch_size
        if self._feed.planner.rules.may_split and not self._selection.needs_whole_batch:
            samples = max(samples // _PART_OF_NEXT_BATCH, 1)
        other = self._feed.following(plan, samples)
        if other is None:
            return None
        other = replace(self._passes.counted(other), weight=plan.samples / other.samples if is_sum else 1.0)
        return self._selection.microbatch.against(self._passes.as_backpropagated(other, plan), plan.samples, scale)
