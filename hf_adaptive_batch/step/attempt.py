"""One try at an optimizer step."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from torch import Tensor

from ..data.collation import MicroBatch
from ..data.feed import Feed
from ..data.plan import StepPlan
from ..estimators.measurement import Measurement
from ..sizing.rules import Statistics
from .loss_check import LossCheck
from .loss_mean import LossMean
from .passes import TrainingPasses
from .tester import Tester
from .throughput import Throughput
from .weights import Weights


class Attempt:
    """Weighs, trains and tests the micro-batches of a plan. It changes only gradients, buffers and the random state."""

    def __init__(
        self,
        plan: StepPlan,
        micro_batches: Iterator[MicroBatch],
        passes: TrainingPasses,
        loss_check: LossCheck,
        feed: Feed,
    ) -> None:
        self.plan = plan
        self.remaining = plan.passes
        self.has_begun = False
        self.statistics: Statistics | None = None
        self.throughput = Throughput(passes.engine.trainer)
        self._passes = passes
        self._engine = passes.engine
        self._loss_check = loss_check
        self._feed = feed
        # A stock step's batches are kept, so that another try has the same random transforms.
        self.held = list(micro_batches) if plan.is_stock else []
        self._micro_batches = (
            iter(passes.count_items(self.held)) if plan.is_stock else map(passes.counted, micro_batches)
        )
        self._mean = LossMean.BATCH
        self._weights: Weights | None = None
        self._tester: Tester | None = None
        self._measurement: Measurement | None = None
        self._loss_scale = 1.0

    def first(self) -> MicroBatch:
        first = next(self._micro_batches)
        self._micro_batches = chain([first], self._micro_batches)
        return first

    @property
    def is_measuring(self) -> bool:
        return self._measurement is not None

    def begin(self, tester: Tester | None, limit: int) -> None:
        plan, self._tester, self.has_begun = self.plan, tester, True
        if not plan.is_stock:
            first = self.first()
            self._mean = self._loss_check.mean_for(plan, first)
            self._loss_check.announce(plan, first, self._mean, limit)
            self._weights = self._weigh(plan, self._micro_batches, self._engine.steps_in_backward)
            self._micro_batches = self._weights.micro_batches
        if tester is not None:
            self._loss_scale = self._engine.loss_scale()
            self._measurement = tester.begin(plan, self._refetch)

    def _weigh(self, plan: StepPlan, micro_batches: Iterator[MicroBatch], loads_all: bool) -> Weights:
        sum_weight, processes = self._loss_check.sum_weight(plan), self._engine.processes
        return Weights(plan, micro_batches, self._mean, self._passes.scale, sum_weight, processes, loads_all)

    def _refetch(self, plan: StepPlan) -> Iterator[MicroBatch]:
        micro_batches = map(self._passes.counted, self._feed.refetch(plan))
        if plan is self.plan:  # the measurement has their weights, and other processes may not be replaying
            return (replace(batch, inputs=self._mean.with_some_label(batch.inputs)) for batch in micro_batches)
        first = next(micro_batches)
        self._mean = self._loss_check.mean_for(plan, first)
        return self._weigh(plan, chain([first], micro_batches), loads_all=True).micro_batches

    def train_next(self) -> Tensor:
        micro_batch = next(self._micro_batches)
        self.remaining -= 1
        loss = self._passes.train(micro_batch, self.plan, not self.remaining, self._measurement)
        if micro_batch.samples:
            self.throughput.add(micro_batch.inputs)
        return loss

    def finish(self) -> float:
        """Run the test and make the gradient exact. Returns the factor that makes the loss exact too."""
        correction = self._weights.correction() if self._weights else 1.0
        if self._tester is not None:
            self.statistics = self._tester.finish(
                self.plan, self._measurement, self._refetch, correction, self._loss_scale, self._loss_check.is_sum
            )
        if correction != 1:
            self._engine.rescale(correction)
        self.let_go()
        return correction

    def let_go(self) -> None:
        """The measurement refers back to this object, which would keep its tensors until garbage is collected."""
        if self._weights is not None:
            self._weights.micro_batches = iter(())
        self._micro_batches, self._weights, self._measurement = iter(()), None, None
