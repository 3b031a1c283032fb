"""How a step's samples are cut into micro-batches and dealt to the processes."""

import random
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Literal, Protocol

from ..sizing.budget import Cursor, ceil_div
from ..sizing.strategies import Multiples, Strategy
from ..cutting.rules import Batching, CutRules, SingleBatchRules, VarianceSource, cut_rules

# A sorted step of texts is cut into this many micro-batches, where the device batch allows.
_SORTED_MICRO_BATCHES = 4
# Micro-batches that are fetched and sorted together. It bounds the samples in memory.
_SORTING_WINDOW = 16
# What a tested step of one micro-batch is split into for the `microbatch` estimator.
_MEASURED_MICRO_BATCHES = 4


@dataclass(frozen=True)
class StepPlan:
    """Micro-batch m goes to process m mod `processes`. All run as many passes, so that their collectives line up."""

    start: Cursor
    size: int  # how far the step moves the cursor
    micro_batch_sizes: tuple[int, ...]
    processes: int
    is_stock: bool = False  # cut and weighed as the stock Trainer does it
    has_whole_batches: bool = False  # each micro-batch is one of the user's own batches
    arrangement: Literal["given", "by_length", "shuffled"] = "given"
    filler_size: int = 2  # of the pass that a process runs where it is dealt nothing
    tested: bool = field(default=False, compare=False)

    @property
    def samples(self) -> int:
        return sum(self.micro_batch_sizes)

    @property
    def micro_batches(self) -> int:
        """Those that hold a sample, on all processes together."""
        return len(self.micro_batch_sizes) - self.micro_batch_sizes.count(0)

    @property
    def passes(self) -> int:
        return ceil_div(len(self.micro_batch_sizes), self.processes)

    @property
    def is_even(self) -> bool:
        """Whether the processes' micro-batches have the same size in every pass."""
        sizes = self.micro_batch_sizes
        return self.processes == 1 or (len(set(sizes)) == 1 and not len(sizes) % self.processes)

    def windows(self, rank: int) -> Iterator[list[Sequence[int]]]:
        """This process's micro-batches as positions in the step, in the lots that are fetched together."""
        positions: Sequence[int] = range(self.samples)
        if self.arrangement == "shuffled":
            positions = random.Random(self.start.samples_seen).sample(positions, len(positions))
        sizes = (*self.micro_batch_sizes, *[0] * (-len(self.micro_batch_sizes) % self.processes))
        own = list(pairwise(accumulate(sizes, initial=0)))[rank :: self.processes]
        width = _SORTING_WINDOW if self.arrangement == "by_length" else 1
        for first in range(0, len(own), width):
            yield [positions[start:stop] for start, stop in own[first : first + width]]


class Estimation(Protocol):
    """What planning needs to know of the estimator."""

    @property
    def cost(self) -> int: ...

    @property
    def single_batch_rules(self) -> SingleBatchRules: ...

    def measures_micro_batches(self, micro_batches: int) -> bool: ...


class Planner:
    """
    Owns the micro-batch limit. The base case is gradient accumulation over the user's own batches; `state.grouping`
    says whether there is evidence for more. A plan follows from the run's state alone, so one that was made ahead of
    time is stale if it differs from a fresh one.
    """

    def __init__(
        self,
        batching: Batching,
        strategy: Strategy,
        estimation: Estimation | None,
        has_batch_norm: bool,
        can_redo_together: bool,
    ) -> None:
        self.batching = batching
        self._strategy = strategy
        self.options = options = strategy.options
        self.budget = strategy.budget
        self.state = state = strategy.state
        self.pinning = options.pinning
        self.epoch_end = state.epoch_length  # less where the data set has shrunk
        self._estimation = estimation
        self._has_batch_norm = has_batch_norm
        # Under DDP, any pass can be redone but the last, which synchronises. That one keeps a size that has fitted.
        self.guards_merged_passes = can_redo_together and not self.pinning.keeps_passes
        setup = [batching.device_batch_size, batching.processes, options.max_micro_batch_size or 0]
        if state.micro_batch_limit_setup != setup:
            state.micro_batch_limit, state.micro_batch_limit_setup = options.max_micro_batch_size, setup
        if batching.processes > 1 and options.max_micro_batch_size is None and not self.guards_merged_passes:
            state.micro_batch_limit = None  # only what has been shown to fit, whatever an older checkpoint says

    @property
    def micro_batch_limit(self) -> int:
        return self.state.micro_batch_limit or self.batching.device_batch_size

    @micro_batch_limit.setter
    def micro_batch_limit(self, limit: int) -> None:
        self.state.micro_batch_limit = limit

    @property
    def largest_pass(self) -> int:
        return min(self.micro_batch_limit, max(self._strategy.highest_cap.size, self.state.batch_size))

    def reset_limit(self) -> None:
        """Back to passes of the device batch, or of the user's own lower limit."""
        device_batch = self.batching.device_batch_size
        self.state.micro_batch_limit = min(self.options.max_micro_batch_size or device_batch, device_batch)

    @property
    def follows_stock(self) -> bool:
        """Whether the run still draws its data, and its random numbers, as a stock run in one process does."""
        state, batching = self.state, self.batching
        return (
            not state.resized
            and batching.processes == 1
            and batching.device_batch_size == state.first_device_batch_size
            and batching.accumulation_steps == state.first_accumulation_steps
        )

    @property
    def rules(self) -> CutRules:
        return cut_rules(self.batching, self.pinning, self.state.grouping, self._has_batch_norm)

    @property
    def required_multiple(self) -> int:
        """What a step's size must be a multiple of."""
        batching, rules = self.batching, self.rules
        if not rules.could_split:
            return batching.device_batch_size * batching.processes
        return 1 if rules.takes_any_size else batching.device_batch_size

    @property
    def multiples(self) -> Multiples:
        batching, required = self.batching, self.required_multiple
        # The check of the loss may be still to come, and then allow any size.
        is_unchecked = self.state.grouping is None and self.state.grouping_checked_at is None
        return Multiples(
            of_size=required if self.pinning.exact_sizes else batching.device_batch_size * batching.processes,
            of_named_cap=1 if is_unchecked and batching.order == "trainer" and self.rules.could_split else required,
        )

    def at(self, cursor: Cursor) -> StepPlan | None:
        size = self.budget.step_size(cursor, self.state.batch_size, self.state.resized, self.epoch_end)
        if size and self.batching.order in ("trainer", "sampler") and self.ends_on_a_whole_batch(cursor, size):
            size = self._whole_batches_in(cursor, size)
        return self.cut(cursor, size) if size else None

    def after(self, plan: StepPlan) -> StepPlan | None:
        """The next step to prefetch."""
        cursor = self.budget.advance(plan.start, plan.size, self.ends_epoch_early(plan))
        if cursor.offset == 0 and (self.follows_stock or not self.pinning.steps_cross_epochs):
            return None  # callbacks may yet change the next epoch
        if not self.follows_stock or self.epoch_end is None:
            return self.at(cursor)
        # The stock loader reads on to the epoch's end, whatever the budget, which shows in its random draws.
        return self.at(cursor) or self.cut(cursor, min(self.state.first_batch_size, self.epoch_end - cursor.offset))

    def is_merged(self, plan: StepPlan) -> bool:
        return max(plan.micro_batch_sizes) > self.batching.device_batch_size and not plan.has_whole_batches

    def ends_epoch_early(self, plan: StepPlan) -> bool:
        return plan.start.offset + plan.size == self.epoch_end != self.state.epoch_length

    def ends_on_a_whole_batch(self, cursor: Cursor, size: int) -> bool:
        ends_on_named_sample = cursor.samples_seen + size == self.options.max_samples and not self.batching.drop_last
        return self.state.resized and not self.rules.takes_any_size and not ends_on_named_sample

    def _whole_batches_in(self, cursor: Cursor, size: int) -> int:
        is_last = cursor.samples_seen + size == self.budget.samples
        ends = list(accumulate(self._own_batches(cursor, size + self.batching.device_batch_size)))
        finished = next(end for end in ends if end >= size)
        if is_last and finished <= self.state.batch_size:
            return finished
        return max((end for end in ends if end <= size), default=finished)

    def _own_batches(self, cursor: Cursor, size: int) -> Iterator[int]:
        """The sizes of the stock run's batches, or of the parts of them that lie within the step."""
        offset, length, device_batch = cursor.offset, self.state.epoch_length, self.batching.device_batch_size
        while size:
            count = min(device_batch - offset % device_batch, size, length - offset if length else size)
            yield count
            offset, size = (offset + count) % length if length else offset + count, size - count

    def cut(
        self, cursor: Cursor, size: int, batches: Sequence[int] | None = None, breaks: Collection[int] = ()
    ) -> StepPlan:
        """
        `batches` are the sizes of the user's own batches in the step, where only the feed knows them. Those at the
        indices `breaks` are never merged with the one before.
        """
        state, batching, limit = self.state, self.batching, self.micro_batch_limit
        if not state.resized:
            limit = min(limit, batching.device_batch_size)
        is_stock = self.follows_stock and limit == batching.device_batch_size
        rules = self.rules
        sorts = rules.may_regroup and state.resized and bool(state.lengths_vary)
        own = tuple(self._own_batches(cursor, size) if batches is None else batches)
        sizes = own
        tail = (batching.device_batch_size,) * batching.processes if self.guards_merged_passes else ()
        if tail and size <= 2 * sum(tail):
            limit = min(limit, batching.device_batch_size)
        tail = tail if limit > batching.device_batch_size else ()
        if rules.may_regroup and not is_stock:
            sizes = self._followed_by(tail, self._regrouped(size - sum(tail), limit, sorts))
        elif rules.may_merge and limit > batching.device_batch_size:
            head = own[: len(own) - len(tail)]
            joined = self._joined(head, limit, breaks)
            sizes = own if joined == head else self._followed_by(own[len(head) :], joined)
        elif limit < batching.device_batch_size and batching.order != "batch_sampler":
            sizes = tuple(part for batch in own for part in _evenly(batch, ceil_div(batch, limit)))
        has_parts = rules.takes_any_size and (rules.has_evidence or set(own) != {batching.device_batch_size})
        is_whole = sizes is own and (is_stock or not has_parts)
        plan = StepPlan(
            cursor,
            size,
            sizes,
            batching.processes,
            is_stock,
            is_whole,
            "by_length" if sorts and len(sizes) > batching.processes else "given",
            min(2, sum(sizes)) if rules.allows_small_filler else sizes[0],
        )
        return self._with_test(plan)

    def _followed_by(self, tail: tuple[int, ...], sizes: tuple[int, ...]) -> tuple[int, ...]:
        """`tail` is the last pass of each process."""
        return (*sizes, *[0] * (-len(sizes) % self.batching.processes), *tail) if tail else sizes

    def _joined(self, batches: Sequence[int], limit: int, breaks: Collection[int]) -> tuple[int, ...]:
        """Neighbouring batches, joined into passes of about equal size."""
        processes, per_pass = self.batching.processes, limit // self.batching.device_batch_size
        passes = max(ceil_div(ceil_div(len(batches), processes), per_pass), 1) * processes
        bounds = sorted({0, *breaks, *accumulate(_evenly(len(batches), passes))})
        return tuple(sum(batches[start:stop]) for start, stop in pairwise(bounds) if stop <= len(batches))

    def _regrouped(self, size: int, limit: int, sorts: bool) -> tuple[int, ...]:
        device_batch, processes = self.batching.device_batch_size, self.batching.processes
        if sorts and self.options.max_micro_batch_size is None:
            limit = min(limit, max(device_batch, ceil_div(ceil_div(size, processes), _SORTED_MICRO_BATCHES)))
        granule = self._granule(size, limit)
        passes = ceil_div(ceil_div(size // granule, processes), limit // granule)
        # BatchNorm fails on one sample, so a process goes without samples rather than take one.
        smallest = 2 if self._has_batch_norm and processes > 1 and limit > 2 else 1
        count = min(max(size // max(granule, smallest), 1), passes * processes)
        return tuple(granule * part for part in _evenly(size // granule, count))

    def _granule(self, size: int, limit: int) -> int:
        """Micro-batches are multiples of the device batch where they can be, which also suits a GPU's kernels."""
        device_batch = self.batching.device_batch_size
        is_exact = self.pinning.exact_sizes and not self.batching.drop_last
        return 1 if is_exact or size % device_batch or limit < device_batch else device_batch

    def _with_test(self, plan: StepPlan) -> StepPlan:
        estimation = self._estimation
        end = self.budget.advance(plan.start, plan.size)
        if estimation is None or not self._strategy.should_measure(plan.start, end, estimation.cost, self.multiples):
            return plan
        plan = replace(plan, tested=True)
        if not estimation.measures_micro_batches(plan.micro_batches):
            return plan
        source = estimation.single_batch_rules.source(plan.is_stock, self.rules.may_split)
        return self.with_random_micro_batches(plan) if source is VarianceSource.SPLIT_STEP else plan

    def second_batch_source(self, plan: StepPlan) -> VarianceSource | None:
        """For a step that is one micro-batch, under an estimator that needs two. None for any other."""
        if self._estimation is None or plan.micro_batches != 1 or not self._estimation.measures_micro_batches(1):
            return None
        return self._estimation.single_batch_rules.source(plan.is_stock, self.rules.may_split)

    def with_random_micro_batches(self, plan: StepPlan) -> StepPlan:
        """As far as the step may be cut, make it what the `microbatch` estimator needs: two or more random draws."""
        sizes, granule = plan.micro_batch_sizes, self._granule(plan.samples, self.batching.device_batch_size)
        if plan.micro_batches == 1 and plan.samples > granule > 1 and not plan.has_whole_batches:
            count = min(_MEASURED_MICRO_BATCHES, plan.samples // granule)
            sizes = tuple(granule * part for part in _evenly(plan.samples // granule, count))
        elif plan.micro_batches == 1 and plan.samples > 1 and self.rules.may_split:
            # Two samples to a micro-batch where possible, which is the least that BatchNorm takes.
            count = max(min(_MEASURED_MICRO_BATCHES, plan.samples // 2), min(max(plan.processes, 2), plan.samples))
            sizes = _evenly(plan.samples, count)
        shuffles = self.batching.follows_length and self.rules.may_regroup
        if sizes is plan.micro_batch_sizes and not shuffles:
            return replace(plan, arrangement="given")
        arrangement: Literal["given", "shuffled"] = "shuffled" if shuffles else "given"
        return replace(plan, micro_batch_sizes=sizes, is_stock=False, has_whole_batches=False, arrangement=arrangement)


def _evenly(size: int, count: int) -> tuple[int, ...]:
    smaller, larger = divmod(size, count)
    return (smaller + 1,) * larger + (smaller,) * (count - larger)
