"""The passes of one regrouped step: which they are, what each weighs, and that all processes have as many."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch

from ..cutting.cut import Counts, Groups, capacity
from ..cutting.stack import Joining, Stack, stacks_of
from ..data.collation import MicroBatch
from ..data.plan import Planner, StepPlan
from .engines import Engine
from .join_check import JoinCheck, Sample
from .lots import Batches, Lot, PassPlan
from .weights import LossMean

# The `microbatch` estimator gets at least so many passes to compare, if the step has as many batches.
_MEASURED_PASSES = 8


class Setting(Protocol):
    """What lasts through the run."""

    planner: Planner
    engine: Engine
    check: JoinCheck
    joining: Joining

    def lot(self, batches: list[MicroBatch]) -> Lot: ...


@dataclass(frozen=True)
class _Option:
    """A stack, what its passes may hold, and what each of its batches shows that no check has seen."""

    stack: Stack
    limits: Counts
    unchecked: dict[int, set[str]]


@dataclass(frozen=True)
class _Entry:
    """A pass that may yet be cut finer."""

    plan: PassPlan
    stack: Stack | None = None
    group: Sequence[int] = ()

    @classmethod
    def of(cls, stack: Stack, group: Sequence[int]) -> "_Entry":
        return cls(PassPlan.of(stack, group), stack, group)

    def rank(self) -> int:
        """A stack's passes stay in their order, where its first batch was."""
        return self.plan.place if self.stack is None else next(iter(self.stack.layouts))

    def split(self, at: int) -> list["_Entry"]:
        assert self.stack is not None
        return [_Entry.of(self.stack, self.group[:at]), _Entry.of(self.stack, self.group[at:])]


class StepCut:
    """
    The passes of one step. A pass's `weight` is its share of what `mean` counts. Only batches that weigh the same for
    each unit of their loss are joined, so each sample keeps the weight that it has in its own batch.
    """

    def __init__(
        self, setting: Setting, plan: StepPlan, lot: Lot, lot_size: int, mean: LossMean, needs_random_passes: bool
    ) -> None:
        self.mean = mean
        self.lot_size = lot_size
        self.has_regrouped = False
        self.obstacle: str | None = None  # why the latest lot's batches stayed as they were
        self._setting = setting
        self._planner = setting.planner
        self._state = setting.planner.state
        self._plan = plan
        self._needs_random_passes = needs_random_passes
        self._first: tuple[Lot, list[_Option]] | None = lot, self._options(lot)
        self._plans: list[list[PassPlan]] = []  # of each lot so far

    def sample_to_check(self) -> Sample | None:
        """Only for a stack that would gain from another cut."""
        assert self._first is not None
        (lot, options), check = self._first, self._setting.check
        for option in options:
            is_due = check.is_renewal_due or any(option.unchecked.values())
            if not is_due or self._groups(option.stack, option.limits) is None:
                continue
            if sample := check.sample(lot, option.stack, option.limits, option.unchecked):
                return sample
        return None

    def _options(self, lot: Lot) -> list[_Option]:
        if not self._planner.vetoes.allow_regrouping:
            return []
        state, options = self._state, []
        layouts = {place: layout for place, layout in lot.layouts.items() if layout.kind not in state.refused_kinds}
        checked = (place for place, layout in layouts.items() if layout.kind in state.checked_traits)
        rates = {place: self._rate(lot.batches[place]) for place in checked}
        for stack in stacks_of(layouts, self._setting.joining, rates):
            limits = self._planner.memory.limits(stack.first.kind, stack.own_sizes)
            shuffles = self._needs_random_passes and self._planner.batching.follows_length
            stack = stack.for_limits(limits, shuffles)
            if len(stack.pieces) > 1 and not math.isnan(rates.get(next(iter(stack.layouts)), 0)):
                options.append(_Option(stack, limits, self._setting.check.unchecked_traits(stack)))
        return options

    def _rate(self, batch: MicroBatch) -> float:
        """The batch's weight, over what its loss is divided by."""
        own_mean = LossMean[self._state.loss_mean or LossMean.BATCH.name]
        if own_mean is self.mean:
            return 1.0
        return self.mean.count(batch) / (own_mean.divisor(batch) or math.nan)

    def _groups(self, stack: Stack, limits: Counts) -> Groups | None:
        if not self._needs_random_passes:
            return stack.cheapest_cut(limits)
        seed = self._plan.start.samples_seen if self._planner.batching.follows_length else None
        return stack.random_cut(limits, min(_MEASURED_PASSES, len(stack.layouts)), seed)

    def passes(self, batches: list[MicroBatch], is_last_lot: bool) -> tuple[list[PassPlan], Iterator[MicroBatch]]:
        """All processes call it together, and get as many."""
        lot, options = self._first or (lot := self._setting.lot(batches), self._options(lot))
        self._first = None
        entries = self._entries(lot, options)
        if is_last_lot and self._setting.engine.can_redo_together:
            self._end_on_known_size(entries)
        plans = self._as_many_as_other_processes(entries)
        self._plans.append(plans)
        if any(plan.is_joined for plan in plans):
            self.has_regrouped = True
        else:
            self.obstacle = self._obstacle(lot, options)
        return plans, (self._weighed(lot, plan) for plan in plans)

    def again(self, batches: Batches) -> Iterator[MicroBatch]:
        """The same passes, from batches that have been fetched anew."""
        for plans in self._plans:
            lot = self._setting.lot(batches.take(self.lot_size))
            yield from (self._weighed(lot, plan) for plan in plans)

    def _weighed(self, lot: Lot, plan: PassPlan) -> MicroBatch:
        micro_batch = lot.micro_batch(plan, self._setting.joining.padding)
        if not plan.is_joined or plan.is_filler:
            return replace(micro_batch, weight=self.mean.count(micro_batch))
        own_mean = LossMean[self._state.loss_mean or LossMean.BATCH.name]
        share = self._rate(lot.batches[plan.place]) * own_mean.divisor(micro_batch)
        return replace(micro_batch, inputs=own_mean.with_some_label(micro_batch.inputs), weight=share)

    def _entries(self, lot: Lot, options: Sequence[_Option]) -> list[_Entry]:
        """The feed's fillers are left out, since the other processes may now need fewer passes."""
        entries: list[_Entry] = []
        for option in options:
            if (stack := _checked_part(option)) is not None:
                entries += [_Entry.of(stack, group) for group in self._groups(stack, option.limits) or ()]
        regrouped = {place for entry in entries for place, _, _ in entry.plan.parts}
        whole = {place: PassPlan(((place, 0, batch.samples),)) for place, batch in enumerate(lot.batches)}
        for option in options:  # a shortage has to know their sizes
            for place, size in zip(option.stack.layouts, option.stack.own_sizes, strict=True):
                whole[place] = replace(whole[place], kind=option.stack.first.kind, size=size)
        entries += [_Entry(whole[place]) for place in whole.keys() - regrouped if lot.batches[place].samples]
        return sorted(entries, key=_Entry.rank) or [_Entry(whole[0])]

    def _end_on_known_size(self, entries: list[_Entry]) -> None:
        """Under DDP, any pass can be redone but the last, which synchronises."""
        # BatchNorm's running statistics need the batches in their order.
        candidates = entries[-1:] if self._setting.joining.keeps_batches else entries
        for entry in reversed(candidates):
            if self._known_tail(entry) == len(entry.group):
                entries.sort(key=lambda other: other is entry)
                return
        entries[-1:] = entries[-1].split(-self._known_tail(entries[-1]))

    def _known_tail(self, entry: _Entry) -> int:
        """How many of the pass's last pieces are together no larger than one of the user's batches."""
        if entry.stack is None:
            return 0
        limits = self._planner.memory.known_limits(entry.stack.first.kind, entry.stack.own_sizes)
        return capacity(entry.stack.pieces, entry.group[::-1], limits)

    def _as_many_as_other_processes(self, entries: list[_Entry]) -> list[PassPlan]:
        engine, count = self._setting.engine, len(entries)
        if engine.processes.count > 1:  # by the accelerator's collective, at which a process can report a shortage
            count = int(engine.trainer.accelerator.gather(torch.tensor([count], device=engine.processes.device)).max())
        while len(entries) < count:
            index = max(range(len(entries)), key=lambda index: len(entries[index].group))
            if len(entries[index].group) < 2:
                break
            entries[index : index + 1] = entries[index].split(len(entries[index].group) // 2)
        plans = [entry.plan for entry in entries]
        return plans + [replace(plans[-1], is_filler=True)] * (count - len(plans))

    def _obstacle(self, lot: Lot, options: Sequence[_Option]) -> str:
        refusals = (self._state.refused_kinds.get(layout.kind) for layout in lot.layouts.values())
        if reason := self._planner.vetoes.obstacle or next(filter(None, refusals), None):
            return reason
        if not lot.layouts:
            return "it is not certain which parts of a batch belong to which sample"
        if sum(batch.samples > 0 for batch in lot.batches) == 1:
            return "each process has only one batch in a step so far"
        if not options:
            return "they differ in their fields, their shapes or their weight"
        if any(self._groups(option.stack, option.limits) is not None for option in options):
            return self._setting.check.doubt or "no check has yet shown that other passes give the same gradient"
        if not self._setting.engine.can_redo:
            return "a larger pass could not be redone if it did not fit (`max_micro_batch_size` allows one)"
        return "larger passes would not fit in memory, or would be no faster on this device"


def _checked_part(option: _Option) -> Stack | None:
    places = [place for place, traits in option.unchecked.items() if not traits]
    if len(places) == len(option.unchecked):
        return option.stack
    return option.stack.only(places) if places and not option.stack.joining.keeps_batches else None
