"""Carrying the learning rate's scheduler along with the samples."""

from contextlib import AbstractContextManager, ExitStack, nullcontext
from types import SimpleNamespace
from typing import Any

from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau
from transformers import Trainer

from ..sizing.state import RunState
from ..utils.internals.transformers import created_its_scheduler
from ..utils.patching import patched


class SchedulerDriver:
    """Once the batch has changed, it reads the stock schedule at the part of the budget that is spent."""

    def __init__(self, trainer: Trainer, state: RunState, engine_steps_scheduler: bool) -> None:
        self._trainer = trainer
        self._state = state
        self._engine_steps_scheduler = engine_steps_scheduler and hasattr(trainer.lr_scheduler, "scheduler")
        # transformers' own schedules are formulas, which can be read between two steps.
        self._formula = self._scheduler if created_its_scheduler(trainer) else None
        self._stand_in = ExitStack()

    @property
    def _scheduler(self) -> Any:
        """Looked up each time, because a callback may replace it."""
        return getattr(self._trainer.lr_scheduler, "scheduler", self._trainer.lr_scheduler)

    def stand_in(self, rates: list[Any]) -> None:
        """From the optimizer's step to the end of the loop's, which logs `rates` and would step the scheduler."""
        if rates[0] is None:  # the optimizer sets its own rate
            rates = self._scheduler.get_last_lr()
        idle = SimpleNamespace(get_last_lr=lambda: rates, step=lambda: None)
        self._stand_in.enter_context(patched(self._trainer, lr_scheduler=idle))

    def release(self) -> None:
        self._stand_in.close()

    def held(self) -> AbstractContextManager[None]:
        """Around a resized step's passes. DeepSpeed would move the scheduler by a whole step, however small it is."""
        return patched(self._scheduler, step=lambda *_, **__: None) if self._engine_steps_scheduler else nullcontext()

    def count_step(self, was_resized: bool) -> None:
        if not was_resized:
            self._state.scheduler_steps += 1

    def move_to(self, position: float) -> None:
        """Put the scheduler where the stock run has it after `position` steps."""
        scheduler = self._scheduler
        if isinstance(scheduler, ReduceLROnPlateau) or type(scheduler).__name__ == "GreedyLR":
            return  # these follow a metric
        if type(scheduler) is LambdaLR:
            start = scheduler.last_epoch - self._state.scheduler_steps  # not 0 for one that an earlier run has used
            target = position if scheduler is self._formula else start + int(position)
            scheduler.last_epoch, self._state.scheduler_steps = target - 1, int(position)  # type: ignore[assignment]
            scheduler.step()
            return
        while self._state.scheduler_steps < int(position):
            scheduler.step()
            self._state.scheduler_steps += 1
