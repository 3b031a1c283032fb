"""Recurring events of a run whose steps change in size."""

import math
from dataclasses import dataclass

from .budget import Budget, round_up

# Tests that choose their own steps are this many apart for each step's worth of work that one adds.
STEPS_PER_TEST = 25
# A test that finds the noise scale far below the batch is followed up after this many.
STEPS_PER_FOLLOW_UP = 8
# Later in a run they come more rarely: at least this many while the samples seen double.
_TESTS_PER_DOUBLING = 16


@dataclass(frozen=True)
class Cadence:
    """Every `interval` optimizer steps or, if it `follows_budget`, every `interval` steps of the stock run."""

    interval: int
    follows_budget: bool = False
    includes_first_step: bool = False

    @classmethod
    def from_steps_argument(cls, steps: float, budget: Budget, includes_first_step: bool = False) -> "Cadence":
        """Read `logging_steps`, `eval_steps` or `save_steps`, where a value below 1 is a fraction of the run."""
        interval = math.ceil(budget.stock_steps * steps) if steps < 1 else int(steps)
        return cls(interval, steps < 1 or budget.counts_first_batches, includes_first_step)

    def is_due(self, step: int, position_before: float, position_after: float) -> bool:
        """Whether the event falls on `step`, counted from 1, which moves between the two stock positions."""
        if step == 1 and self.includes_first_step:
            return True
        return self.passes_a_mark(position_before, position_after) if self.follows_budget else step % self.interval == 0

    def passes_a_mark(self, position_before: float, position_after: float) -> bool:
        return position_after // self.interval > position_before // self.interval

    def is_test_due(
        self, step: int, positions: tuple[float, float], samples_seen: int, sizes: tuple[int, int], cost: int
    ) -> bool:
        """
        For the cadence of the logs: test at each, unless they are too dense, and between those that are far apart.
        `sizes` are the first and the current batch size, and `cost` is the steps' worth of work that a test adds.
        """
        first, size = sizes
        interval = self.interval * first / size if self.follows_budget else self.interval
        stride = closest = STEPS_PER_TEST * cost
        while 2 * stride * size * _TESTS_PER_DOUBLING <= samples_seen:
            stride *= 2
        if interval < closest:
            return step % (stride if self.follows_budget else round_up(stride, self.interval)) == 0
        return self.is_due(step, *positions) or (interval >= 2 * stride and step % stride == 0)
