"""What a step gives up when memory runs out, and what is put back before it is tried again."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..cutting.cut import Counts
from ..data.plan import Planner, StepPlan
from ..sizing.policy import BatchPolicy
from ..utils.internals.torch import run_opening_collectives
from ..utils.memory import is_out_of_memory
from ..utils.messages import Messages
from ..utils.patching import patched
from ..utils.rng import RandomState
from .engines import Engine
from .loss_check import LossCheck
from .lots import PassPlan

# Running statistics are small. Copying a larger buffer before every step would cost too much.
_LARGEST_RESTORED_BUFFER = 2**18
_COLLECTIVES = ("gather", "gather_for_metrics", "reduce", "pad_across_processes")


class _SharedShortage(MemoryError):
    """One process has run out of memory, and all know of it."""


class Recovery:
    def __init__(
        self, policy: BatchPolicy, planner: Planner, engine: Engine, loss_check: LossCheck, messages: Messages
    ) -> None:
        self._loss_check = loss_check
        self._has_run_short = False  # this process, in the latest attempt
        self._is_alone = engine.processes.count == 1 and not engine.is_sharded
        self._policy = policy
        self._planner = planner
        self._engine = engine
        self._messages = messages
        self._devices = engine.devices()
        self._buffers: list[tuple[Tensor, Tensor]] = []
        self._random_state: RandomState | None = None

    def save(self, plan: StepPlan, is_first_step: bool) -> None:
        """Keep what the step's passes will change, if it may have to be tried again."""
        self._buffers = []
        may_run_short = self._planner.state.resized or plan.tested or plan.regroups
        if is_first_step or self._is_guarded(plan) or (self._is_alone and may_run_short):
            small = (b for b in self._engine.trainer.model.buffers() if b.numel() <= _LARGEST_RESTORED_BUFFER)
            self._buffers = [(buffer, buffer.clone()) for buffer in small]
        self._random_state = RandomState(self._devices) if plan.is_stock and may_run_short else None

    def can_redo(self, error: Exception) -> bool:
        return self._is_alone or isinstance(error, _SharedShortage)

    def _is_guarded(self, plan: StepPlan) -> bool:
        has_own_risk = (plan.regroups or plan.tested) and plan.passes > 1
        return self._engine.can_redo_together and has_own_risk and not self._loss_check.forward_has_collectives

    @contextmanager
    def guarding(self, plan: StepPlan) -> Iterator[None]:
        """
        Around the passes before the one that synchronises. The processes ask each other for a shortage at the end, and
        before each collective of the loss. One that has run short answers once, wherever the others ask next.
        """
        self._has_run_short = False
        if not self._is_guarded(plan):
            yield
            return
        processes, accelerator = self._engine.processes, self._engine.trainer.accelerator
        flag = torch.zeros((), device=processes.device)  # there may be no memory for it later

        def ask_then(collective: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            if processes.sum_(flag):
                raise _SharedShortage
            return collective(*args, **kwargs)

        run_opening_collectives(self._engine.trainer.model_wrapped)
        try:
            with patched(accelerator, **{name: partial(ask_then, getattr(accelerator, name)) for name in _COLLECTIVES}):
                yield
        except Exception as error:
            if isinstance(error, _SharedShortage) or not is_out_of_memory(error):
                raise
            self._has_run_short = True
            flag.fill_(1)
        ask_then(lambda: None)

    @torch.no_grad()
    def roll_back(self) -> None:
        self._engine.trainer.model.zero_grad()
        for buffer, saved in self._buffers:
            buffer.copy_(saved)
        if self._random_state is not None:
            self._random_state.restore()

    def make_room(self, plan: StepPlan, running: PassPlan | None, error: Exception) -> None:
        """Give up merged passes first, then a part of the device batch, and last the growth."""
        planner, state, can_redo = self._planner, self._planner.state, self.can_redo(error)
        where = f"{plan.start.step + 1:,} ran out of memory"
        if can_redo and plan.regroups and self._shrinks_budget(running):
            self._messages.warn(f"step {where}. Redoing it in smaller passes.")
            return
        if not state.resized and (can_redo or running is None or not running.is_joined):
            raise error  # the stock run would not fit either, so this is for `auto_find_batch_size`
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
                    f"the last checkpoint with max_micro_batch_size={size // 2}"
                )
            # Worded so that `auto_find_batch_size` does not take it for a reason to start the run again.
            raise RuntimeError(f"Step {where} with micro-batches of {size:,}. {remedy}.") from error

    def _shrinks_budget(self, running: PassPlan | None) -> bool:
        """Before any growth, one of the user's own batches that does not fit is not ours to split."""
        has_run_short = self._has_run_short or self._is_alone
        is_ours = has_run_short and running is not None and (running.is_joined or self._planner.state.resized)
        failed: dict[str, Counts] = {}  # one for each kind, or a shortage on two processes would count twice
        for own in self._engine.processes.gather(running if is_ours else None):
            if own is not None and own.kind is not None and own.size is not None:
                failed.setdefault(own.kind, own.size)
        shrunk = [self._planner.memory.shrink(kind, size) for kind, size in failed.items()]
        return any(shrunk)

    def stop_growing(self) -> None:
        self._policy.stop_growing()
        self._planner.memory.reset()
