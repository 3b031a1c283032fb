"""The run's extent, and the one cursor that moves through it. Plain numbers, no Trainer."""

import math
import sys
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property


def ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def round_up(size: int, multiple: int) -> int:
    return ceil_div(size, multiple) * multiple


def _steps_by_epoch(samples: int, epoch_length: int | None, batch_size: int) -> int:
    epochs, rest = divmod(samples, epoch_length) if epoch_length else (0, samples)
    return epochs * ceil_div(epoch_length or 0, batch_size) + ceil_div(rest, batch_size)


def _share_of_rest(rest: int, batch_size: int) -> int:
    """The next step's part of the samples that are left. A tiny last step would be a noisy one."""
    return ceil_div(rest, 2) if batch_size < rest < 1.5 * batch_size else min(batch_size, rest)


@dataclass(frozen=True)
class Cursor:
    """Where the next step starts."""

    step: int = 0
    samples_seen: int = 0
    epoch: int = 0
    offset: int = 0  # samples taken from this epoch's order
    stock_step: int = 0  # the steps that the stock run has finished at this place


@dataclass(frozen=True)
class Budget:
    """
    What the user asked for. The run ends at `max_steps` or at the sample budget, whichever comes first.

    `resized` says whether the batch size has ever changed. Until it has, steps fall where the stock Trainer's do.
    """

    first_batch_size: int
    epoch_length: int | None  # None for a stream with no length
    epochs: float | None = None
    max_samples: int | None = None
    max_steps: int | None = None
    counts_first_batches: bool = False  # `steps_as_samples`: positions fall exactly where the stock run's steps end
    steps_cross_epochs: bool = True

    def with_max_steps_in_samples(self) -> "Budget":
        """Those that the stock run sees in so many steps."""
        if self.max_steps is None:
            return self
        samples = self.max_steps * self.first_batch_size
        if self.epoch_length is not None:
            epochs, rest = divmod(self.max_steps, ceil_div(self.epoch_length, self.first_batch_size))
            samples = epochs * self.epoch_length + rest * self.first_batch_size
        return replace(self, max_samples=min(samples, self.max_samples or samples), max_steps=None)

    @cached_property
    def samples(self) -> int | None:
        """The sample budget; None where only `max_steps` bounds the run."""
        if self.epochs is None or self.epoch_length is None:
            return self.max_samples
        # Through the decimal form, so that 1.1 epochs of 100 samples are 110 and not 111.
        return math.ceil(Fraction(str(self.epochs)) * self.epoch_length)

    @property
    def is_in_steps(self) -> bool:
        """Whether only `max_steps` bounds the run, so that growth lengthens it."""
        return self.samples is None

    @cached_property
    def stock_steps(self) -> int:
        """The steps that the run takes if the batch never changes."""
        if self.epochs is not None and self.epoch_length is not None:
            return math.ceil(self.epochs * ceil_div(self.epoch_length, self.first_batch_size))
        by_samples = None if self.max_samples is None else self.stock_steps_for(self.max_samples)
        return min(steps for steps in (by_samples, self.max_steps) if steps is not None)

    @property
    def stock_epochs(self) -> int:
        length = self.epoch_length
        return sys.maxsize if length is None else ceil_div(self.stock_steps, ceil_div(length, self.first_batch_size))

    def stock_steps_for(self, samples: int) -> int:
        return _steps_by_epoch(samples, self.epoch_length, self.first_batch_size)

    def _steps_for(self, samples: int, offset: int, batch_size: int) -> int:
        if self.steps_cross_epochs or self.epoch_length is None or samples <= 0:
            return ceil_div(samples, batch_size)
        in_epoch = min(samples, self.epoch_length - offset)
        return ceil_div(in_epoch, batch_size) + _steps_by_epoch(samples - in_epoch, self.epoch_length, batch_size)

    def steps_left(self, cursor: Cursor, batch_size: int, resized: bool) -> int:
        """Steps to the end of the run, if the batch size stays as it is."""
        limits = [] if self.max_steps is None else [self.max_steps - cursor.step]
        if self.samples is not None and resized:
            limits.append(self._steps_for(self.samples - cursor.samples_seen, cursor.offset, batch_size))
        elif self.max_samples is not None:
            rest = self.stock_steps_for(self.max_samples) - self.stock_steps_for(cursor.samples_seen)
            limits.append(max(rest, 1 if cursor.samples_seen < self.max_samples else 0))
        elif self.epochs is not None:
            limits.append(self.stock_steps - cursor.step)
        return max(min(limits), 0)

    def step_size(self, cursor: Cursor, batch_size: int, resized: bool, epoch_end: int | None) -> int:
        """Samples in the step that starts at `cursor`, in an epoch of `epoch_end`; 0 once the budget is spent."""
        if not self.steps_left(cursor, batch_size, resized):
            return 0
        in_epoch = batch_size if epoch_end is None else max(epoch_end - cursor.offset, 0)
        if not resized:
            in_max_samples = batch_size if self.max_samples is None else self.max_samples - cursor.samples_seen
            return min(batch_size, in_epoch, in_max_samples)
        in_budget = None if self.samples is None else self.samples - cursor.samples_seen
        if epoch_end is not None and not self.steps_cross_epochs and (in_budget is None or in_epoch < in_budget):
            return self.share_of_epoch(in_epoch, cursor, batch_size)
        return batch_size if in_budget is None else _share_of_rest(in_budget, batch_size)

    def share_of_epoch(self, rest: int, cursor: Cursor, batch_size: int) -> int:
        is_last_step = cursor.step + 1 == self.max_steps  # and so leaves no tiny one to come
        return min(rest, batch_size) if is_last_step else _share_of_rest(rest, batch_size)

    def advance(self, cursor: Cursor, size: int, ends_epoch: bool = False) -> Cursor:
        """`ends_epoch` is for one whose end was not known ahead: a stream's, or that of a data set that has shrunk."""
        first, length, seen = self.first_batch_size, self.epoch_length, cursor.samples_seen + size
        if ends_epoch:
            length = max(cursor.offset + size, 1)
        epochs, offset = divmod(cursor.offset + size, length) if length else (0, cursor.offset + size)
        stock_step = (
            cursor.stock_step + epochs * ceil_div(length or 0, first) + offset // first - cursor.offset // first
        )
        if self.samples is not None and seen >= self.samples:
            stock_step = max(stock_step, self.stock_steps)
        return Cursor(cursor.step + 1, seen, cursor.epoch + epochs, offset, stock_step)

    def position(self, cursor: Cursor, resized: bool) -> float:
        """The step of the stock run that has spent the same part of the budget."""
        if not resized:
            return cursor.step
        if self.counts_first_batches and self.samples is not None and cursor.samples_seen < self.samples:
            rest = cursor.samples_seen % (self.epoch_length or self.samples)
            return self.stock_steps_for(cursor.samples_seen - rest) + rest / self.first_batch_size
        by_samples = 0 if self.samples is None else cursor.samples_seen * self.stock_steps / self.samples
        by_steps = 0 if self.max_steps is None else cursor.step * self.stock_steps / self.max_steps
        return min(max(by_samples, by_steps), self.stock_steps)
