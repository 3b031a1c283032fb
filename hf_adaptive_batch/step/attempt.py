"""One try at an optimizer step, and the work that it has done."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

from torch import Tensor
from transformers import Trainer

from ..data.collation import MicroBatch
from ..data.feed import Feed
from ..data.plan import StepPlan
from ..estimators.measurement import Measurement
from ..estimators.selection import EstimatorSelection
from ..sizing.rules import Statistics
from .loss_check import LossCheck
from .passes import TrainingPasses
from .tester import Tester
from .weights import LossMean, Weights


class Attempt:
    """Weighs, trains and tests the micro-batches of a plan. It changes only gradients, buffers and the random state."""

    def __init__(
        self, plan: StepPlan, batches: Iterator[MicroBatch], passes: TrainingPasses, loss_check: LossCheck, feed: Feed
    ) -> None:
        self.plan = plan
        self.remaining = plan.passes
        self.has_begun = False
        self.statistics: Statistics | None = None
        self._operations, self._tokens = 0.0, 0
        self._passes = passes
        self._engine = passes.engine
        self._loss_check = loss_check
        self._feed = feed
        # A stock step's batches are kept, so that another try has the same random transforms.
        self.held = list(batches) if plan.is_stock else []
        self._micro_batches = iter(passes.count_items(self.held)) if plan.is_stock else map(passes.counted, batches)
        self._mean = LossMean.BATCH
        self._weights: Weights | None = None
        self._tester: Tester | None = None

    def first(self) -> MicroBatch:
        first = next(self._micro_batches)
        self._micro_batches = chain([first], self._micro_batches)
        return first

    @property
    def passes_done(self) -> int:
        return self.plan.passes - self.remaining - 1

    @property
    def measurement(self) -> Measurement | None:
        return self._tester.measurement if self._tester else None

    def begin(self, selection: EstimatorSelection | None) -> None:
        """With a `selection`, the step is tested."""
        plan, self.has_begun = self.plan, True
        if not plan.is_stock:
            first = self.first()
            self._mean = self._loss_check.mean_for(plan, first)
            self._loss_check.announce(plan, first, self._mean)
            self._weights = self._weigh(plan, self._micro_batches, self._engine.steps_in_backward)
            self._micro_batches = self._weights.micro_batches
        if selection is not None:
            self._tester = Tester(plan, selection, self._feed, self._passes, self._refetch)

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
        loss = self._passes.train(micro_batch, self.plan, not self.remaining, self.measurement)
        if micro_batch.samples:
            self._operations += float(self._engine.trainer.floating_point_ops(micro_batch.inputs))
            self._tokens += _count_tokens(self._engine.trainer, micro_batch.inputs)
        return loss

    def report_throughput(self) -> None:
        """The loop counts operations and tokens in its placeholders, and so finds none."""
        trainer = self._engine.trainer
        trainer.current_flos += self._operations
        if trainer.args.include_num_input_tokens_seen not in ("no", False):
            trainer.state.num_input_tokens_seen += int(self._engine.processes.sum([self._tokens])[0])

    def finish(self) -> float:
        """Run the test and make the gradient exact. Returns the factor that makes the loss exact too."""
        correction = self._weights.correction() if self._weights else 1.0
        if self._tester is not None:
            self.statistics = self._tester.finish(correction, self._loss_check.is_sum)
        if correction != 1:
            self._engine.rescale(correction)
        self.let_go()
        return correction

    def let_go(self) -> None:
        """The tester refers back to this object, which would keep its tensors until garbage is collected."""
        if self._weights is not None:
            self._weights.micro_batches = iter(())
        self._micro_batches, self._weights, self._tester = iter(()), None, None


def main_input_name(trainer: Trainer) -> str:
    return getattr(trainer.model, "main_input_name", "input_ids")


def _count_tokens(trainer: Trainer, inputs: Any) -> int:
    counted = trainer.args.include_num_input_tokens_seen
    if counted in ("no", False) or main_input_name(trainer) not in inputs:
        return 0
    tokens, padding = inputs[main_input_name(trainer)], getattr(trainer.processing_class, "pad_token_id", None)
    if counted == "non_padding" and "attention_mask" in inputs:
        return int(inputs["attention_mask"].sum())
    return int((tokens != padding).sum()) if counted == "non_padding" and padding is not None else tokens.numel()
