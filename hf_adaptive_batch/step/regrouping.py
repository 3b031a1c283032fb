"""Collate first, then cut: what a run learns and checks before it makes other passes of a step's batches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..checks.comparison import Finding
from ..checks.evidence import Evidence, JoinCheck
from ..checks.join_checks import check_for
from ..checks.label_padding import LabelProbe
from ..checks.means import LossMean
from ..checks.memory import growth_that_fits
from ..checks.objective import TrainerObjective
from ..checks.probe import compiles_again
from ..cutting.cut import Counts, work
from ..cutting.padding import Padding, value_fact
from ..cutting.stack import Stack, lengths_vary
from ..data.lots import Batches, Lot
from ..data.plan import Planner, StepPlan
from ..sizing.timer import StepTimer
from ..utils.rows import tensors_by_path
from .cuts import Regrouped
from .lot_cut import LotCut, LotCutter
from .pass_cost import joining_for

# A lot holds at most about so much.
_LOT_BYTES, _LOT_SAMPLES = 2**27, 4096
_MOST_CHECKS_IN_A_STEP = 5
NOISE_BY_POSITION = "training adds noise that may depend on their padding, as NEFTune's does"


@dataclass
class _News:
    """What a process has learnt from a step's first lot."""

    padding: dict[str, float | str] | None = None
    own_sizes: list[tuple[str, Counts]] = field(default_factory=list)
    measurements: dict[str, tuple[Counts, float]] = field(default_factory=dict)  # a size, and how far it may grow
    has_noisy_padding: bool = False

    def __bool__(self) -> bool:
        return bool(self.padding or self.own_sizes or self.measurements or self.has_noisy_padding)


class Regrouping:
    """It learns and checks only on a step's first lot, before any gradient is held."""

    def __init__(self, planner: Planner, objective: TrainerObjective, evidence: Evidence, timer: StepTimer) -> None:
        self._planner = planner
        self._state = planner.state
        self._memory = planner.memory
        self._objective = objective
        self._engine = engine = objective.engine
        self._processes = engine.processes
        self._evidence = evidence
        self._timer = timer
        self._joining = joining_for(engine.trainer, planner.state, planner.has_batch_norm)
        options = planner.options
        is_asked_for = bool(options.max_micro_batch_size or options.max_micro_batch_tokens)
        self._may_compile_again = is_asked_for and not planner.has_batch_norm
        if not engine.can_redo:
            planner.memory.forget_measurements()

    def begin(self, plan: StepPlan, batches: Batches, needs_random_passes: bool) -> tuple[Regrouped, LossMean]:
        """The step's passes, and what they are weighed by. Every process must call this."""
        lot_size = plan.passes if plan.is_stock else self._batches_per_lot(batches)
        lot = Lot(batches.peek(lot_size), self._joining.is_encoder_decoder)
        news = self._news(lot)
        for checks_left in reversed(range(_MOST_CHECKS_IN_A_STEP + 1)):
            cutter = self._cutter(plan, lot, needs_random_passes)
            cut = cutter.cut(lot)
            check = self._check_for(cut) if checks_left and not news else None
            # In most steps no process has anything to tell, and this one sum says so.
            wishes = [check is not None and rank == self._processes.rank for rank in range(self._processes.count)]
            has_news, *wishes = map(bool, self._processes.sum([bool(news), *wishes]))
            if has_news:
                self._take_in(self._processes.gather(news))
                news = _News()
            elif any(wishes):
                self._run(self._processes.broadcast(check, wishes.index(True)))
            else:
                break
        if self._would_compile_again(cut):
            cut = cutter.cut(lot)
        return Regrouped(batches, plan.passes, cut, cutter, self._engine, self._memory), cutter.mean

    def _batches_per_lot(self, batches: Batches) -> int:
        if self._state.batches_per_lot is None:
            (first,) = batches.peek(1)
            size = sum(tensor.numel() * tensor.element_size() for tensor in tensors_by_path(first.inputs).values())
            count = min(_LOT_BYTES // max(size, 1), _LOT_SAMPLES // self._planner.batching.device_batch_size)
            self._state.batches_per_lot = max(min(self._processes.gather(count)), 2)
        return self._state.batches_per_lot

    def _news(self, lot: Lot) -> _News:
        news, padding = _News(), Padding(dict(self._state.paddings))
        for layout in lot.layouts.values():
            if padding.learn(layout.padding_facts(padding)):
                news.padding = padding.facts
        stacks = lot.stacks(self._joining)
        if self._objective.findings(lambda: lot.batches[0]).draws_noise_by_position:
            news.has_noisy_padding = any(own.has_lengths for own in stacks) and lengths_vary(lot.layouts.values())
        for stack in stacks:
            kind = stack.first.kind
            if self._memory.is_news(kind, stack.own_sizes):
                news.own_sizes.append((kind, stack.own_sizes))
            could_gain = len(stack.layouts) > 1 and self._engine.can_redo and kind not in news.measurements
            if could_gain and self._memory.wants_measurement(kind, stack.own_sizes):
                with self._timer.checking():
                    news.measurements[kind] = self._measure(lot, stack)
        return news

    def _measure(self, lot: Lot, stack: Stack) -> tuple[Counts, float]:
        sizes = dict(zip(stack.layouts, stack.own_sizes, strict=True))
        largest = max(sizes, key=lambda place: sizes[place][1:].tolist())
        has_state = bool(self._engine.trainer.optimizer.state)
        factor = float(growth_that_fits(self._objective, lot.batches[largest], has_state))
        holds_square = stack.first.is_flat and math.isfinite(self._joining.cost.square_length)
        return sizes[largest], math.sqrt(factor) if holds_square else factor

    def _take_in(self, all_news: Sequence[_News]) -> None:
        for news in all_news:
            self._joining.padding.learn(news.padding or {})
            for kind, own_sizes in news.own_sizes:
                self._memory.learn(kind, own_sizes)
            if news.has_noisy_padding:
                self._evidence.veto(NOISE_BY_POSITION)
        measurements = [(kind, *found) for news in all_news for kind, found in news.measurements.items()]
        # The tightest is written last.
        for kind, size, factor in sorted(measurements, key=lambda found: -found[2] * int(found[1][1:3].sum())):
            self._memory.raise_by_measurement(kind, size, factor)

    def _cutter(self, plan: StepPlan, lot: Lot, needs_random_passes: bool) -> LotCutter:
        mean = LossMean.BATCH if plan.is_stock else self._weighing(plan, lot)
        planner, can_redo = self._planner, self._engine.can_redo
        return LotCutter(planner, self._evidence, self._joining, plan, mean, needs_random_passes, can_redo)

    def _weighing(self, plan: StepPlan, lot: Lot) -> LossMean:
        """What the step's batches are weighed by. Labels count across batches only where one pass could hold all."""
        evidence, may_join = self._evidence, self._planner.vetoes.allow_regrouping and not self._joining.keeps_batches
        if evidence.mean.counts_labels and evidence.joined_kinds and self._state.resized and may_join:
            kinds = [layout.kind for layout in lot.layouts.values()]
            is_one_kind = kinds.count(min(evidence.joined_kinds)) == sum(batch.samples > 0 for batch in lot.batches)
            if not self._processes.any(not is_one_kind):
                return evidence.mean
        return evidence.mean_for(plan, lot.batches[0])

    def _check_for(self, cut: LotCut) -> JoinCheck | LabelProbe | None:
        options = cut.options if self._evidence.may_check else []
        checks = (
            check_for(cut.lot, own.wanted, own.covered, own.limits, self._evidence) for own in options if own.wanted
        )
        return next(filter(None, checks), None)

    def _run(self, check: JoinCheck | LabelProbe | None) -> None:
        with self._timer.checking():
            if isinstance(check, LabelProbe):
                values = check.values(self._objective)
                self._joining.padding.learn({value_fact(name): value for name, value in values.items()})
                return
            assert check is not None
            has_run_short = self._evidence.check_joined(check) is Finding.SHORTAGE
            if has_run_short and not self._memory.shrink_measurement(check.kind, check.largest):
                self._evidence.give_up_for_this_step()

    def _would_compile_again(self, cut: LotCut) -> bool:
        """Tried once for each start, on the first joined pass."""
        if self._may_compile_again or not self._objective.is_compiled:
            return False
        plans = [plan for option in cut.options if option.covered for plan in option.covered.plans if plan.is_joined]
        if not self._processes.any(bool(plans)):
            return False
        self._may_compile_again, compiles = True, False
        if plan := max(plans, key=lambda plan: work(plan.size), default=None):
            with self._timer.checking():
                joined = cut.lot.micro_batch(plan, self._joining.padding)
                compiles = compiles_again(self._objective, cut.lot.batches[plan.place], joined)
        if compiles := self._processes.any(compiles):
            remedy = "" if self._planner.has_batch_norm else " (`max_micro_batch_size` allows that)"
            reason = f"the model would be compiled again for passes of other shapes{remedy}"
            self._planner.vetoes.forbid_regrouping(reason)
        return compiles
