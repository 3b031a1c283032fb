"""One try at an optimizer step, and the work that it has done."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor
from transformers import Trainer

from ..checks.evidence import Evidence
from ..checks.means import LossMean
from ..cutting.stack import PassPlan
from ..data.collation import MicroBatch
from ..data.feed import Feed
from ..data.lots import Batches
from ..data.plan import StepPlan
from ..estimators.measurement import Measurement
from ..estimators.selection import EstimatorSelection
from ..sizing.rules import Statistics
from ..sizing.work import Work
from ..utils.internals import trl
from ..utils.messages import Messages
from .cuts import AsFetched, Cut
from .metrics import PassMetrics
from .notices import Notices
from .passes import TrainingPasses
from .regrouping import Regrouping
from .tester import Tester
from .weights import Weights


@dataclass(frozen=True)
class StepParts:
    """What all attempts of a run work with."""

    feed: Feed
    passes: TrainingPasses
    evidence: Evidence
    regrouping: Regrouping
    notices: Notices
    messages: Messages


class Attempt:
    """Weighs, trains and tests the micro-batches of a plan. `Recovery` can undo all that it changes."""

    def __init__(self, plan: StepPlan, batches: Iterator[MicroBatch], parts: StepParts) -> None:
        self.plan = plan
        self.has_begun = False
        self.has_joined = False
        self.running: PassPlan | None = None  # the pass that is under way, in a step that may be regrouped
        self.statistics: Statistics | None = None
        self.work = Work()  # that the passes have done
        self.own_work = Work()  # that the batches would have been as they were fetched
        self._operations = 0.0
        self._tokens_seen = 0
        self._parts = parts
        self._passes = passes = parts.passes
        self._engine = passes.engine
        # A stock step's batches are kept, so that another try has the same random transforms.
        self.held = list(batches) if plan.is_stock else []
        counted = iter(passes.count_items(self.held)) if plan.is_stock else passes.all_counted(batches, plan)
        self._batches = Batches(_noted(counted, self.own_work) if plan.regroups else counted)
        self.cut: Cut = AsFetched(self._batches, plan.passes)
        self._mean = LossMean.BATCH
        self._weights: Weights | None = None
        self._metrics: PassMetrics | None = None
        self._tester: Tester | None = None

    def first(self) -> MicroBatch:
        return self._batches.peek(1)[0]

    @property
    def measurement(self) -> Measurement | None:
        return self._tester.measurement if self._tester else None

    def begin(self, selection: EstimatorSelection | None) -> None:
        """Choose the passes and their weights. With a `selection`, the step is tested."""
        plan, parts, first = self.plan, self._parts, self.first()
        self.has_begun = True
        # BatchNorm ties a batch's samples together, so a test compares whole batches.
        is_regrouped = plan.regroups and not (selection and parts.feed.planner.has_batch_norm)
        if is_regrouped:
            needs_random_passes = selection is not None and selection.measures_micro_batches(plan.micro_batches)
            self.cut, self._mean = parts.regrouping.begin(plan, self._batches, needs_random_passes)
        elif not plan.is_stock:
            self._mean = parts.evidence.mean_for(plan, first)
        if not plan.is_stock:
            self._weights = self._weigh(plan, self._batches, self._engine.steps_in_backward)
            parts.notices.of_weights(plan, first, self._mean)
        self.cut.count_remaining()
        if is_regrouped or not plan.regroups:
            parts.notices.of_passes(plan, self.cut.has_joined, self.cut.obstacle)
        if (plan.regroups or not plan.has_whole_batches) and (noted := trl.metrics(self._engine.trainer)) is not None:
            self._metrics = PassMetrics(self._engine, noted, parts.messages)
        if selection is not None:
            self._tester = Tester(plan, selection, parts.feed, self._passes, self._refetch)

    def _weigh(self, plan: StepPlan, batches: Batches, loads_all: bool) -> Weights:
        planner, processes = self._parts.feed.planner, self._engine.processes
        # Unless the run is pinned, a summed loss stays at the scale that the learning rate was tuned for.
        sum_weight = planner.state.first_batch_size / plan.samples if planner.state.resized else 1.0
        sum_weight = processes.count if planner.pinning.is_pinned else sum_weight
        return Weights(plan, batches.peek, self._mean, self._passes.scale, sum_weight, processes, loads_all)

    def _refetch(self, plan: StepPlan) -> Iterator[MicroBatch]:
        batches = Batches(map(self._passes.counted, self._parts.feed.refetch(plan)))
        if plan is self.plan:  # the measurement has their weights, and other processes may not be replaying
            return (replace(own, inputs=self._mean.with_some_label(own.inputs)) for own in self.cut.again(batches))
        self._mean = self._parts.evidence.mean_for(plan, batches.peek(1)[0])
        return map(self._weigh(plan, batches, loads_all=True).weigh, batches.take(plan.passes))

    def train_next(self) -> Tensor:
        """One pass. Returns its part of the step's loss."""
        micro_batch, share, self.running = self.cut.take()
        if self._weights is not None:
            micro_batch = self._weights.weigh(micro_batch, share)
        elif share is not None:
            micro_batch = replace(micro_batch, weight=share)
        is_last = not self.cut.has_more
        loss = self._passes.train(micro_batch, self.plan, is_last, self.measurement, self.work.passes)
        self.has_joined |= self.running is not None and self.running.is_joined
        self.running = None
        self.work.add(micro_batch.inputs)
        if self._metrics is not None:
            self._metrics.note(micro_batch)
        if micro_batch.samples:
            self._operations += float(self._passes.floating_point_ops(micro_batch.inputs))
            self._tokens_seen += _count_tokens(self._engine.trainer, micro_batch.inputs)
        return loss

    def finish(self) -> float:
        """Run the test and make the gradient exact. Returns the factor that makes the loss exact too."""
        correction = self._weights.correction() if self._weights else 1.0
        if self._metrics is not None:
            self._metrics.finish(self._parts.feed.planner.own_passes(self.plan))
        if self._tester is not None:
            self.statistics = self._tester.finish(correction, self._parts.evidence.is_sum)
        if correction != 1:
            self._engine.rescale(correction)
        self.let_go()
        return correction

    def report_throughput(self) -> None:
        """The loop counts operations and tokens in its placeholders, and so finds none."""
        trainer = self._engine.trainer
        trainer.current_flos += self._operations
        if trainer.args.include_num_input_tokens_seen not in ("no", False):
            trainer.state.num_input_tokens_seen += int(self._engine.processes.sum([self._tokens_seen])[0])

    def let_go(self) -> None:
        """The tester refers back to this object, which would keep its tensors until garbage is collected."""
        self._batches = Batches(iter(()))
        self.cut = AsFetched(self._batches, 0)
        self._weights = self._tester = None


def main_input_name(trainer: Trainer) -> str:
    return getattr(trainer.model, "main_input_name", "input_ids")


def _noted(batches: Iterator[MicroBatch], work: Work) -> Iterator[MicroBatch]:
    for batch in batches:
        work.add(batch.inputs)
        yield batch


def _count_tokens(trainer: Trainer, inputs: Any) -> int:
    counted = trainer.args.include_num_input_tokens_seen
    if counted in ("no", False) or main_input_name(trainer) not in inputs:
        return 0
    tokens, padding = inputs[main_input_name(trainer)], getattr(trainer.processing_class, "pad_token_id", None)
    if counted == "non_padding" and "attention_mask" in inputs:
        return int(inputs["attention_mask"].sum())
    return int((tokens != padding).sum()) if counted == "non_padding" and padding is not None else tokens.numel()
