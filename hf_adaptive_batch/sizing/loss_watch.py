"""Telling a jump in the training loss from its ordinary ups and downs. Plain numbers, no Trainer."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

# Stands for a loss that is not finite, since JSON has no such number. Its square is still finite.
NOT_FINITE = 1e150
# The usual loss is a running mean and spread over about this many steps, and counts once it has nearly as many.
_MEMORY = 25
_STEPS_TO_SETTLE = 20
# A jump is this many steps in a row that lie this many spreads above the mean. One bad batch is therefore none.
_STEPS_IN_A_JUMP = 3
_SPREADS = 3
# The loss of a large batch is very steady, and a rise of a few parts in a hundred still does not matter.
_LEAST_RELATIVE_SPREAD = 0.01
# A slow divergence would drag the mean and the spread along with it, so the ceiling rises far more slowly.
_CEILING_MEMORY = 250
# A scheduler that raises its rate by this factor raises the loss too, with or without a larger batch.
_RESTART = 1.5


class Reading(NamedTuple):
    """What a step reports, the same on all processes."""

    loss: float
    rate: float  # the scheduler's
    norm_ratio: float  # the gradient's norm over its usual one in the step before, or 0 where that is not followed


class Jump(NamedTuple):
    usual: float  # the loss before the jump
    losses: list[float]
    is_blow_up: bool  # the loss has about doubled, or worse

    @property
    def keeps_rising(self) -> bool:
        """New data lifts the loss once. An unstable rate multiplies its excess at every step."""
        before, last = (loss - self.usual for loss in self.losses[-2:])
        return self.losses[-1] >= NOT_FINITE or (self.is_blow_up and last > 2 * before)


@dataclass
class LossWatch:
    """The recent losses of a run. It is a part of the saved state."""

    steps: int = 0  # in the mean and the variance
    mean: float = 0.0
    variance: float = 0.0
    ceiling: float | None = None  # a loss above it has blown up
    first_loss: float | None = None
    rate: float = 0.0  # the scheduler's lowest since it last restarted
    high_losses: list[float] = field(default_factory=list)  # of the latest steps, if they may be the start of a jump

    def add(self, loss: float, rate: float) -> Jump | None:
        """Take in a step's loss and its scheduler's rate. Returns the jump that this step completes, if any."""
        self._follow_rate(rate)
        self.high_losses.append(loss)
        if loss < self._threshold:
            for each in self.high_losses:
                self._average(each)
            self.high_losses = []
        if len(self.high_losses) < _STEPS_IN_A_JUMP:
            return None
        jump = Jump(self.mean, self.high_losses, is_blow_up=loss >= self._ceiling)
        self.start_afresh()
        if jump.is_blow_up:
            self.ceiling = None
        return jump

    def start_afresh(self) -> None:
        """Until the mean and the spread have settled again, only the ceiling counts."""
        self.steps, self.high_losses = 0, []

    def _follow_rate(self, rate: float) -> None:
        if rate <= _RESTART * self.rate:
            self.rate = min(self.rate, rate)
            return
        self.rate, self.steps = rate, 0
        if self.ceiling is not None and self.first_loss is not None:
            self.ceiling = max(self.ceiling, self.first_loss)  # a restart may undo all the progress, but no more

    @property
    def _ceiling(self) -> float:
        return NOT_FINITE if self.ceiling is None else self.ceiling

    @property
    def _spread(self) -> float:
        return max(math.sqrt(self.variance), _LEAST_RELATIVE_SPREAD * abs(self.mean), 1 / NOT_FINITE)

    def _above_mean(self, spreads: float) -> float:
        return self.mean + spreads * self._spread if self.steps >= _STEPS_TO_SETTLE else NOT_FINITE

    @property
    def _threshold(self) -> float:
        return min(self._above_mean(_SPREADS), self._ceiling)

    def _average(self, loss: float) -> None:
        if loss >= NOT_FINITE:
            return
        # One bad batch must not widen the spread so far that it hides a later jump.
        loss = min(loss, self._above_mean(2 * _SPREADS), self._ceiling)
        self.steps += 1
        weight, deviation = 1 / min(self.steps, _MEMORY), loss - self.mean
        self.mean += weight * deviation
        self.variance = (1 - weight) * (self.variance + weight * deviation**2)
        self._move_ceiling()

    def _move_ceiling(self) -> None:
        target = min(self.mean + max(abs(self.mean), 2 * _SPREADS * self._spread), NOT_FINITE)
        if self.ceiling is None:
            if self.steps >= _STEPS_IN_A_JUMP:
                self.ceiling = target
                self.first_loss = self.mean if self.first_loss is None else self.first_loss
        elif self.steps >= _STEPS_TO_SETTLE:
            self.ceiling = min(target, self.ceiling + (target - self.ceiling) / _CEILING_MEMORY)
