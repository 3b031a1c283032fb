"""The checks that come before a step, each only when the step needs it."""

from collections.abc import Callable
from dataclasses import replace

from torch import nn

from ..cutting.layouts import layout_of
from ..cutting.stack import lengths_vary
from ..data.collation import MicroBatch
from ..data.feed import RawBatches
from ..data.plan import StepPlan
from ..estimators.modes import batch_norm_layers
from ..estimators.selection import EstimatorSelection
from ..utils.errors import failure_of
from ..utils.internals.torch import run_opening_collectives
from ..utils.messages import Messages
from .attempt import StepParts
from .counters import counter_in_loss
from .engines import DataParallelEngine
from .evidence import most_varied
from .memory_probe import can_accumulate, growth_that_fits

# A check chooses its batches from about so many samples, in at most so many batches.
_CANDIDATE_SAMPLES = 256
_MOST_CANDIDATE_BATCHES = 32


class StepChecks:
    """Decides how far a step may depart from the user's own batches: in its cut, its estimator and its memory."""

    def __init__(self, parts: StepParts, selection: EstimatorSelection | None, messages: Messages) -> None:
        self.loss = parts.loss_check
        self.selection = selection
        self.is_first_step = True
        self._feed = parts.feed
        self._planner = planner = parts.feed.planner
        self._state = planner.state
        self._passes = parts.passes
        self._engine = engine = parts.passes.engine
        self._messages = messages
        self._has_checked_regrouping = False
        self._has_looked_for_counters = False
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
        if self.loss.grouping_is_due and (plan := self._planner.at(self._state.cursor)):
            self._check_grouping(plan)

    def before_training(self, plan: StepPlan, first: Callable[[], MicroBatch]) -> StepPlan:
        """Check the loss and the estimator on the step's `first` micro-batch, and return the plan that then holds."""
        is_measured = self.is_first_step or plan.tested
        if (is_measured or not plan.is_stock) and self.loss.rows_are_due:
            self.loss.check_rows(first())
        if plan.regroups or not plan.has_whole_batches:
            plan = self._check_counters(plan, first)
        if plan.regroups and not self._has_checked_regrouping:
            self._check_setup_for_regrouping(first())
        if self.selection is not None and is_measured:
            plan = self._check_estimator(self.selection, plan, first)
        if plan.tested and self._engine.can_redo_together:
            self.loss.watch_forward_pass(first)
        # Only the first step shows what `training_step` does, and DeepSpeed could not take that step back.
        is_final = self.is_first_step and self._passes.overrides_training_step and self._engine.steps_in_backward
        regroups = self._planner.vetoes.allow_regrouping and not is_final
        return plan if regroups == plan.regroups else replace(plan, regroups=regroups)

    def _check_counters(self, plan: StepPlan, first: Callable[[], MicroBatch]) -> StepPlan:
        """For a step whose passes may be other than the user's batches."""
        if not self._has_looked_for_counters and self._counter is None:
            self._has_looked_for_counters = True
            self._passes.prepare_for_checks()
            self._note_counter(counter_in_loss(self._engine, self._passes.objective, first()))
            if self._counter is not None:
                plan = self._feed.replan(plan)
        if self._counter is not None and not plan.has_whole_batches and self._state.resized:
            self._messages.warn(
                f"`{self._counter}` changes with every pass, and this run makes another number of passes than the "
                "stock run. If it drives a schedule or an average, pass `regroup=False`."
            )
        return plan

    def _note_counter(self, name: str | None) -> None:
        if name is None:
            return
        self._counter = name
        if not self._planner.pinning.keeps_passes:
            self._planner.vetoes.keep_whole_batches(
                f"`{name}` changes with every pass, as a counter or an average does"
            )

    def _check_setup_for_regrouping(self, first: MicroBatch) -> None:
        self._has_checked_regrouping = True
        options, vetoes = self._planner.options, self._planner.vetoes
        self.loss.watch_forward_pass(lambda: first)
        if self.loss.forward_has_collectives:
            vetoes.forbid_regrouping("the forward pass talks to the other processes")
        is_asked_for = bool(options.max_micro_batch_size or options.max_micro_batch_tokens)
        if is_asked_for and not self._planner.has_batch_norm:
            return
        if self._engine.processes.any(self._passes.objective.runs_compiled_code(first)):
            remedy = "" if self._planner.has_batch_norm else " (`max_micro_batch_size` allows that)"
            vetoes.forbid_regrouping(f"the model would be compiled again for passes of other shapes{remedy}")

    def _check_estimator(
        self, selection: EstimatorSelection, plan: StepPlan, first: Callable[[], MicroBatch]
    ) -> StepPlan:
        planner = self._planner
        self._passes.prepare_for_checks()
        selection.check(self._passes.as_backpropagated(first(), plan))
        if selection.couples_samples and not planner.has_batch_norm and not planner.pinning.keeps_passes:
            self.loss.keep_whole_batches("the samples of a batch affect each other's gradients")
        plan = self._feed.replan(plan)
        if plan.tested and selection.measures_micro_batches(plan.micro_batches):
            shuffles = planner.batching.follows_length and planner.rules.could_merge
            self._check_grouping(plan, test_wants_parts=plan.micro_batches == 1 or shuffles)
            plan = self._feed.replan(plan)
        return plan

    def accepts(self, plan: StepPlan, has_regrouped: bool) -> bool:
        """The checks know only `compute_loss`. If the first step has trained on something else, they are void."""
        is_first_step, self.is_first_step = self.is_first_step, False
        if not is_first_step or not self._passes.overrides_training_step:
            return True
        departures = [found for own in self._engine.processes.gather(self._passes.departures) for found in own]
        if not departures:
            return True
        self._planner.vetoes.keep_whole_batches(departures[0])
        if self.selection is not None:
            self.selection.forbid_own_passes(departures[0])
        was_whole = plan.has_whole_batches and not self._engine.processes.any(has_regrouped)
        return was_whole or self._engine.steps_in_backward

    def _check_grouping(self, plan: StepPlan, test_wants_parts: bool = False) -> None:
        """Before the collator gets other samples than one of the user's batches."""
        batching, state = self._planner.batching, self._state
        if not self.loss.grouping_is_due or not self._would_collate_otherwise(plan, test_wants_parts):
            return
        device_batch = batching.device_batch_size
        raw = self._feed.raw_batches(min(max(_CANDIDATE_SAMPLES // device_batch, 2), _MOST_CANDIDATE_BATCHES))
        if not raw.batches:
            return
        raw, width = most_varied(raw), None
        self.loss.watch_forward_pass(lambda: self._passes.counted(raw.collate(raw.batches[0])))
        self.loss.refuse_noise_by_position(lambda: raw.lengths_vary or _collated_lengths_vary(raw))
        if not self.loss.grouping_is_due:
            return
        if self._planner.rules.could_merge:
            fitting = state.micro_batch_limit or 0
            if state.resized and state.micro_batch_limit is None and not self._engine.is_sharded:
                fitting = self._find_limit(raw)
            width = min(max(fitting, device_batch), 2 * device_batch)
            if batching.drop_last:
                width -= width % device_batch
        if not self.loss.check_grouping(raw, width) and (width or 0) > device_batch:
            self._messages.warn(f"a pass of {width:,} samples ran out of memory, so passes stay at {device_batch:,}.")
            self._planner.memory.reset()
            self.loss.check_grouping(raw, device_batch)
        if self._engine.is_sharded and self._planner.rules.may_merge and state.micro_batch_limit is None:
            self._messages.warn(
                f"a sharded model cannot redo a pass, so passes stay at {device_batch:,} samples. If the device has "
                "room for more, set `max_micro_batch_size`: larger passes save time."
            )

    def _would_collate_otherwise(self, plan: StepPlan, test_wants_parts: bool) -> bool:
        planner, rules, batching = self._planner, self._planner.rules, self._planner.batching
        if not (rules.could_merge or rules.could_split):
            return False
        if not planner.pinning.keeps_passes and batching.device_batch_size == 1:
            return False
        if planner.pinning.summed_loss_grows:  # as in any pinned run
            return not plan.is_stock or test_wants_parts
        is_free_to_split = batching.order in ("trainer", "stream") or planner.pinning.exact_sizes
        # Until there is evidence, a plan is rounded to whole batches, even where `max_batch_size` is no multiple.
        has_odd_size = self._state.resized and self._state.batch_size % batching.device_batch_size > 0
        wants_parts = not plan.has_whole_batches or (has_odd_size and batching.order == "trainer")
        return wants_parts or (test_wants_parts and is_free_to_split)

    def _find_limit(self, raw: RawBatches) -> int:
        """Set the limit of a run that cuts by count, and return how many samples would fit in a pass."""
        planner, processes = self._planner, self._engine.processes
        device_batch = planner.batching.device_batch_size
        if processes.count > 1 and device_batch > 1:
            return device_batch
        self._passes.prepare_for_checks()
        longest = self._passes.counted(raw.collate(raw.batches[0]))
        growth = growth_that_fits(self._passes.objective, longest, bool(self._engine.trainer.optimizer.state))
        fitting = min(processes.gather(int(growth * longest.samples)))
        # A device batch of one is often all that the collator can take.
        planner.memory.limit_samples(max(fitting, device_batch) if device_batch > 1 else 1)
        return fitting

    def has_room_for(self, plan: StepPlan, first: Callable[[], MicroBatch]) -> bool:
        """Before the first step in which several processes accumulate."""
        if self._is_accumulation_shown or plan.passes == 1 or not self._state.resized:
            return True
        self._is_accumulation_shown, objective, processes = True, self._passes.objective, self._engine.processes
        self._passes.prepare_for_checks()
        own_batch = first()
        fits = None if objective.is_compiled else can_accumulate(objective, own_batch)
        if processes.any(fits is None):  # only the real passes can tell
            run_opening_collectives(self._engine.trainer.model_wrapped)
            with objective.isolated("default"):
                fits = not failure_of(lambda: [self._passes.train(own_batch, plan, False, None) for _ in range(2)])
            objective.model.zero_grad()
        return not processes.any(not fits)


def _collated_lengths_vary(raw: RawBatches) -> bool:
    """For a collator that also tokenises."""
    layouts = (layout_of(batch.inputs, batch.samples) for batch in map(raw.collate, raw.batches))
    return lengths_vary([layout for layout in layouts if layout is not None])
