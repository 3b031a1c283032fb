"""The checks that come before a step, each only when the step needs it."""

from collections.abc import Callable

from ..data.collation import MicroBatch, layout_breaks
from ..data.feed import Feed, RawBatches
from ..data.plan import StepPlan
from ..estimators.modes import has_batch_norm
from ..estimators.selection import EstimatorSelection
from ..utils.errors import failure_of
from ..utils.internals.torch import run_opening_collectives
from ..utils.messages import Messages
from .engines import DataParallelEngine
from .evidence import collator_pads, most_varied
from .loss_check import LossCheck
from .memory_probe import can_accumulate, samples_that_fit
from .passes import TrainingPasses

# A check chooses its batches from about so many samples, in at most so many batches.
_CANDIDATE_SAMPLES = 256
_MOST_CANDIDATE_BATCHES = 32


class StepChecks:
    """Decides how far a step may depart from the user's own batches: in its cut, its estimator and its memory."""

    def __init__(
        self, feed: Feed, passes: TrainingPasses, selection: EstimatorSelection | None, messages: Messages
    ) -> None:
        self.loss = LossCheck(feed.planner, passes, messages)
        self.selection = selection
        self.is_first_step = True
        self._feed = feed
        self._planner = feed.planner
        self._state = feed.planner.state
        self._passes = passes
        self._engine = engine = passes.engine
        self._messages = messages
        is_alone, accumulates = engine.processes.count == 1, feed.planner.batching.accumulation_steps > 1
        self._can_redo = not engine.is_sharded and (is_alone or feed.planner.guards_merged_passes)
        # One process can redo a step that does not fit, and a sharded engine keeps its gradient anyway.
        self._is_accumulation_shown = is_alone or engine.is_sharded or accumulates
        if isinstance(engine, DataParallelEngine):
            self.loss.keep_whole_batches("nn.DataParallel spreads each over the GPUs")
        elif has_batch_norm(engine.trainer.model) and feed.planner.options.max_micro_batch_size is None:
            remedy = "`max_micro_batch_size` sets another size"
            self.loss.keep_whole_batches(f"BatchNorm takes its statistics from each ({remedy})")

    @property
    def _is_grouping_due(self) -> bool:
        """Also at the first growth, if the evidence so far is from passes of no more than the device batch."""
        state, planner = self._state, self._planner
        lacks_limit = state.resized and state.micro_batch_limit is None and planner.rules.may_merge
        return self.loss.grouping_is_due or (lacks_limit and self._can_redo and not planner.pinning.keeps_passes)

    def before_fetching(self) -> None:
        if self._is_grouping_due and (plan := self._planner.at(self._state.cursor)):
            self._check_grouping(plan)

    def before_training(self, plan: StepPlan, first: Callable[[], MicroBatch]) -> StepPlan:
        """Check the loss and the estimator on the step's `first` micro-batch, and return the plan that then holds."""
        is_measured = self.is_first_step or plan.tested
        if (is_measured or not plan.is_stock) and self.loss.rows_are_due:
            self.loss.check_rows(first())
        if self.selection is None or not is_measured:
            return plan
        self._passes.prepare_for_checks()
        self.selection.check(self._passes.as_backpropagated(first(), plan))
        is_hidden_coupling = self.selection.couples_samples and not has_batch_norm(self._passes.objective.model)
        if is_hidden_coupling and not self._planner.pinning.keeps_passes:
            self.loss.keep_whole_batches("the samples of a batch affect each other's gradients")
        plan = self._feed.replan(plan)
        if plan.tested and self.selection.measures_micro_batches(plan.micro_batches):
            wants_parts = plan.micro_batches == 1 or self._planner.batching.follows_length
            self._check_grouping(plan, test_wants_parts=wants_parts)
            plan = self._feed.replan(plan)
        return plan

    def accepts(self, plan: StepPlan) -> bool:
        """The checks know only `compute_loss`. If the first step has trained on something else, they are void."""
        is_first_step, self.is_first_step = self.is_first_step, False
        if not is_first_step or not self._passes.overrides_training_step:
            return True
        departures = [found for own in self._engine.processes.gather(self._passes.departures) for found in own]
        if not departures:
            return True
        self.loss.keep_whole_batches(departures[0])
        if self.selection is not None:
            self.selection.forbid_own_passes(departures[0])
        return plan.has_whole_batches or plan.is_stock or self._engine.steps_in_backward

    def _check_grouping(self, plan: StepPlan, test_wants_parts: bool = False) -> None:
        batching, state = self._planner.batching, self._state
        if not self._is_grouping_due or not self._would_regroup(plan, test_wants_parts):
            return
        device_batch = batching.device_batch_size
        raw = self._feed.raw_batches(min(max(_CANDIDATE_SAMPLES // device_batch, 2), _MOST_CANDIDATE_BATCHES))
        if not raw.batches:
            return
        is_laid_out = batching.order == "stream" and 2 * len(layout_breaks(raw.batches)) > len(raw.batches)
        raw, width = most_varied(raw), None
        if not self.loss.check_forward_pass(raw, forbids_collectives=self._planner.guards_merged_passes):
            return
        if self._planner.rules.could_merge and not is_laid_out:
            fitting = state.micro_batch_limit or 0
            if state.resized and state.micro_batch_limit is None and not self._engine.is_sharded:
                fitting = self._find_limit(raw)
            width = min(max(fitting, device_batch), 2 * device_batch)
            if batching.drop_last:
                width -= width % device_batch
        if not self.loss.check_grouping(raw, width) and (width or 0) > device_batch:
            self._messages.warn(f"a pass of {width:,} samples ran out of memory, so passes stay at {device_batch:,}.")
            self._planner.reset_limit()
            self.loss.check_grouping(raw, device_batch)
        if self._engine.is_sharded and self._planner.rules.may_merge and state.micro_batch_limit is None:
            self._messages.warn(
                f"a sharded model cannot redo a pass, so passes stay at {device_batch:,} samples. If the device has "
                "room for more, set `max_micro_batch_size`: larger passes save time."
            )

    def _would_regroup(self, plan: StepPlan, test_wants_parts: bool) -> bool:
        planner, rules = self._planner, self._planner.rules
        must_split = planner.pinning.exact_sizes or planner.micro_batch_limit < planner.batching.device_batch_size
        if rules.could_merge or (rules.could_split and must_split):
            return not plan.is_stock or test_wants_parts
        return rules.could_split and test_wants_parts and planner.batching.order == "stream"

    def _find_limit(self, raw: RawBatches) -> int:
        """Set the micro-batch limit, and return how many samples would fit in a pass."""
        planner, processes = self._planner, self._engine.processes
        device_batch = planner.batching.device_batch_size
        if not self._can_redo and device_batch > 1:
            return device_batch
        self._passes.prepare_for_checks()
        longest = self._passes.counted(raw.collate(raw.batches[0]))
        has_state = bool(self._engine.trainer.optimizer.state)
        fitting = min(processes.gather(samples_that_fit(self._passes.objective, longest, has_state)))
        # A device batch of one is often all that the collator can take.
        takes_more = device_batch > 1 or (self._can_redo and not planner.pinning.keeps_passes and collator_pads(raw))
        planner.micro_batch_limit = max(fitting, device_batch) if takes_more else 1
        return fitting

    def has_room_for(self, plan: StepPlan, first: Callable[[], MicroBatch]) -> bool:
        """Before the first step in which several processes accumulate."""
        if self._is_accumulation_shown or plan.passes == 1 or not self._state.resized:
            return True
        self._is_accumulation_shown, objective, processes = True, self._passes.objective, self._engine.processes
        self._passes.prepare_for_checks()
        own_batch = first()
        # A merged pass can be redone. The one that has to fit is of the user's own size.
        if self._planner.guards_merged_passes and self._planner.is_merged(plan):
            raw = self._feed.raw_batches(_MOST_CANDIDATE_BATCHES)
            own_batch = self._passes.counted(raw.collate(most_varied(raw).batches[0]))
        fits = None if objective.is_compiled else can_accumulate(objective, own_batch)
        if processes.any(fits is None):  # only the real passes can tell
            run_opening_collectives(self._engine.trainer.model_wrapped)
            with objective.isolated("default"):
                fits = not failure_of(lambda: [self._passes.train(own_batch, plan, False, None) for _ in range(2)])
            objective.model.zero_grad()
        return not processes.any(not fits)
