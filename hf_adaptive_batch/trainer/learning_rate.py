"""The learning rate of a resized run: the stock schedule, read at the share of the budget spent, times a gain."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau
from transformers import Trainer

from ..optim import AdaGradNorm
from ..sizing.state import RunState
from ..utils.patching import patched


class _SteppedByUs:
    """Stands in for the scheduler while the loop reads the step's rate for its log, and steps it."""

    def __init__(self, rates: list[float]) -> None:
        self._rates = rates

    def get_last_lr(self) -> list[float]:
        return self._rates

    def step(self) -> None:
        pass


class LearningRate:
    """The gain is on the optimizer only while a step runs, so schedulers and checkpoints never see it."""

    def __init__(self, trainer: Trainer, state: RunState, engine_steps_scheduler: bool) -> None:
        self._trainer = trainer
        self._state = state
        self._engine_steps_scheduler = engine_steps_scheduler and hasattr(trainer.lr_scheduler, "scheduler")
        # transformers' own schedules are formulas, which can be read between two steps.
        self._formula = self._scheduler if trainer._created_lr_scheduler else None
        self._scaled: list[tuple[dict[str, Any], Any, Any]] = []
        self._rates: list[float] = []
        self._stand_in = ExitStack()

    @property
    def _scheduler(self) -> Any:
        """Looked up each time, because a callback may replace it."""
        return getattr(self._trainer.lr_scheduler, "scheduler", self._trainer.lr_scheduler)

    @property
    def has_constant_step_size(self) -> bool:
        """AdaGrad's theory has one, and its accumulator already adapts to a smaller noise."""
        optimizer = self._trainer.optimizer
        while hasattr(optimizer, "optimizer"):
            optimizer = optimizer.optimizer
        return isinstance(optimizer, (torch.optim.Adagrad, AdaGradNorm)) or "Adagrad" in type(optimizer).__name__

    def before_step(self, gain: float) -> None:
        groups = self._trainer.optimizer.param_groups
        if gain != 1:
            self._scaled = [(group, group["lr"], group["lr"] * gain) for group in groups if group["lr"] is not None]
            for group, _, scaled in self._scaled:
                group["lr"] = scaled
        self._rates = [group["lr"] for group in groups]

    def after_optimizer_step(self) -> None:
        self._remove_gain()
        if self._rates[0] is None:  # the optimizer sets its own rate
            self._rates = self._scheduler.get_last_lr()
        self._stand_in.enter_context(patched(self._trainer, lr_scheduler=_SteppedByUs(self._rates)))

    def release(self) -> None:
        self._remove_gain()
        self._stand_in.close()

    @contextmanager
    def without_gain(self) -> Iterator[None]:
        with ExitStack() as stack:
            for group, plain, scaled in self._scaled:
                if group["lr"] is scaled:
                    group["lr"] = plain
                    stack.callback(group.update, lr=scaled)
            yield

    def _remove_gain(self) -> None:
        for group, plain, scaled in self._scaled:
            if group["lr"] is scaled:  # DeepSpeed has already set the next step's rate
                group["lr"] = plain
        self._scaled = []

    def count_step(self, was_resized: bool) -> None:
        if not was_resized or self._engine_steps_scheduler:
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
