"""The checks that come before a step's passes are chosen, each only when the step needs it."""

from collections.abc import Callable
from dataclasses import replace

from torch import nn

from ..checks.memory import can_accumulate
from ..cutting.batch_norm import batch_norm_layers
from ..data.collation import MicroBatch
from ..data.plan import StepPlan
from ..estimators.selection import EstimatorSelection
from ..sizing.timer import StepTimer
from ..utils.engines import DataParallelEngine
from ..utils.errors import failure_of
from ..utils.internals.torch import run_opening_collectives
from .attempt import StepParts
from .grouping import Grouping

First = Callable[[], MicroBatch]  # gives the step's first micro-batch


class Preparation:
    """Decides how far a step may depart from the user's own batches: in its cut, its estimator and its memory."""

    def __init__(self, parts: StepParts, selection: EstimatorSelection | None, timer: StepTimer) -> None:
        self.selection = selection
        self.is_first_step = True
        self._evidence = parts.evidence
        self._feed = parts.feed
        self._planner = planner = parts.feed.planner
        self._state = planner.state
        self._passes = parts.passes
        self._objective = parts.passes.objective
        self._engine = engine = parts.passes.engine
        self._messages = parts.messages
        self._timer = timer
        self._grouping = Grouping(parts.feed, parts.passes, parts.evidence, parts.messages)
        self._has_probed = False
        self._has_departed = False
        self._counter: str | None = None  # the name of something that counts the passes
        # One process can redo a step that does not fit, and a sharded engine keeps its gradient anyway.
        is_alone, accumulates = engine.processes.count == 1, planner.batching.accumulation_steps > 1
        self._is_accumulation_shown = is_alone or engine.is_sharded or accumulates
        if isinstance(engine, DataParallelEngine):
            planner.vetoes.keep_whole_batches("nn.DataParallel spreads each over the GPUs")
        if any(isinstance(layer, nn.SyncBatchNorm) for layer in batch_norm_layers(engine.trainer.model)):
            planner.vetoes.forbid_regrouping("SyncBatchNorm takes its statistics from all processes' batches")

    def before_fetching(self) -> None:
        self._note_counter(self._passes.counter_watch.take_counter())
        if self._grouping.may_be_needed and (plan := self._planner.at(self._state.cursor)):
            self._engine.set_training_mode()
            with self._timer.checking():
                self._grouping.check(plan)

    def before_training(self, plan: StepPlan, first: First) -> StepPlan:
        """Run the checks that are due, and return the plan that then holds."""
        is_measured = self.is_first_step or plan.tested
        checks_rows = (is_measured or not plan.is_stock) and self._evidence.rows_are_due
        checks_estimator = is_measured and self.selection is not None
        may_recut = plan.regroups or not plan.has_whole_batches
        if checks_rows or is_measured or may_recut:
            self._engine.set_training_mode()
        if checks_rows or checks_estimator or (may_recut and not self._has_probed):
            with self._timer.checking():
                self._objective.findings(first)
                if checks_rows:
                    self._evidence.check_rows(first())
                if may_recut and not self._has_probed:
                    plan = self._heed_findings(plan, first)
                if checks_estimator:
                    plan = self._check_estimator(plan, first)
        if self._counter is not None and not plan.has_whole_batches and self._state.resized:
            self._messages.warn(
                f"`{self._counter}` changes with every pass, and this run makes another number of passes than the "
                "stock run. If it drives a schedule or an average, pass `regroup=False`."
            )
        # Only the first step shows what `training_step` does, and DeepSpeed could not take that step back.
        is_final = self.is_first_step and self._passes.overrides_training_step and self._engine.steps_in_backward
        regroups = self._planner.vetoes.allow_regrouping and not is_final
        return plan if regroups == plan.regroups else replace(plan, regroups=regroups)

    def _heed_findings(self, plan: StepPlan, first: First) -> StepPlan:
        """For the first step whose passes may be other than the user's batches."""
        self._has_probed, findings = True, self._objective.findings(first)
        if findings.has_collectives:
            self._planner.vetoes.forbid_regrouping("the forward pass talks to the other processes")
        if findings.obstacle:
            self._planner.vetoes.forbid_regrouping(findings.obstacle)
        if findings.counter is None or self._counter is not None:
            return plan
        self._note_counter(findings.counter)
        return self._feed.replan(plan)

    def _note_counter(self, name: str | None) -> None:
        if name is None:
            return
        self._counter = name
        if not self._planner.pinning.keeps_passes:
            reason = f"`{name}` changes with every pass, as a counter or an average does"
            self._planner.vetoes.keep_whole_batches(reason)

    def _check_estimator(self, plan: StepPlan, first: First) -> StepPlan:
        planner, selection = self._planner, self.selection
        assert selection is not None
        selection.check(self._passes.as_backpropagated(first(), plan))
        if selection.couples_samples and not planner.has_batch_norm and not planner.pinning.keeps_passes:
            self._evidence.veto("the samples of a batch affect each other's gradients")
        plan = self._feed.replan(plan)
        if plan.tested and selection.measures_micro_batches(plan.micro_batches) and self._evidence.grouping_is_due:
            shuffles = planner.batching.follows_length and planner.rules.could_merge
            self._grouping.check(plan, test_wants_parts=plan.micro_batches == 1 or shuffles)
            plan = self._feed.replan(plan)
        return plan

    def has_room_for(self, plan: StepPlan, first: First) -> bool:
        """Before the first step in which several processes accumulate."""
        if self._is_accumulation_shown or plan.passes == 1 or not self._state.resized:
            return True
        self._is_accumulation_shown, objective, processes = True, self._objective, self._engine.processes
        self._engine.set_training_mode()
        own_batch = first()
        fits = None if objective.is_compiled else can_accumulate(objective, own_batch)
        if processes.any(fits is None):  # only the real passes can tell
            run_opening_collectives(self._engine.trainer.model_wrapped)
            with objective.isolated("default", sees_writes=not objective.is_compiled):
                fits = not failure_of(lambda: [self._passes.train(own_batch, plan, False, None) for _ in range(2)])
            objective.model.zero_grad()
        return not processes.any(not fits)

    def accepts(self, plan: StepPlan, has_joined: bool) -> bool:
        """
        After a step's passes. The checks know only `compute_loss`, so they are void if `training_step` has trained on
        something else. False if the step then has to be redone with the user's batches.
        """
        is_first_step, self.is_first_step = self.is_first_step, False
        may_have_recut = plan.regroups or not plan.has_whole_batches
        if self._has_departed or not self._passes.overrides_training_step or not (is_first_step or may_have_recut):
            return True
        processes, departures = self._engine.processes, self._passes.departures
        is_departure, was_recut = processes.sum([bool(departures), has_joined or not plan.has_whole_batches])
        if not is_departure:
            return True
        reason = next(found for own in processes.gather(departures) for found in own)
        self._has_departed = True
        self._planner.vetoes.keep_whole_batches(reason)
        if self.selection is not None:
            self.selection.forbid_own_passes(reason)
        if was_recut and self._engine.steps_in_backward and not is_first_step:
            self._messages.warn(
                f"step {plan.start.step + 1:,} was cut into other passes than your own batches, and may have had a "
                f"wrong gradient, because {reason}. Later steps take your batches whole."
            )
        return not was_recut or self._engine.steps_in_backward
