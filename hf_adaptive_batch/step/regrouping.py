"""Collate first, then cut: what a run learns from its batches before it makes other passes of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..cutting.cut import Counts
from ..cutting.padding import Padding
from ..cutting.stack import Stack, lengths_vary, stacks_of
from ..data.collation import MicroBatch
from ..data.plan import Planner, StepPlan
from ..utils.rows import tensors_by_path
from .join_check import JoinCheck
from .loss_check import LossCheck
from .lots import Batches, Lot
from .memory_probe import growth_that_fits
from .pass_cost import is_encoder_decoder, joining_for
from .passes import TrainingPasses
from .step_cut import StepCut
from .weights import LossMean

# A lot holds at most about so much.
_LOT_BYTES, _LOT_SAMPLES = 2**27, 4096
_MOST_CHECKS_IN_A_STEP = 3


@dataclass
class _News:
    """What a process has learnt from a step's first lot."""

    padding: dict[str, float | str] | None = None
    own_sizes: list[tuple[str, Counts]] = field(default_factory=list)
    measurements: dict[str, tuple[Counts, float]] = field(default_factory=dict)  # a size, and how far it may grow


class Regrouping:
    """What lasts through a run. It learns and checks only on a step's first lot, before any gradient is held."""

    def __init__(self, planner: Planner, passes: TrainingPasses, loss_check: LossCheck) -> None:
        self.planner = planner
        self.engine = engine = passes.engine
        self.check = JoinCheck(planner, passes, loss_check)
        self.joining = joining_for(engine.trainer, planner.state, planner.has_batch_norm)
        self._state = planner.state
        self._passes = passes
        self._loss_check = loss_check
        self._is_encoder_decoder = is_encoder_decoder(engine.trainer)
        if not engine.can_redo:
            planner.memory.forget_measurements()

    def lot(self, batches: list[MicroBatch]) -> Lot:
        return Lot(batches, self._is_encoder_decoder)

    def begin(self, plan: StepPlan, batches: Batches, needs_random_passes: bool) -> StepCut:
        lot_size = plan.passes if plan.is_stock else self._batches_per_lot(batches)
        lot = self.lot(batches.peek(lot_size))
        self._learn(lot)
        for checks in range(_MOST_CHECKS_IN_A_STEP + 1):
            cut = StepCut(self, plan, lot, lot_size, self._weighing(plan, lot), needs_random_passes)
            may_check = checks < _MOST_CHECKS_IN_A_STEP and self.check.may_check
            if not (may_check and self.planner.vetoes.allow_regrouping and self.check.run(cut.sample_to_check())):
                break
        return cut

    def _batches_per_lot(self, batches: Batches) -> int:
        if self._state.batches_per_lot is None:
            (first,) = batches.peek(1)
            size = sum(tensor.numel() * tensor.element_size() for tensor in tensors_by_path(first.inputs).values())
            count = min(_LOT_BYTES // max(size, 1), _LOT_SAMPLES // self.planner.batching.device_batch_size)
            self._state.batches_per_lot = max(min(self.engine.processes.gather(count)), 2)
        return self._state.batches_per_lot

    def _learn(self, lot: Lot) -> None:
        memory, news = self.planner.memory, _News()
        padding = Padding(dict(self._state.paddings))
        for layout in lot.layouts.values():
            if padding.learn(layout.padding_facts(padding)):
                news.padding = padding.facts
        stacks = stacks_of(lot.layouts, self.joining, {})
        has_lengths = any(stack.has_lengths for stack in stacks)
        self._loss_check.refuse_noise_by_position(lambda: has_lengths and lengths_vary(lot.layouts.values()))
        for stack in stacks:
            kind = stack.first.kind
            if memory.is_news(kind, stack.own_sizes):
                news.own_sizes.append((kind, stack.own_sizes))
            could_gain = len(stack.layouts) > 1 and self.engine.can_redo and kind not in news.measurements
            if could_gain and memory.wants_measurement(kind, stack.own_sizes):
                news.measurements[kind] = self._measure(lot, stack)
        if self.engine.processes.any(bool(news.padding or news.own_sizes or news.measurements)):
            self._take_in(self.engine.processes.gather(news))

    def _measure(self, lot: Lot, stack: Stack) -> tuple[Counts, float]:
        sizes = dict(zip(stack.layouts, stack.own_sizes, strict=True))
        largest = max(sizes, key=lambda place: sizes[place][1:].tolist())
        self._passes.prepare_for_checks()
        has_state = bool(self.engine.trainer.optimizer.state)
        factor = float(growth_that_fits(self._passes.objective, lot.batches[largest], has_state))
        holds_square = stack.first.is_flat and math.isfinite(self.joining.cost.square_length)
        return sizes[largest], math.sqrt(factor) if holds_square else factor

    def _take_in(self, all_news: Sequence[_News]) -> None:
        memory = self.planner.memory
        for news in all_news:
            self.joining.padding.learn(news.padding or {})
            for kind, own_sizes in news.own_sizes:
                memory.learn(kind, own_sizes)
        measurements = [(kind, *found) for news in all_news for kind, found in news.measurements.items()]
        # The tightest is written last.
        for kind, size, factor in sorted(measurements, key=lambda found: -found[2] * int(found[1][1:3].sum())):
            memory.raise_by_measurement(kind, size, factor)

    def _weighing(self, plan: StepPlan, lot: Lot) -> LossMean:
        """What the step's batches are weighed by. Labels count across batches only where one pass could hold all."""
        if plan.is_stock:
            return LossMean.BATCH
        state = self._state
        mean = LossMean[state.loss_mean] if state.checked_traits and state.loss_mean else LossMean.BATCH
        if (
            mean.counts_labels
            and state.resized
            and self.planner.vetoes.allow_regrouping
            and not self.joining.keeps_batches
        ):
            kinds = [layout.kind for layout in lot.layouts.values()]
            is_one_kind = kinds.count(min(state.checked_traits)) == sum(batch.samples > 0 for batch in lot.batches)
            if not self.engine.processes.any(not is_one_kind):
                return mean
        return self._loss_check.mean_for(plan, lot.batches[0])
