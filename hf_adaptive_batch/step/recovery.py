"""What a step gives up when a pass fails, and what is put back before it is tried again."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch

from ..checks.comparison import verdict_on
from ..checks.evidence import Evidence
from ..checks.objective import TrainerObjective
from ..checks.snapshot import Snapshot
from ..cutting.cut import Counts
from ..cutting.stack import PassPlan
from ..data.plan import Planner, StepPlan
from ..sizing.policy import BatchPolicy
from ..utils.errors import Unsupported, describe
from ..utils.internals.torch import run_opening_collectives
from ..utils.memory import is_out_of_memory
from ..utils.messages import Messages
from ..utils.patching import patched
from ..utils.rng import RandomState
from .attempt import Attempt

_COLLECTIVES = ("gather", "gather_for_metrics", "reduce", "pad_across_processes")


class _SharedFailure(Exception):
    """A pass has failed on one process, and all know of it."""


class Recovery:
    def __init__(
        self, policy: BatchPolicy, planner: Planner, objective: TrainerObjective, evidence: Evidence, messages: Messages
    ) -> None:
        self._policy = policy
        self._planner = planner
        self._objective = objective
        self._engine = engine = objective.engine
        self._evidence = evidence
        self._messages = messages
        self._is_alone = engine.processes.count == 1 and not engine.is_sharded
        self._has_run_short = False  # this process, in the latest attempt
        self._failed_join: tuple[str, str, str] | None = None  # its kind of batch, a reason to save, and the error
        self._snapshot: Snapshot | None = None
        self._random_state: RandomState | None = None

    def save(self, plan: StepPlan, is_first_step: bool) -> None:
        """Keep what the step's passes will change, if it may have to be tried again."""
        may_fail = self._planner.state.resized or plan.tested or plan.regroups or not plan.has_whole_batches
        self._snapshot = self._objective.snapshot_for_a_step() if is_first_step or may_fail else None
        self._random_state = RandomState(self._objective.devices) if plan.is_stock and may_fail else None

    def roll_back(self) -> None:
        self._engine.trainer.model.zero_grad()
        if self._snapshot is not None:
            self._snapshot.restore()
        if self._random_state is not None:
            self._random_state.restore()

    def is_guarded(self, plan: StepPlan) -> bool:
        has_own_risk = (plan.regroups or plan.tested) and plan.passes > 1
        return self._engine.can_redo_together and has_own_risk and not self._objective.has_collectives

    @contextmanager
    def guarding(self, attempt: Attempt) -> Iterator[None]:
        """
        Around the passes before the one that synchronises. The processes ask each other for a failure at the end, and
        before each collective of the loss. One that has failed answers once, wherever the others ask next.
        """
        processes, accelerator = self._engine.processes, self._engine.trainer.accelerator
        flag = torch.zeros((), device=processes.device)  # there may be no memory for it later

        def ask_then(collective: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            if processes.sum_(flag):
                raise _SharedFailure
            return collective(*args, **kwargs)

        run_opening_collectives(self._engine.trainer.model_wrapped)
        try:
            with patched(accelerator, **{name: partial(ask_then, getattr(accelerator, name)) for name in _COLLECTIVES}):
                yield
        except Exception as error:
            if isinstance(error, _SharedFailure) or not self._note(error, attempt.running):
                raise
            flag.fill_(1)
        ask_then(lambda: None)

    def _note(self, error: Exception, running: PassPlan | None) -> bool:
        """False for an error that the stock run would have met too."""
        if is_out_of_memory(error):
            self._has_run_short = True
        elif running is not None and running.is_joined and not isinstance(error, Unsupported):
            self._failed_join = running.kind, verdict_on(error).reason, describe(error)
        return self._has_run_short or self._failed_join is not None

    def give_up_something(self, attempt: Attempt, error: Exception) -> bool:
        """So that another attempt can succeed, or else raise. Returns whether that is the step's test."""
        is_shared = isinstance(error, _SharedFailure)
        if not is_shared and not self._note(error, attempt.running):
            raise error
        can_redo, step = self._is_alone or is_shared, attempt.plan.start.step + 1
        failed_join, self._failed_join = self._failed_join, None
        has_run_short, self._has_run_short = self._has_run_short, False
        if failed_join and not can_redo:
            raise RuntimeError(
                f"Step {step:,} failed on a pass that joins several of your batches ({failed_join[2]}), and cannot be "
                "redone while other processes or a sharded engine hold parts of it. Resume from the last checkpoint "
                "with `regroup=False`."
            ) from error
        if can_redo and (failed_joins := list(filter(None, self._engine.processes.gather(failed_join)))):
            for kind, reason, _ in failed_joins:
                self._evidence.refuse(kind, reason)
            self._messages.warn(
                f"step {step:,} failed on a pass that joins several of your batches ({failed_joins[0][2]}). Redoing it "
                "with your own batches, which stay whole from here on."
            )
            return False
        if can_redo and attempt.measurement is not None:
            return True
        self._make_room(attempt.plan, attempt.running, error, can_redo, has_run_short)
        return False

    def _make_room(
        self, plan: StepPlan, running: PassPlan | None, error: Exception, can_redo: bool, has_run_short: bool
    ) -> None:
        """Give up merged passes first, then a part of the device batch, and last the growth."""
        planner, state = self._planner, self._planner.state
        where = f"{plan.start.step + 1:,} ran out of memory"
        if can_redo and plan.regroups and self._shrinks_budget(running if has_run_short else None):
            self._messages.warn(f"step {where}. Redoing it in smaller passes.")
            return
        if not state.resized and (can_redo or running is None or not running.is_joined):
            # The stock run would not fit either, so this is for `auto_find_batch_size`.
            raise MemoryError(f"Step {where}.") if isinstance(error, _SharedFailure) else error
        size, device_batch = max(plan.micro_batch_sizes), planner.batching.device_batch_size
        is_merged = planner.is_merged(plan)
        if can_redo and (is_merged or (size > 1 and planner.rules.may_split)):
            limit = max(size // 2, device_batch if is_merged else 1)
            planner.memory.limit_samples(limit)
            self._messages.warn(f"step {where}. Redoing it in micro-batches of at most {limit:,}.")
        elif can_redo and state.batch_size > state.first_batch_size:
            self.stop_growing()
        else:
            size = sum(stop - start for _, start, stop in running.parts) if running else size
            remedy = "Use a smaller model or shorter inputs"
            if size > 1 and not can_redo:
                remedy = (
                    "The step cannot be redone while other processes or a sharded engine hold parts of it. Resume from "
                    f"the last checkpoint with max_micro_batch_size={size // 2}, or with `regroup=False`"
                )
            # Worded so that `auto_find_batch_size` does not take it for a reason to start the run again.
            raise RuntimeError(f"Step {where} with micro-batches of {size:,}. {remedy}.") from error

    def _shrinks_budget(self, running: PassPlan | None) -> bool:
        """Before any growth, one of the user's own batches that does not fit is not ours to split."""
        is_ours = running is not None and (running.is_joined or self._planner.state.resized)
        failed: dict[str, Counts] = {}  # one for each kind, or a shortage on two processes would count twice
        for own in self._engine.processes.gather(running if is_ours else None):
            if own is not None and own.kind:
                failed.setdefault(own.kind, own.size)
        shrunk = [self._planner.memory.shrink(kind, size) for kind, size in failed.items()]
        return any(shrunk)

    def stop_growing(self) -> None:
        self._policy.stop_growing()
        self._planner.memory.reset()
