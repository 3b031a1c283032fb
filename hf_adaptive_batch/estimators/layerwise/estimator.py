"""The estimator around the tracer, with its self-check."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ...data.collation import MicroBatch
from ...utils.errors import CannotMeasure
from ...utils.rows import take_rows
from ..base import CHECKED_ROWS, Estimator, Objective, require_row_per_sample
from ..func import FuncEstimator, squared_norms
from ..gradients import Gradient, call_with, detached_parameters, trainable_parameters
from ..modes import without_dropout
from ..sums import GradientSums
from .ledger import DotLedger, Ledger, NormLedger
from .rehearsal import Rehearsals
from .tracer import Tracer

GradientListener = Callable[[str, Tensor], None]
# A row's squared norm may move this much with the other rows, as under a small auxiliary loss.
_COUPLING = 0.05


class LayerwiseEstimator(Estimator):
    """
    ‖hᵢ‖² = Σ over the parameters of ‖Σ over their uses of the use's term for sample i‖². For a linear layer with the
    input x (samples, positions, in) and the output gradient δ (samples, positions, out), the term is
    Σₜ δ[i, t] ⊗ x[i, t].

    A compiled model cannot be traced as it trains, so it is measured in an eager pass of its own.
    """

    name = "layerwise"

    def __init__(self, objective: Objective, watches_training: bool = True, rehearses: bool = False) -> None:
        """With `rehearses`, a training pass is traced only if that is known to fit in memory."""
        super().__init__(objective, watches_training)
        self._rehearsals = Rehearsals() if rehearses else None
        self.cost = 1 if watches_training else 3
        self.couples_samples = False
        self._verified_rows = 0
        self._verified_routes: dict[str, set[tuple[str, str]]] = {}

    @property
    def is_verified(self) -> bool:
        return self._verified_rows > 0

    @contextmanager
    def watch(self, micro_batch: MicroBatch, sums: GradientSums) -> Iterator[Callable[[Tensor], None] | None]:
        with sums.noting_failure():
            self.verify(micro_batch)
            self._require_room(micro_batch, sums.needs_coordinates)
        if sums.failure is not None:
            yield None
            return
        parameters, samples = trainable_parameters(self.objective.model), micro_batch.samples
        norms = self._norm_ledger(samples, sums)
        dots = DotLedger(samples, self.device) if sums.dots_at_once else None
        tracer = Tracer(self.objective.model, parameters, samples, [norms, dots] if dots else [norms])
        release = partial(tracer.guarded, dots.release) if dots else None
        with _noting_gradients(parameters, release, keeps=True) as reached, tracer.tracing() as before_backward:
            yield before_backward
        tracer.guarded(self._add_norms, tracer, norms, samples, reached, sums)
        if dots and dots.is_complete:
            sums.add_dots(dots.total)
        sums.failure = sums.failure or tracer.failure

    def _require_room(self, micro_batch: MicroBatch, needs_coordinates: bool) -> None:
        if self._rehearsals is None:
            return
        parameters = trainable_parameters(self.objective.model)
        without_gradient = {name for name, parameter in parameters.items() if parameter.grad is None}

        def rehearse() -> None:
            allocated: Gradient = {}

            def hold_if_new(name: str, gradient: Tensor) -> None:
                if name in without_gradient:
                    allocated[name] = gradient

            norms = self._norm_ledger(micro_batch.samples, GradientSums(self.device, needs_coordinates))
            try:
                self._own_pass(micro_batch, [norms], hold_if_new)
            finally:
                allocated.clear()

        self._rehearsals.require_room(micro_batch.inputs, len(without_gradient) == len(parameters), rehearse)

    def measure(self, micro_batch: MicroBatch, sums: GradientSums) -> None:
        self.verify(micro_batch)
        norms = self._norm_ledger(micro_batch.samples, sums)
        tracer, reached = self._own_pass(micro_batch, [norms], sums.add_gradient)
        self._add_norms(tracer, norms, micro_batch.samples, reached, sums)

    def project(self, micro_batch: MicroBatch, gradient: Gradient, sums: GradientSums) -> None:
        dots = DotLedger(micro_batch.samples, self.device, gradient)
        self._own_pass(micro_batch, [dots])
        sums.add_dots(dots.total)

    def _norm_ledger(self, samples: int, sums: GradientSums) -> NormLedger:
        return NormLedger(samples, self.device, sums if sums.needs_coordinates else None)

    def _own_pass(
        self, micro_batch: MicroBatch, ledgers: Sequence[Ledger], add_gradient: GradientListener | None = None
    ) -> tuple[Tracer, set[str]]:
        """Returns the tracer, and the parameters that got a gradient. None of those is held."""
        require_row_per_sample(micro_batch)
        model = self.objective.model
        parameters = detached_parameters(model)

        def run() -> Tracer:
            tracer = Tracer(model, parameters, micro_batch.samples, ledgers)
            with tracer.tracing() as before_backward:
                loss = self.weighted_loss(micro_batch)
                before_backward(loss)
                if tracer.failure is None:
                    loss.backward(inputs=None if add_gradient or tracer.is_reentrant else [tracer.anchor])
            return tracer

        with _noting_gradients(parameters, add_gradient, keeps=False) as reached, self.repeating(micro_batch):
            tracer = call_with(model, parameters, run)
        if tracer.failure is not None:
            raise CannotMeasure(tracer.failure)
        _require_every_use_seen(tracer, reached)
        return tracer, reached

    def _add_norms(
        self, tracer: Tracer, norms: NormLedger, samples: int, reached: set[str], sums: GradientSums
    ) -> None:
        total = norms.total()
        _require_every_use_seen(tracer, reached)
        if missed := reached - norms.by_parameter.keys():
            raise CannotMeasure(f"the gradient of `{min(missed)}` went by unseen")
        if not self.is_verified and total.isfinite().all() and total.any():
            raise CannotMeasure("its self-check has found no gradient to compare")
        # Catch an axis that only happens to be as long as the batch, and was taken for it.
        for name, routes in tracer.routes.items() if samples > 1 else ():
            if not routes <= self._verified_routes.get(name, routes):
                raise CannotMeasure(f"`{name}` is not used the way it was in the self-check")
        sums.add_norms(total)

    def verify(self, micro_batch: MicroBatch) -> None:
        """
        Compare a few rows with their one-at-a-time gradients, parameter by parameter, with randomness and batch
        statistics frozen. It runs again only when more rows are at hand than it has had.
        """
        require_row_per_sample(micro_batch)
        if self._verified_rows >= min(micro_batch.samples, CHECKED_ROWS):
            return
        rows = self.rows_for_checking(micro_batch)
        if rows.samples <= self._verified_rows:
            return
        norms, reference = NormLedger(rows.samples, self.device), FuncEstimator(self.objective, vectorises=False)
        with self.objective.steady(rows):
            tracer, _ = self._own_pass(rows, [norms])
            norms.total()
            expected = [
                {name: value[0].to(self.device) for name, value in row.items()}
                for _, row in reference.per_sample(rows, squared_norms)
            ]
        if (comparison := Comparison.of(norms.by_parameter, expected)) is None:
            return
        if name := comparison.worst_mismatch(tracer.precision):
            # Class weights cancel in a batch of one. Then each gradient is off by one factor, which the sum confirms.
            fractions = self.objective.row_fractions(rows.inputs) * comparison.sample_factors
            if comparison.reweighed().worst_mismatch(tracer.precision) or not reference.adds_up(rows, fractions):
                raise CannotMeasure(f"its per-sample gradients of `{name}` differ from one-at-a-time gradients")
        # Some operations run only beside dropout or LayerDrop. Let them fail here, not in a real step.
        in_training, _ = self._own_pass(rows, [NormLedger(rows.samples, self.device)])
        self._verified_rows = rows.samples
        self._verified_routes = {name: routes | in_training.routes[name] for name, routes in tracer.routes.items()}
        self.couples_samples = rows.samples > 1 and self._first_row_depends_on_others(rows)

    def _first_row_depends_on_others(self, rows: MicroBatch) -> bool:
        """In training mode, where a layer may take statistics from the batch that the comparison above has frozen."""
        found = []
        for batch in (rows, replace(rows, inputs=take_rows(rows.inputs, [0] * rows.samples))):
            norms, share = NormLedger(rows.samples, self.device), self.objective.row_fractions(batch.inputs)[0].item()
            with without_dropout(self.objective.model):
                tracer, _ = self._own_pass(batch, [norms])
            norms.total()
            found.append({name: value[:1] / share**2 for name, value in norms.by_parameter.items()})
        comparison = Comparison.of(found[1], [{name: value[0] for name, value in found[0].items()}])
        return comparison is not None and comparison.worst_mismatch(max(tracer.precision, _COUPLING)) is not None


@contextmanager
def _noting_gradients(parameters: Gradient, listener: GradientListener | None, keeps: bool) -> Iterator[set[str]]:
    """Yields the names of the parameters that have got a gradient so far."""
    reached: set[str] = set()

    def on_gradient(name: str, parameter: Tensor) -> None:
        if parameter.grad is not None:
            reached.add(name)
            if listener:
                listener(name, parameter.grad)
            if not keeps:
                parameter.grad = None

    with ExitStack() as hooks:
        for name, parameter in parameters.items():
            hooks.enter_context(parameter.register_post_accumulate_grad_hook(partial(on_gradient, name)))
        yield reached


def _require_every_use_seen(tracer: Tracer, reached: set[str]) -> None:
    unseen = reached - tracer.routes.keys()
    if tracer.is_reentrant:
        unseen |= {name for name in reached if tracer.untapped_uses[name] > 0}
    if unseen:
        raise CannotMeasure(f"`{min(unseen)}` is used in a way that cannot be followed")


@dataclass(frozen=True)
class Comparison:
    """The squared norms have a row for each parameter and a column for each sample."""

    names: list[str]
    measured: Tensor
    reference: Tensor

    @classmethod
    def of(cls, found: dict[str, Tensor], expected: list[dict[str, Tensor]]) -> "Comparison | None":
        """None if the batch proves nothing, because its gradient is zero or not finite."""
        names = sorted({*found, *(name for row in expected for name in row)})
        if not names:
            return None
        zero = next(iter([*found.values(), *(value for row in expected for value in row.values())])).new_zeros(())
        reference = torch.stack([torch.stack([row.get(name, zero) for row in expected]) for name in names]).cpu()
        measured = torch.stack([found.get(name, zero.expand(len(expected))) for name in names]).cpu()
        proves_something = reference.isfinite().all() and (reference.any() or measured.any())
        return cls(names, measured, reference) if proves_something else None

    def worst_mismatch(self, precision: float) -> str | None:
        # A gradient that is zero but for rounding, like that of an attention key's bias, must not fail the check.
        allowed = precision * (self.reference + 0.01 * self.reference.sum(0).mean())
        excess = (self.measured - self.reference).abs() - allowed
        return None if (excess <= 0).all() else self.names[int(excess.nan_to_num(torch.inf).amax(1).argmax())]

    @property
    def sample_factors(self) -> Tensor:
        """What each sample's own gradient must be multiplied by to be as long as the measured one."""
        return (self.measured.sum(0) / self.reference.sum(0)).nan_to_num(nan=1, posinf=1).sqrt()

    def reweighed(self) -> "Comparison":
        return replace(self, reference=self.reference * self.sample_factors.square())
