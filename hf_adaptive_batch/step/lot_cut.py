"""For one lot of a step: the cut that would be fastest, and the one that the evidence covers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..checks.evidence import Evidence
from ..checks.means import LossMean
from ..cutting.cut import Counts
from ..cutting.stack import Joining, Stack, StackCut, stacks_of
from ..data.collation import MicroBatch
from ..data.lots import Lot
from ..data.plan import Planner, StepPlan

# The `microbatch` estimator gets at least so many passes to compare, if the step has as many batches.
_MEASURED_PASSES = 8


@dataclass(frozen=True)
class Option:
    """For batches that could be joined with each other. A cut of None leaves them as they are."""

    stack: Stack
    limits: Counts
    wanted: StackCut | None
    covered: StackCut | None


@dataclass(frozen=True)
class LotCut:
    lot: Lot
    options: Sequence[Option]


@dataclass(frozen=True)
class LotCutter:
    """For one step, whose batches are weighed by `mean`."""

    planner: Planner
    evidence: Evidence
    joining: Joining
    plan: StepPlan
    mean: LossMean
    needs_random_passes: bool
    can_redo: bool

    @property
    def own_mean(self) -> LossMean:
        return self.evidence.mean

    def lot(self, batches: list[MicroBatch]) -> Lot:
        return Lot(batches, self.joining.is_encoder_decoder)

    def rate(self, batch: MicroBatch) -> float:
        """The batch's weight, over what its loss is divided by."""
        if self.own_mean is self.mean:
            return 1.0
        return self.mean.count(batch) / (self.own_mean.divisor(batch) or math.nan)

    def cut(self, lot: Lot) -> LotCut:
        state, memory = self.planner.state, self.planner.memory
        if not self.planner.vetoes.allow_regrouping:
            return LotCut(lot, [])
        layouts = {place: layout for place, layout in lot.layouts.items() if layout.kind not in state.refused_kinds}
        known = self.evidence.joined_kinds if self.own_mean is not self.mean else []
        rates = {place: self.rate(lot.batches[place]) for place, layout in layouts.items() if layout.kind in known}
        shuffles = self.needs_random_passes and self.planner.batching.follows_length
        is_divided = len(layouts) < len(lot.layouts) or len(set(rates.values())) > 1
        options = []
        for stack in stacks_of(layouts, self.joining, rates) if is_divided else lot.stacks(self.joining):
            kind = stack.first.kind
            limits = memory.limits(kind, stack.own_sizes)
            widest = memory.widest(kind, stack.own_sizes) if stack.has_lengths else None
            stack = stack.for_limits(limits, shuffles, widest)
            if len(stack.pieces) > 1 and not math.isnan(rates.get(next(iter(stack.layouts)), 0)):
                wanted, coverage = self._cut_stack(stack, limits), self.evidence.coverage(kind)
                covered = wanted and coverage.nearest(wanted, limits, self._cut_stack, self.evidence.is_sum)
                options.append(Option(stack, limits, wanted, covered))
        return LotCut(lot, options)

    def _cut_stack(self, stack: Stack, limits: Counts) -> StackCut | None:
        if not self.needs_random_passes:
            return stack.cheapest_cut(limits)
        seed = self.plan.start.samples_seen if self.planner.batching.follows_length else None
        return stack.random_cut(limits, min(_MEASURED_PASSES, len(stack.layouts)), seed)

    def obstacle(self, cut: LotCut) -> str:
        """Why the lot's batches stay as they are."""
        lot = cut.lot
        refusals = (self.planner.state.refused_kinds.get(layout.kind) for layout in lot.layouts.values())
        if reason := self.planner.vetoes.obstacle or next(filter(None, refusals), None):
            return reason
        if not lot.layouts:
            return "it is not certain which parts of a batch belong to which sample"
        if sum(batch.samples > 0 for batch in lot.batches) == 1:
            return "each process has only one batch in a step so far"
        if not cut.options:
            return "they differ in their fields, their shapes or their weight"
        if any(option.wanted for option in cut.options):
            return self.evidence.doubt or "no check has yet shown that other passes give the same gradient"
        if not self.can_redo:
            return "a larger pass could not be redone if it did not fit (`max_micro_batch_size` allows one)"
        return "larger passes would not fit in memory, or would be no faster on this device"
