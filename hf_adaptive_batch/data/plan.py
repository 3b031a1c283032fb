"""Which samples a step reads, in which batches, and how those are dealt to the processes."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import Literal, Protocol

from ..cutting.budget import MemoryBudget
from ..cutting.by_count import CutByCount, evenly
from ..cutting.rules import Batching, CutRules, SingleBatchRules, VarianceSource, cut_rules
from ..cutting.vetoes import Vetoes
from ..sizing.budget import Cursor, ceil_div
from ..sizing.strategies import Multiples, Strategy

# Micro-batches that are fetched at once. It bounds the samples in memory.
_MOST_FETCHED_BATCHES = 16
# Small batches are fetched several at once, up to about so many samples, since each fetch has a cost of its own.
_FETCHED_SAMPLES = 64
# What a tested step of one micro-batch is split into for the `microbatch` estimator.
_MEASURED_MICRO_BATCHES = 4


class Mode(Enum):
    STOCK = auto()  # the user's own batches, drawn and weighed as the stock Trainer does it
    WHOLE = auto()  # the user's own batches, as many as the step's size takes
    COUNTED = auto()  # the collator gets other numbers of samples than in the stock run


@dataclass(frozen=True)
class StepPlan:
    """Micro-batch m goes to process m mod `processes`. All get as many, so that their collectives line up."""

    start: Cursor
    size: int  # how far the step moves the cursor
    micro_batch_sizes: tuple[int, ...]
    processes: int
    mode: Mode = Mode.COUNTED
    arrangement: Literal["given", "by_length", "shuffled"] = "given"
    filler_size: int = 2  # of the pass that a process runs where it is dealt nothing
    batches_per_fetch: int = 1
    regroups: bool = False  # the collated batches may be made into other passes
    tested: bool = False

    def fetches_as(self, other: "StepPlan") -> bool:
        """Whether the two read and collate the same, whatever then becomes of the batches."""
        return self is other or vars(self) == vars(other) | {"regroups": self.regroups, "tested": self.tested}

    @property
    def is_stock(self) -> bool:
        return self.mode is Mode.STOCK

    @property
    def has_whole_batches(self) -> bool:
        return self.mode is not Mode.COUNTED

    @property
    def samples(self) -> int:
        return sum(self.micro_batch_sizes)

    @property
    def micro_batches(self) -> int:
        """Those that hold a sample, on all processes together."""
        return len(self.micro_batch_sizes) - self.micro_batch_sizes.count(0)

    @property
    def passes(self) -> int:
        """Of each process, unless the step is regrouped."""
        return ceil_div(len(self.micro_batch_sizes), self.processes)

    @property
    def is_even(self) -> bool:
        """Whether the processes' micro-batches have the same size in every pass."""
        sizes = self.micro_batch_sizes
        is_dealt_evenly = len(set(sizes)) == 1 and not len(sizes) % self.processes
        return self.processes == 1 or (is_dealt_evenly and not self.regroups)

    @property
    def _fetch_width(self) -> int:
        return _MOST_FETCHED_BATCHES if self.arrangement == "by_length" else self.batches_per_fetch

    @property
    def fetch_count(self) -> int:
        return ceil_div(self.passes, self._fetch_width)

    def fetches(self, rank: int) -> Iterator[list[Sequence[int]]]:
        """This process's micro-batches as positions in the step. Those in one list are fetched together."""
        positions: Sequence[int] = range(self.samples)
        if self.arrangement == "shuffled":
            positions = random.Random(self.start.samples_seen).sample(positions, len(positions))
        sizes = (*self.micro_batch_sizes, *[0] * (-len(self.micro_batch_sizes) % self.processes))
        own = list(pairwise(accumulate(sizes, initial=0)))[rank :: self.processes]
        width = self._fetch_width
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
    The base case is gradient accumulation over the user's own batches. A plan follows from the run's state and its
    vetoes alone, so one that was made ahead of time is stale if it differs from a fresh one.
    """

    def __init__(
        self, batching: Batching, strategy: Strategy, estimation: Estimation | None, has_batch_norm: bool
    ) -> None:
        self.batching = batching
        self._strategy = strategy
        self.options = options = strategy.options
        self.budget = strategy.budget
        self.state = state = strategy.state
        self.pinning = options.pinning
        self.epoch_end = state.epoch_length  # less where the data set has shrunk
        self._estimation = estimation
        self.has_batch_norm = has_batch_norm
        self._by_count = CutByCount(batching, options, has_batch_norm)
        self.memory = MemoryBudget(state, options, batching)
        self.vetoes = Vetoes(state, options, batching, has_batch_norm)
        # Every step asks for these several times, and they change only with a check's outcome.
        self._rules_for = cache(partial(cut_rules, batching, self.pinning, has_batch_norm=has_batch_norm))
        self._multiples: dict[tuple[str | None, bool], Multiples] = {}

    @property
    def largest_pass(self) -> int:
        return min(self.memory.samples_per_pass, max(self._strategy.highest_cap.size, self.state.batch_size))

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
        return self._rules_for(self.vetoes.grouping)

    @property
    def required_multiple(self) -> int:
        """What a step's size must be a multiple of."""
        batching, rules = self.batching, self.rules
        if not rules.could_split:
            return batching.device_batch_size * batching.processes
        return 1 if rules.takes_any_size else batching.device_batch_size

    @property
    def multiples(self) -> Multiples:
        if (key := (self.vetoes.grouping, self.state.grouping_checked_at is None)) not in self._multiples:
            self._multiples[key] = self._find_multiples()
        return self._multiples[key]

    def _find_multiples(self) -> Multiples:
        batching, required = self.batching, self.required_multiple
        # The check of the loss may be still to come, and then allow any size.
        is_unchecked = self.vetoes.grouping is None and self.state.grouping_checked_at is None
        may_take_any_size = is_unchecked and batching.order == "trainer" and self.rules.could_split
        return Multiples(
            of_size=required if self.pinning.exact_sizes else batching.device_batch_size * batching.processes,
            of_named_cap=1 if may_take_any_size else required,
        )

    def at(self, cursor: Cursor) -> StepPlan | None:
        size = self.budget.step_size(cursor, self.state.batch_size, self.state.resized, self.epoch_end)
        if size and self.batching.order in ("trainer", "sampler") and self.ends_on_a_whole_batch(cursor, size):
            size = self._whole_batches_in(cursor, size)
        return self.cut(cursor, size) if size else None

    def own_passes(self, plan: StepPlan) -> int:
        """Those that each process would make over the user's own batches."""
        per_pass = self.batching.device_batch_size * self.batching.processes
        return plan.passes if plan.has_whole_batches else ceil_div(plan.samples, per_pass)

    def after(self, plan: StepPlan) -> StepPlan | None:
        """The next step to prefetch."""
        cursor = self.budget.advance(plan.start, plan.size, self.ends_epoch_early(plan))
        if cursor.offset == 0 and (self.follows_stock or not self.pinning.is_pinned):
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
        device_batch = self.batching.device_batch_size
        # An epoch's last steps are shortened, which need not split a batch unless the size itself does.
        is_aligned = not (self.pinning.is_pinned or self.state.batch_size % device_batch)
        takes_parts = self.rules.takes_any_size and not (is_aligned and cursor.offset % device_batch == 0)
        return self.state.resized and not takes_parts and not ends_on_named_sample

    def _whole_batches_in(self, cursor: Cursor, size: int) -> int:
        is_last = cursor.samples_seen + size == self.budget.samples
        ends = list(accumulate(self._own_batches(cursor, size + self.batching.device_batch_size)))
        finished = next(end for end in ends if end >= size)
        if is_last and finished <= self.state.batch_size:
            return finished
        return max((end for end in ends if end <= size), default=finished)

    def _own_batches(self, cursor: Cursor, size: int) -> Iterator[int]:
        """The sizes of the stock run's batches, or of the parts of them that lie within the step."""
        offset, length, device_batch = cursor.offset, self.epoch_end, self.batching.device_batch_size
        while size:
            count = min(device_batch - offset % device_batch, size, length - offset if length else size)
            yield count
            offset, size = (offset + count) % length if length else offset + count, size - count

    def cut(self, cursor: Cursor, size: int, batches: Sequence[int] | None = None) -> StepPlan:
        """`batches` are the sizes of the user's own batches in the step, where only the feed knows them."""
        state, batching, rules = self.state, self.batching, self.rules
        device_batch, limit = batching.device_batch_size, self.memory.samples_per_pass
        if not state.resized:
            limit = min(limit, device_batch)
        is_stock = self.follows_stock and limit == device_batch
        sorts = rules.may_merge and state.resized and bool(state.lengths_vary)
        own = tuple(self._own_batches(cursor, size) if batches is None else batches)
        sizes = own
        if rules.may_merge and not is_stock:
            sizes = self._by_count.sizes(size, limit, sorts)
        elif limit < device_batch and batching.order != "batch_sampler":
            sizes = tuple(part for batch in own for part in evenly(batch, ceil_div(batch, limit)))
        # A summed loss can grow with the batch only if the step is weighed by count.
        is_counted = rules.has_evidence and self.pinning.is_pinned
        is_counted |= set(own) != {device_batch} and not self.ends_on_a_whole_batch(cursor, size)
        is_whole = sizes is own and not (rules.takes_any_size and is_counted)
        fetches_several = state.resized and not self.pinning.keeps_passes
        plan = StepPlan(
            cursor,
            size,
            sizes,
            batching.processes,
            Mode.STOCK if is_stock else Mode.WHOLE if is_whole else Mode.COUNTED,
            "by_length" if sorts and len(sizes) > batching.processes else "given",
            filler_size=min(2, sum(sizes)) if rules.allows_small_filler else sizes[0],
            batches_per_fetch=self._batches_per_fetch if fetches_several else 1,
            regroups=self.vetoes.allow_regrouping,
        )
        return self._with_test(plan)

    @property
    def _batches_per_fetch(self) -> int:
        return min(max(_FETCHED_SAMPLES // self.batching.device_batch_size, 1), _MOST_FETCHED_BATCHES)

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
        sizes, granule = plan.micro_batch_sizes, self._by_count.granule(plan.samples, self.batching.device_batch_size)
        if plan.micro_batches == 1 and plan.samples > granule > 1 and not plan.has_whole_batches:
            count = min(_MEASURED_MICRO_BATCHES, plan.samples // granule)
            sizes = tuple(granule * part for part in evenly(plan.samples // granule, count))
        elif plan.micro_batches == 1 and plan.samples > 1 and self.rules.may_split:
            # Two samples to a micro-batch where possible, which is the least that BatchNorm takes.
            count = max(min(_MEASURED_MICRO_BATCHES, plan.samples // 2), min(max(plan.processes, 2), plan.samples))
            sizes = evenly(plan.samples, count)
        shuffles = self.batching.follows_length and self.rules.may_merge
        if sizes is plan.micro_batch_sizes and not shuffles:
            return replace(plan, arrangement="given")
        arrangement: Literal["given", "shuffled"] = "shuffled" if shuffles else "given"
        return replace(plan, micro_batch_sizes=sizes, mode=Mode.COUNTED, arrangement=arrangement)
