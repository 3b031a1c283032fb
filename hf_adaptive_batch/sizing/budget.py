"""The run's extent, and the one cursor that moves through it. Plain numbers, no Trainer."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property


def ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def round_up(size: int, multiple: int) -> int:
    return ceil_div(size, multiple) * multiple


@dataclass(frozen=True)
class Cursor:
    """Where the next step starts."""

    step: int = 0
    samples_seen: int = 0
    epoch: int = 0
    offset: int = 0  # samples taken from this epoch's order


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

    @classmethod
    def of_first_batches(
        cls, first_batch_size: int, epoch_length: int | None, steps: int, max_samples: int | None
    ) -> "Budget":
        """The samples that the stock run sees in `steps`."""
        samples = steps * first_batch_size
        if epoch_length is not None:
            epochs, rest = divmod(steps, ceil_div(epoch_length, first_batch_size))
            samples = epochs * epoch_length + rest * first_batch_size
        return cls(first_batch_size, epoch_length, None, min(samples, max_samples or samples), None, True)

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

    def stock_steps_for(self, samples: int) -> int:
        if self.epoch_length is None:
            return ceil_div(samples, self.first_batch_size)
        epochs, rest = divmod(samples, self.epoch_length)
        return epochs * ceil_div(self.epoch_length, self.first_batch_size) + ceil_div(rest, self.first_batch_size)

    def steps_left(self, cursor: Cursor, batch_size: int, resized: bool) -> int:
        """Steps to the end of the run, if the batch size stays as it is."""
        limits = [] if self.max_steps is None else [self.max_steps - cursor.step]
        if self.samples is not None and resized:
            limits.append(ceil_div(self.samples - cursor.samples_seen, batch_size))
        elif self.max_samples is not None:
            rest = self.stock_steps_for(self.max_samples) - self.stock_steps_for(cursor.samples_seen)
            limits.append(max(rest, 1 if cursor.samples_seen < self.max_samples else 0))
        elif self.epochs is not None:
            limits.append(self.stock_steps - cursor.step)
        return max(min(limits), 0)

    def step_size(self, cursor: Cursor, batch_size: int, resized: bool) -> int:
        """Samples in the step that starts at `cursor`; 0 once the budget is spent."""
        if not self.steps_left(cursor, batch_size, resized):
            return 0
        if not resized:
            in_epoch = batch_size if self.epoch_length is None else self.epoch_length - cursor.offset
            in_budget = batch_size if self.max_samples is None else self.max_samples - cursor.samples_seen
            return min(batch_size, in_epoch, in_budget)
        if self.samples is None:
            return batch_size
        rest = self.samples - cursor.samples_seen
        if batch_size < rest < 1.5 * batch_size:
            return ceil_div(rest, 2)  # a tiny last step would be a noisy one
        return min(batch_size, rest)

    def advance(self, cursor: Cursor, size: int, ends_stream: bool = False) -> Cursor:
        epochs, offset = 0, cursor.offset + size
        if ends_stream:
            epochs, offset = 1, 0
        elif self.epoch_length is not None:
            epochs, offset = divmod(offset, self.epoch_length)
        return Cursor(cursor.step + 1, cursor.samples_seen + size, cursor.epoch + epochs, offset)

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
