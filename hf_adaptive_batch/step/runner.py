"""One optimizer step, from fetching its samples to choosing the next one's size."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field, replace

import torch
from accelerate.utils.memory import clear_device_cache
from torch import Tensor

from ..cutting.rules import VarianceSource
from ..data.collation import MicroBatch
from ..data.plan import StepPlan
from ..sizing.policy import BatchPolicy
from ..utils.errors import OUT_OF_MEMORY
from .attempt import Attempt, StepParts
from .preparation import Preparation
from .recovery import Recovery


@dataclass
class Step:
    """What lasts through all attempts at one step."""

    attempt: Attempt
    ends_epoch: bool
    slots_left: int
    skips_test: bool = False
    reported: list[Tensor] = field(default_factory=list)  # losses that the loop has been given
    withdrawn: list[Tensor] = field(default_factory=list)  # those among them that came from a failed attempt


class StepRunner:
    """
    The loop calls `training_step` once per accumulation step, or slot. A stock step runs one micro-batch in each, as
    the Trainer would, and leaves the first slots empty if it has fewer. Any other step runs wholly in the last slot, in
    which the loop lets gradients synchronise.
    """

    def __init__(self, policy: BatchPolicy, parts: StepParts, preparation: Preparation, recovery: Recovery) -> None:
        self._policy = policy
        self._parts = parts
        self._feed = parts.feed
        self._planner = parts.feed.planner
        self._engine = parts.passes.engine
        self._preparation = preparation
        self._recovery = recovery
        self._zero = torch.zeros((), device=self._engine.processes.device)

    def load(self, slots: int) -> Step | None:
        """The step at the cursor; None when there is no sample left."""
        self._preparation.before_fetching()
        self._policy.round_to_whole_batches(self._planner.required_multiple)
        data = self._feed.next_step()
        return None if data is None else Step(self._attempt(data.plan, data.micro_batches), data.ends_epoch, slots)

    def run_slot(self, step: Step) -> Tensor:
        step.slots_left -= 1
        while True:
            try:
                if (loss := self._train(step)) is not None:
                    return loss
            except Exception as error:
                step.skips_test = self._recovery.give_up_something(step.attempt, error)
            # Outside the handler, whose traceback holds the failed pass's activations.
            self._start_over(step)

    def _train(self, step: Step) -> Tensor | None:
        """This slot's loss, or None if the step has to start over."""
        if not step.attempt.has_begun and not self._begin(step):
            return None
        attempt = step.attempt
        if step.slots_left:
            if not attempt.plan.is_stock or attempt.cut.count_remaining() <= step.slots_left:
                return self._zero
            step.reported.append(attempt.train_next())
            return step.reported[-1]
        losses = []
        with nullcontext() if attempt.plan.is_stock else self._engine.taking_one_step():
            with self._recovery.guarding(attempt) if self._recovery.is_guarded(attempt.plan) else nullcontext():
                while attempt.cut.count_remaining() > 1:
                    losses.append(attempt.train_next())
            losses.append(attempt.train_next())
        loss = sum(losses[1:], losses[0])
        if not self._preparation.accepts(attempt.plan, attempt.has_joined):
            return None
        correction = attempt.finish()
        if step.skips_test and (selection := self._preparation.selection):
            selection.after_failure(selection.for_step(attempt.plan.micro_batches), OUT_OF_MEMORY)
        loss = loss if correction == 1 else loss * correction
        return loss - sum(step.withdrawn) if step.withdrawn else loss

    def _begin(self, step: Step) -> bool:
        """Run the checks that are due, which may cut the step anew. False if there is no memory for its size."""
        plan = self._preparation.before_training(step.attempt.plan, step.attempt.first)
        if plan.fetches_as(step.attempt.plan):
            step.attempt.plan = plan
        else:
            step.attempt = self._attempt(plan, self._feed.refetch(plan))
        self._recovery.save(plan, self._preparation.is_first_step)
        if not self._preparation.has_room_for(plan, step.attempt.first):
            self._recovery.stop_growing()
            return False
        step.attempt.begin(self._preparation.selection if plan.tested and not step.skips_test else None)
        return True

    def _start_over(self, step: Step) -> None:
        failed = step.attempt
        failed.let_go()
        self._recovery.roll_back()
        clear_device_cache(garbage_collection=True)
        step.withdrawn, step.reported = step.withdrawn + step.reported, []
        if failed.plan.is_stock:
            plan = replace(failed.plan, regroups=self._planner.vetoes.allow_regrouping)
            step.attempt = self._attempt(plan, iter(failed.held))
        elif self._planner.state.resized:
            self._policy.round_to_whole_batches(self._planner.required_multiple)
            self._feed.put_back()
            data = self._feed.next_step()
            assert data is not None
            step.attempt, step.ends_epoch = self._attempt(data.plan, data.micro_batches), data.ends_epoch
        else:
            plan = self._feed.replan(failed.plan)
            step.attempt = self._attempt(plan, self._feed.refetch(plan))

    def _attempt(self, plan: StepPlan, micro_batches: Iterator[MicroBatch]) -> Attempt:
        return Attempt(plan, micro_batches, self._parts)

    def choose_next_size(self, step: Step) -> None:
        """Call it once the cursor has moved."""
        plan, statistics, planner = step.attempt.plan, step.attempt.statistics, self._planner
        step.attempt.held.clear()
        self._policy.follow_schedule(planner.multiples.of_size)
        if statistics is None:
            self._policy.follow_floor()
        if not plan.tested or self._preparation.selection is None:
            return
        if statistics is not None:
            self._policy.after_test(statistics, planner.multiples)
        elif planner.state.batch_size == 1:
            self._policy.grow_for_test(2, "sample")
        elif planner.state.batch_size <= planner.batching.device_batch_size:
            lacks_variance = planner.second_batch_source(plan) in (VarianceSource.SPLIT_STEP, VarianceSource.NOWHERE)
            # The step may have been left whole for another estimator.
            can_split_next = plan.is_stock and planner.rules.may_split and self._preparation.selection.has_own_passes
            if lacks_variance and not can_split_next:
                self._policy.grow_for_test(2 * planner.batching.device_batch_size, "batch")
