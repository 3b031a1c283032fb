"""One try at an optimizer step, and the work that it has done."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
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
from .lots import Batches, PassPlan
from .notices import Notices
from .passes import TrainingPasses
from .regrouping import Regrouping
from .step_cut import StepCut
from .tester import Tester
from .weights import LossMean, Weights


@dataclass(frozen=True)
class StepParts:
    """What all attempts of a run work with."""

    feed: Feed
    passes: TrainingPasses
    loss_check: LossCheck
    regrouping: Regrouping
    notices: Notices


class Attempt:
    """Weighs, trains and tests the micro-batches of a plan. It changes only gradients, buffers and the random state."""

    def __init__(self, plan: StepPlan, batches: Iterator[MicroBatch], parts: StepParts) -> None:
        self.plan = plan
        self.has_begun = False
        self.has_regrouped = False
        self.passes_done = 0
        self.running: PassPlan | None = None  # the pass that is under way, in a step that may be regrouped
        self.statistics: Statistics | None = None
        self._operations = 0.0
        self._tokens = 0
        self._parts = parts
        self._passes = passes = parts.passes
        self._engine = passes.engine
        self._loss_check = parts.loss_check
        # A stock step's batches are kept, so that another try has the same random transforms.
        self.held = list(batches) if plan.is_stock else []
        counted = iter(passes.count_items(self.held)) if plan.is_stock else passes.all_counted(batches, plan)
        self._batches = Batches(counted)
        self._untaken = plan.passes  # of those batches
        self._planned: deque[PassPlan] = deque()  # the passes that are left of the current lot
        self._made: Iterator[MicroBatch] = iter(())  # and their micro-batches
        self._mean = LossMean.BATCH
        self._cut: StepCut | None = None
        self._weights: Weights | None = None
        self._tester: Tester | None = None

    def first(self) -> MicroBatch:
        return self._batches.peek(1)[0]

    @property
    def measurement(self) -> Measurement | None:
        return self._tester.measurement if self._tester else None

    def begin(self, selection: EstimatorSelection | None) -> None:
        """With a `selection`, the step is tested."""
        plan, first = self.plan, self.first()
        self.has_begun = True
        # BatchNorm ties a batch's samples together, so a test compares whole batches.
        if plan.regroups and not (selection and self._parts.feed.planner.has_batch_norm):
            needs_random_passes = selection is not None and selection.measures_micro_batches(plan.micro_batches)
            self._cut = self._parts.regrouping.begin(plan, self._batches, needs_random_passes)
        if not plan.is_stock:
            self._mean = self._cut.mean if self._cut else self._loss_check.mean_for(plan, first)
            self._weights = self._weigh(plan, self._batches, self._engine.steps_in_backward)
            self._parts.notices.of_weights(plan, first, self._mean)
        self._plan_next_lot()
        if self._cut or not plan.regroups:
            self._parts.notices.of_passes(plan, self.has_regrouped, self._cut.obstacle if self._cut else None)
        if selection is not None:
            self._tester = Tester(plan, selection, self._parts.feed, self._passes, self._refetch)

    def _weigh(self, plan: StepPlan, batches: Batches, loads_all: bool) -> Weights:
        sum_weight, processes = self._loss_check.sum_weight(plan), self._engine.processes
        return Weights(plan, batches.peek, self._mean, self._passes.scale, sum_weight, processes, loads_all)

    def _refetch(self, plan: StepPlan) -> Iterator[MicroBatch]:
        fetched = map(self._passes.counted, self._parts.feed.refetch(plan))
        if plan is self.plan:  # the measurement has their weights, and other processes may not be replaying
            passes = self._cut.again(Batches(fetched)) if self._cut else fetched
            return (replace(batch, inputs=self._mean.with_some_label(batch.inputs)) for batch in passes)
        batches = Batches(fetched)
        self._mean = self._loss_check.mean_for(plan, batches.peek(1)[0])
        return map(self._weigh(plan, batches, loads_all=True).weigh, batches.take(plan.passes))

    def count_remaining(self) -> int:
        """The passes that are left. Until a regrouped step's last lot, it is only known that there are several."""
        self._plan_next_lot()
        return len(self._planned) + self._untaken

    def _plan_next_lot(self) -> None:
        if self._cut is None or self._planned or not self._untaken:
            return
        self._made = iter(())  # lets go of the lot before
        batches = self._batches.take(min(self._cut.lot_size, self._untaken))
        self._untaken -= len(batches)
        plans, self._made = self._cut.passes(batches, is_last_lot=not self._untaken)
        self._planned.extend(plans)
        self.has_regrouped = self._cut.has_regrouped

    def _next_micro_batch(self) -> MicroBatch:
        if self._cut is None:
            self._untaken -= 1
            (micro_batch,) = self._batches.take(1)
            return self._weights.weigh(micro_batch) if self._weights else micro_batch
        self._plan_next_lot()
        self.running = self._planned.popleft()
        micro_batch = next(self._made)
        return self._weights.weigh(micro_batch, share=micro_batch.weight) if self._weights else micro_batch

    def train_next(self) -> Tensor:
        micro_batch = self._next_micro_batch()
        is_last = not (self._planned or self._untaken)
        loss = self._passes.train(micro_batch, self.plan, is_last, self.measurement)
        self.running = None
        self.passes_done += 1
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
        self._batches, self._made = Batches(iter(())), iter(())
        self._cut = self._weights = self._tester = None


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
