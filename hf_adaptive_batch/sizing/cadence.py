"""Recurring events of a run whose steps change in size."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Cadence:
    """Every `interval` optimizer steps or, if it `follows_budget`, every `interval` steps of the stock run."""

    interval: int
    follows_budget: bool = False
    includes_first_step: bool = False

    @classmethod
    def from_steps_argument(cls, steps: float, stock_steps: int, includes_first_step: bool = False) -> "Cadence":
        """Read `logging_steps`, `eval_steps` or `save_steps`, where a value below 1 is a share of the run."""
        is_share = steps < 1
        return cls(math.ceil(stock_steps * steps) if is_share else int(steps), is_share, includes_first_step)

    def is_due(self, step: int, position_before: float, position_after: float) -> bool:
        """Whether the event falls on `step`, counted from 1, which moves between the two stock positions."""
        if step == 1 and self.includes_first_step:
            return True
        if self.follows_budget:
            return position_after // self.interval > position_before // self.interval
        return step % self.interval == 0
