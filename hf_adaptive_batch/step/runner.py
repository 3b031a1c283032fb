"""Optimizer steps, spread over the loop's accumulation slots and tried again if memory runs out."""

from collections.abc import Callable, Iterator

import torch
from accelerate.utils.memory import clear_device_cache
from torch import Tensor

from ..data.collation import MicroBatch
from ..data.feed import Feed
from ..data.plan import Planner, StepPlan
from ..sizing.policy import BatchPolicy
from ..sizing.state import RunState
from ..utils.errors import OUT_OF_MEMORY
from ..utils.memory import is_out_of_memory
from ..utils.messages import Messages
from ..utils.rng import RandomState
from .attempt import Attempt
from .engines import Engine
from .loss_check import LossCheck
from .passes import TrainingPasses
from .preparation import Preparation
from .tester import Tester

# Running statistics are small. Copying a larger buffer before every step would cost too much.
_LARGEST_RESTORED_BUFFER = 2**18


class StepRunner:
    """
    The loop calls `training_step` once per accumulation step, or slot. A stock step runs one micro-batch in each, as
    the Trainer would. Any other step runs wholly in the last slot, in which the loop lets gradients synchronise.
    """

    attempt: Attempt

    def __init__(
        self,
        state: RunState,
        policy: BatchPolicy,
        planner: Planner,
        feed: Feed,
        passes: TrainingPasses,
        engine: Engine,
        loss_check: LossCheck,
        preparation: Preparation,
        tester: Tester | None,
        messages: Messages,
        on_resize: Callable[[], None],
    ) -> None:
        self._state = state
        self._policy = policy
        self._planner = planner
        self._feed = feed
        self._passes = passes
        self._engine = engine
        self._loss_check = loss_check
        self._preparation = preparation
        self._tester = tester
        self._messages = messages
        self._on_resize = on_resize
        self._devices = engine.devices()
        self._can_redo = engine.processes.count == 1 and not engine.is_sharded
        self._is_first = True
        self._zero = torch.zeros((), device=engine.processes.device)

    def load(self, slots: int) -> bool:
        """Get the step at the cursor ready. False when there is no sample left."""
        if self._loss_check.grouping_is_due and (plan := self._planner.at(self._state.cursor)):
            self._preparation.check_grouping(plan)
        self._policy.round_to_whole_batches(self._planner.required_multiple)
        if not self._fetch():
            return False
        self._slots_left = slots
        self._has_begun = self._goes_without_test = False
        self._reported: list[Tensor] = []  # losses that the loop has been given
        self._withdrawn: list[Tensor] = []  # those among them that came from a failed attempt
        self._buffers: list[tuple[Tensor, Tensor]] = []
        self._random_state: RandomState | None = None
        plan = self.attempt.plan
        if (self._can_redo and (self._state.resized or plan.tested)) or self._is_first:
            small = (b for b in self._engine.trainer.model.buffers() if b.numel() <= _LARGEST_RESTORED_BUFFER)
            self._buffers = [(buffer, buffer.clone()) for buffer in small]
        return True

    def _fetch(self) -> bool:
        data = self._feed.next_step()
        if data is not None:
            self.ends_stream = data.ends_stream
            self._start(data.plan, data.micro_batches)
        return data is not None

    def _start(self, plan: StepPlan, micro_batches: Iterator[MicroBatch]) -> None:
        self.attempt = Attempt(plan, micro_batches, self._passes, self._engine, self._loss_check, self._feed)

    def run_slot(self) -> Tensor:
        self._slots_left -= 1
        while True:
            try:
                if (loss := self._advance()) is not None:
                    return loss
                was_shortage = False
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                self._choose_remedy(error)
                was_shortage = True
            # Outside the handler, whose traceback holds the failed pass's activations.
            self._start_over()
            if was_shortage:
                clear_device_cache(garbage_collection=True)

    def _advance(self) -> Tensor | None:
        """This slot's loss, or None if the step has to start over."""
        if not self._has_begun:
            self._begin()
        attempt = self.attempt
        if self._slots_left:
            if not attempt.plan.is_stock or attempt.remaining <= self._slots_left:
                return self._zero
            self._reported.append(attempt.train_next())
            return self._reported[-1]
        loss = attempt.train_next()
        while attempt.remaining:
            loss = loss + attempt.train_next()
        if self._is_first and not self._accept_first_step():
            return None
        correction = attempt.finish()
        if self._goes_without_test and self._tester is not None:
            selection = self._tester.selection
            selection.after_failure(selection.for_step(attempt.plan.micro_batches), OUT_OF_MEMORY)
        loss = loss if correction == 1 else loss * correction
        return loss - sum(self._withdrawn) if self._withdrawn else loss

    def _begin(self) -> None:
        plan, tester = self.attempt.plan, self._tester
        if self._is_first or plan.tested or not plan.is_stock:
            self._check(plan)
        if not self._preparation.has_room_for(self.attempt.plan, self.attempt.first()):
            self._stop_growing()
            self._start_over()
        plan = self.attempt.plan
        if plan.is_stock and plan.tested:
            self._random_state = RandomState(self._devices)
        self.attempt.begin(
            tester if plan.tested and not self._goes_without_test else None, self._planner.micro_batch_limit
        )
        self._has_begun = True

    def _check(self, plan: StepPlan) -> None:
        if self._loss_check.rows_are_due:
            self._loss_check.check_rows(self.attempt.first())
        if self._tester is None or not (self._is_first or plan.tested):
            return
        self._passes.prepare_for_checks()
        self._tester.selection.check(self._passes.as_backpropagated(self.attempt.first(), plan))
        plan = self._feed.replan(plan)
        if plan.tested and self._tester.selection.measures_micro_batches(plan.micro_batches):
            wants_parts = plan.micro_batches == 1 or self._planner.batching.follows_length
            self._preparation.check_grouping(plan, test_wants_parts=wants_parts)
            plan = self._feed.replan(plan)
        if plan == self.attempt.plan:
            self.attempt.plan = plan
        else:
            self._start(plan, self._feed.refetch(plan))

    def _accept_first_step(self) -> bool:
        """The checks know only `compute_loss`. If something else has trained, their evidence is void."""
        self._is_first = False
        departures = self._passes.departures
        if self._passes.overrides_training_step:
            departures = [found for own in self._engine.processes.gather(departures) for found in own]
        if not departures:
            return True
        self._loss_check.keep_whole_batches(departures[0])
        if self._tester is not None:
            self._tester.selection.forbid_own_passes(departures[0])
        plan = self.attempt.plan
        return plan.has_whole_batches or plan.is_stock or self._engine.steps_in_backward

    def _choose_remedy(self, error: Exception) -> None:
        """Give up the test first, then merged passes, then a part of the device batch, and last the growth."""
        attempt, planner, state = self.attempt, self._planner, self._state
        plan, device_batch = attempt.plan, planner.batching.device_batch_size
        size, where = max(plan.micro_batch_sizes), f"{plan.start.step + 1:,} ran out of memory"
        if self._can_redo and attempt.is_measuring:
            self._goes_without_test = True
            return
        if not state.resized:  # the stock run would not fit either, so this is for `auto_find_batch_size`
            raise error
        self._goes_without_test = False
        can_halve = size > 1 and planner.may_split
        is_merged = size > device_batch and not plan.has_whole_batches
        if self._can_redo and (is_merged or can_halve):
            planner.micro_batch_limit = max(size // 2, device_batch if is_merged else 1)
            limit = planner.micro_batch_limit
            self._messages.warn(f"memory {limit}", f"step {where}. Redoing it in micro-batches of at most {limit:,}.")
        elif self._can_redo and state.batch_size > state.first_batch_size:
            self._stop_growing()
        else:
            remedy = "Use a smaller model or shorter inputs"
            if size > 1 and not self._can_redo:
                remedy = (
                    "The step cannot be redone while other processes or a sharded engine hold parts of it. Resume from "
                    f"the last checkpoint with max_micro_batch_size={size // 2}"
                )
            # Worded so that `auto_find_batch_size` does not take it for a reason to start the run again.
            raise RuntimeError(f"Step {where} with micro-batches of {size:,}. {remedy}.") from error

    def _stop_growing(self) -> None:
        self._messages.warn(
            "no room",
            "a pass does not fit in memory beside the gradient of the one before, so the batch goes back to its first "
            "size for good. To let it grow, halve `per_device_train_batch_size` and double "
            "`gradient_accumulation_steps`.",
        )
        self._policy.stop_growing()
        self._planner.reset_limit()

    def _start_over(self) -> None:
        previous = self.attempt
        previous.let_go()
        self._engine.trainer.model.zero_grad()
        with torch.no_grad():
            for buffer, saved in self._buffers:
                buffer.copy_(saved)
        if self._random_state is not None:
            self._random_state.restore()
        self._withdrawn += self._reported
        self._reported, self._has_begun = [], False
        if previous.plan.is_stock:
            self._start(previous.plan, iter(previous.held))
        elif self._state.resized:
            self._policy.round_to_whole_batches(self._planner.required_multiple)
            self._on_resize()
            self._feed.put_back()
            self._fetch()
        else:
            plan = self._feed.replan(previous.plan)
            self._start(plan, self._feed.refetch(plan))

    def after_step(self) -> None:
        """Call it once the cursor has moved. It lets the policy choose the next step's size."""
        plan, statistics, state = self.attempt.plan, self.attempt.statistics, self._state
        self.attempt.held.clear()
        multiple = self._planner.preferred_multiple
        self._policy.follow_schedule(multiple)
        if not plan.tested or self._tester is None:
            return
        if statistics is not None:
            self._policy.after_test(statistics, multiple, self._planner.cap_multiple)
        elif state.batch_size == 1:
            self._policy.grow_for_test(2, "sample")
        elif state.batch_size <= self._planner.batching.device_batch_size and self._tester.lacks_variance(plan):
            self._policy.grow_for_test(2 * self._planner.batching.device_batch_size, "batch")
