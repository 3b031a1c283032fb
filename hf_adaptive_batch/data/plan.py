"""How a step's samples are cut into micro-batches and shared between processes."""

import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from ..sizing.budget import Cursor, ceil_div
from ..sizing.policy import BatchPolicy

# A grown step of texts is cut into this many groups by length, where the device batch allows.
LENGTH_GROUPS = 4
# Micro-batches that are fetched and sorted together. It bounds the samples in memory.
SORTING_WINDOW = 16
# Micro-batches that the `microbatch` estimator makes of a step that has only one.
ESTIMATOR_GROUPS = 4


@dataclass(frozen=True)
class StepPlan:
    start: Cursor
    size: int
    rounds: int  # micro-batches on each process; the same on all, so that their collectives line up
    processes: int
    tested: bool = False
    stock_micro_batch_size: int | None = None  # set where the step is cut and weighed as the stock Trainer does it
    arrangement: Literal["given", "by_length", "shuffled"] = "given"
    smallest_group: int = 1  # a process goes without samples rather than take fewer

    @property
    def is_stock(self) -> bool:
        return self.stock_micro_batch_size is not None

    @property
    def groups(self) -> int:
        """Micro-batches that hold a sample, on all processes together."""
        return min(max(self.size // self.smallest_group, 1), self.rounds * self.processes)

    @property
    def is_even(self) -> bool:
        """Whether the processes' micro-batches have the same size in every round."""
        return self.processes == 1 or (self.groups == self.rounds * self.processes and not self.size % self.groups)

    def windows(self, rank: int) -> Iterator[list[Sequence[int]]]:
        """This process's micro-batches as positions in the step, in the groups that are fetched together."""
        positions: Sequence[int] = range(self.size)
        if self.arrangement == "shuffled":
            positions = random.Random(self.start.samples_seen).sample(positions, self.size)
        width = SORTING_WINDOW if self.arrangement == "by_length" else 1
        for first in range(0, self.rounds, width):
            cuts = (turn * self.processes + rank for turn in range(first, min(first + width, self.rounds)))
            yield [positions[self._boundary(cut) : self._boundary(cut + 1)] for cut in cuts]

    def _boundary(self, cut: int) -> int:
        if self.stock_micro_batch_size is not None:
            return cut * self.stock_micro_batch_size
        size, larger = divmod(self.size, self.groups)
        return min(cut * size + min(cut, larger), self.size)


@dataclass
class Planner:
    """Plans from the run's current state, so a plan made ahead of time is stale if it differs from a fresh one."""

    policy: BatchPolicy
    processes: int
    device_batch_size: int
    accumulation_steps: int
    order_follows_length: bool
    has_batch_norm: bool
    # Whether a tested step with this many micro-batches is measured from their gradients.
    measures_micro_batches: Callable[[int], bool]

    def at(self, cursor: Cursor) -> StepPlan | None:
        state = self.policy.state
        size = self.policy.budget.step_size(cursor, state.batch_size, state.resized)
        return self.cut(cursor, size) if size else None

    def after(self, plan: StepPlan) -> StepPlan | None:
        """The next step to prefetch."""
        budget = self.policy.budget
        cursor = budget.advance(plan.start, plan.size)
        if not self.follows_stock or budget.epoch_length is None:
            return self.at(cursor)
        # The stock loader reads on to the epoch's end, whatever the budget, and no further. Both show in its draws.
        if cursor.offset == 0:
            return None
        return self.at(cursor) or self.cut(cursor, min(budget.first_batch_size, budget.epoch_length - cursor.offset))

    @property
    def follows_stock(self) -> bool:
        """Whether the run still draws its data, and its random numbers, as a stock run in one process does."""
        state = self.policy.state
        return (
            not state.resized
            and self.processes == 1
            and self.device_batch_size == state.first_device_batch_size
            and self.accumulation_steps == state.first_accumulation_steps
        )

    @property
    def micro_batch_limit(self) -> int:
        return self.policy.state.micro_batch_limit or self.device_batch_size

    def cut(self, cursor: Cursor, size: int) -> StepPlan:
        state, options = self.policy.state, self.policy.options
        share, limit = ceil_div(size, self.processes), self.micro_batch_limit
        groups_by_length = state.resized and bool(state.lengths_vary)
        if not state.resized:
            limit = min(limit, self.device_batch_size)
        elif groups_by_length and options.max_micro_batch_size is None:
            limit = min(limit, max(self.device_batch_size, ceil_div(share, LENGTH_GROUPS)))
        plan = StepPlan(
            cursor,
            size,
            rounds=ceil_div(share, limit),
            processes=self.processes,
            tested=self.policy.tests(cursor, self.policy.budget.advance(cursor, size)),
            stock_micro_batch_size=limit if self.follows_stock and limit == self.device_batch_size else None,
            smallest_group=2 if self.has_batch_norm and self.processes > 1 and limit > 2 else 1,
        )
        if plan.tested and self.measures_micro_batches(plan.groups):
            # A monitored run stays the stock run. Its test makes the groups in a pass of its own, if it must.
            return plan if plan.is_stock and options.monitor_only else self.with_random_groups(plan)
        return replace(plan, arrangement="by_length") if groups_by_length and plan.rounds > 1 else plan

    def with_random_groups(self, plan: StepPlan) -> StepPlan:
        """Make the micro-batches what the `microbatch` estimator needs: two or more random draws."""
        if plan.groups == 1:
            plan = replace(plan, smallest_group=1)
        if plan.groups == 1 and plan.size > 1:
            # Two samples to a group where possible, which is the least that BatchNorm takes.
            plan = replace(plan, rounds=min(ESTIMATOR_GROUPS, max(plan.size // 2, 2)), stock_micro_batch_size=None)
        if self.order_follows_length:
            plan = replace(plan, arrangement="shuffled", stock_micro_batch_size=None)
        return plan
