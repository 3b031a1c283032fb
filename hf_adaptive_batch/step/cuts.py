"""The passes of one step: the micro-batches as the feed gives them, or joined ones."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch

from ..cutting.budget import MemoryBudget
from ..cutting.cut import capacity
from ..cutting.stack import PassPlan, Stack
from ..data.collation import MicroBatch
from ..data.lots import Batches, Lot
from ..utils.engines import Engine
from .lot_cut import LotCut, LotCutter


class Pass(NamedTuple):
    micro_batch: MicroBatch
    share: float | None = None  # of what the step's mean is over, where that is not the micro-batch's own count
    plan: PassPlan | None = None  # in a step that may be regrouped


class Cut(Protocol):
    has_joined: bool
    obstacle: str | None  # why the latest batches stayed as they were, if they could have been regrouped

    def count_remaining(self) -> int:
        """Until a regrouped step's last lot, it is only known that there are several. All processes ask together."""

    def take(self) -> Pass: ...

    @property
    def has_more(self) -> bool: ...

    def again(self, batches: Batches) -> Iterator[MicroBatch]:
        """The same passes, from batches that have been fetched anew."""


class AsFetched:
    """One pass for each micro-batch: the user's whole batches, or those that a pinned run has cut by count."""

    has_joined = False
    obstacle: str | None = None

    def __init__(self, batches: Batches, count: int) -> None:
        self._batches = batches
        self._count = count
        self._remaining = count

    def count_remaining(self) -> int:
        return self._remaining

    @property
    def has_more(self) -> bool:
        return self._remaining > 0

    def take(self) -> Pass:
        self._remaining -= 1
        return Pass(self._batches.take(1)[0])

    def again(self, batches: Batches) -> Iterator[MicroBatch]:
        return (batches.take(1)[0] for _ in range(self._count))


@dataclass(frozen=True)
class _Entry:
    """A pass that may yet be cut finer."""

    plan: PassPlan
    stack: Stack | None = None
    group: Sequence[int] = ()

    def rank(self) -> int:
        """A stack's passes stay in their order, where its first batch was."""
        return self.plan.place if self.stack is None else next(iter(self.stack.layouts))

    def split(self, at: int) -> list["_Entry"]:
        assert self.stack is not None
        return [_Entry(self.stack.plan(group), self.stack, group) for group in (self.group[:at], self.group[at:])]


class Regrouped:
    """Joined passes, planned one lot at a time. Every process gets as many."""

    def __init__(
        self,
        batches: Batches,
        count: int,
        first: LotCut,
        cutter: LotCutter,
        engine: Engine,
        memory: MemoryBudget,
    ) -> None:
        """`first` is the cut of the first lot of the step's `count` batches."""
        self.has_joined = False
        self.obstacle: str | None = None
        self._batches = batches
        self._untaken = count
        self._first: LotCut | None = first
        self._lot_size = len(first.lot.batches)
        self._cutter = cutter
        self._engine = engine
        self._memory = memory
        self._lot: Lot | None = None
        self._waiting: deque[PassPlan] = deque()  # of the current lot
        self._plans: list[list[PassPlan]] = []  # of each lot so far

    def count_remaining(self) -> int:
        self._plan_next_lot()
        return len(self._waiting) + self._untaken

    @property
    def has_more(self) -> bool:
        return bool(self._waiting or self._untaken)

    def take(self) -> Pass:
        self._plan_next_lot()
        assert self._lot is not None
        return self._made(self._lot, self._waiting.popleft())

    def again(self, batches: Batches) -> Iterator[MicroBatch]:
        for plans in self._plans:
            lot = self._cutter.lot(batches.take(self._lot_size))
            yield from (self._made(lot, plan).micro_batch for plan in plans)

    def _plan_next_lot(self) -> None:
        if self._waiting or not self._untaken:
            return
        self._lot = None  # lets go of the lot before
        batches = self._batches.take(min(self._lot_size, self._untaken))
        self._untaken -= len(batches)
        cut, self._first = self._first or self._cutter.cut(self._cutter.lot(batches)), None
        entries = _entries(cut)
        if not self._untaken and self._engine.can_redo_together:
            self._end_on_known_size(entries)
        plans = self._as_many_as_other_processes(entries)
        self._lot = cut.lot
        self._waiting.extend(plans)
        self._plans.append(plans)
        if any(plan.is_joined for plan in plans):
            self.has_joined = True
        else:
            self.obstacle = self._cutter.obstacle(cut)

    def _made(self, lot: Lot, plan: PassPlan) -> Pass:
        """Only batches that weigh the same for each unit of their loss are joined, so each sample keeps its weight."""
        micro_batch = lot.micro_batch(plan, self._cutter.joining.padding)
        if not plan.is_joined or plan.is_filler:
            return Pass(micro_batch, None, plan)
        own_mean = self._cutter.own_mean
        share = self._cutter.rate(lot.batches[plan.place]) * own_mean.divisor(micro_batch)
        return Pass(replace(micro_batch, inputs=own_mean.with_some_label(micro_batch.inputs)), share, plan)

    def _end_on_known_size(self, entries: list[_Entry]) -> None:
        """Under DDP, any pass can be redone but the last, which synchronises."""
        # BatchNorm's running statistics need the batches in their order.
        candidates = entries[-1:] if self._cutter.joining.keeps_batches else entries
        for entry in reversed(candidates):
            if self._known_tail(entry) == len(entry.group):
                entries.sort(key=lambda other: other is entry)
                return
        entries[-1:] = entries[-1].split(-self._known_tail(entries[-1]))

    def _known_tail(self, entry: _Entry) -> int:
        """How many of the pass's last pieces are together no larger than one of the user's batches."""
        if entry.stack is None:
            return 0
        limits = self._memory.known_limits(entry.stack.first.kind, entry.stack.own_sizes)
        return capacity(entry.stack.pieces, entry.group[::-1], limits)

    def _as_many_as_other_processes(self, entries: list[_Entry]) -> list[PassPlan]:
        engine, count = self._engine, len(entries)
        if engine.processes.count > 1:  # by the accelerator's collective, at which a process can report a failure
            count = int(engine.trainer.accelerator.gather(torch.tensor([count], device=engine.processes.device)).max())
        while len(entries) < count:
            index = max(range(len(entries)), key=lambda index: len(entries[index].group))
            if len(entries[index].group) < 2:
                break
            entries[index : index + 1] = entries[index].split(len(entries[index].group) // 2)
        plans = [entry.plan for entry in entries]
        return plans + [replace(plans[-1], is_filler=True)] * (count - len(plans))


def _entries(cut: LotCut) -> list[_Entry]:
    """The feed's fillers are left out, since the other processes may now need fewer passes."""
    entries, whole = [], {place: PassPlan(((place, 0, own.samples),)) for place, own in enumerate(cut.lot.batches)}
    first = _Entry(whole[0])
    for option in cut.options:
        covered = option.covered.stack.layouts if option.covered else {}
        for place in option.stack.layouts:
            if place in covered:
                del whole[place]
            else:  # a shortage has to know its size
                whole[place] = option.stack.whole(place)
        if own := option.covered:
            entries += [_Entry(plan, own.stack, group) for plan, group in zip(own.plans, own.groups, strict=True)]
    entries += [_Entry(plan) for place, plan in whole.items() if cut.lot.batches[place].samples]
    return sorted(entries, key=_Entry.rank) or [first]
