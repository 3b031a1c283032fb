"""The estimator around the tracer, with its self-check."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...utils.tensors import row_squared_norms
from ..base import (
    CHECKED_ROWS,
    CannotMeasure,
    Estimator,
    Objective,
    Share,
    call_with,
    detached_parameters,
    evaluation_mode,
    trainable_parameters,
)
from ..batch_norm import fixed_batch_norm
from ..func import FuncEstimator
from ..sums import Gradient, GradientSums
from .comparison import Comparison
from .ledger import DotLedger, Ledger, NormLedger
from .tracer import Tracer


class LayerwiseEstimator(Estimator):
    """A compiled model cannot be traced as it trains, so it is measured in an eager pass of its own."""

    name = "layerwise"

    def __init__(self, objective: Objective, watches_training: bool = True) -> None:
        super().__init__(objective, watches_training)
        self.found_uneven_weights = False
        self._verified_rows = 0
        self._verified_routes: dict[str, set[tuple[str, str]]] = {}

    @property
    def _device(self) -> torch.device:
        return next(self.objective.model.parameters()).device

    @contextmanager
    def watch(self, share: Share, sums: GradientSums) -> Iterator[Callable[[Tensor], None]]:
        parameters = trainable_parameters(self.objective.model)
        norms = self._norm_ledger(share, sums)
        dots = DotLedger(share.samples, self._device) if sums.dots_at_once else None
        tracer = Tracer(self.objective.model, parameters, share.samples, [norms, dots] if dots else [norms])
        tracer.guarded(self.verify, share)
        reached: set[str] = set()

        def on_gradient(name: str, parameter: Tensor) -> None:
            if parameter.grad is not None:
                reached.add(name)
                if dots:
                    tracer.guarded(dots.release, name, parameter.grad)

        with ExitStack() as stack:
            for name, parameter in parameters.items():
                stack.enter_context(parameter.register_post_accumulate_grad_hook(partial(on_gradient, name)))
            yield stack.enter_context(tracer.tracing())
        tracer.guarded(self._require_verified_routes, tracer, share, reached)
        tracer.guarded(lambda: sums.add_norms(norms.total()))
        if dots and dots.is_complete:
            sums.add_dots(dots.total)
        sums.failure = sums.failure or tracer.failure

    def measure(self, share: Share, sums: GradientSums) -> None:
        self.verify(share)
        norms = self._norm_ledger(share, sums)
        tracer, gradient = self._own_pass(share, [norms], needs_gradient=True)
        self._require_verified_routes(tracer, share, set(gradient))
        sums.add_norms(norms.total())
        for name, value in gradient.items():
            sums.add_gradient(name, value)

    def project(self, share: Share, gradient: Gradient, sums: GradientSums) -> None:
        dots = DotLedger(share.samples, self._device, gradient)
        self._own_pass(share, [dots])
        sums.add_dots(dots.total)

    def _norm_ledger(self, share: Share, sums: GradientSums) -> NormLedger:
        return NormLedger(share.samples, self._device, sums if sums.needs_coordinates else None)

    def _own_pass(
        self, share: Share, ledgers: Sequence[Ledger], needs_gradient: bool = False
    ) -> tuple[Tracer, Gradient]:
        share.require_rows_are_samples()
        model = self.objective.model
        parameters = detached_parameters(model)

        def run() -> Tracer:
            tracer = Tracer(model, parameters, share.samples, ledgers)
            with tracer.tracing() as before_backward:
                loss = share.weight * self.objective.loss(share.inputs, share.num_items)
                before_backward(loss)
                if tracer.failure is None:
                    loss.backward(inputs=None if needs_gradient or tracer.is_reentrant else [tracer.anchor])
            return tracer

        with self.repeating(share):
            tracer = call_with(model, parameters, run)
        if tracer.failure is not None:
            raise CannotMeasure(tracer.failure)
        return tracer, {name: p.grad.to_dense() for name, p in parameters.items() if p.grad is not None}

    def _require_verified_routes(self, tracer: Tracer, share: Share, reached: set[str]) -> None:
        """Catch an axis that only happens to be as long as the batch, and was taken for it."""
        if unseen := reached - tracer.routes.keys():
            raise CannotMeasure(f"`{min(unseen)}` is used in a way that cannot be followed")
        if share.samples == 1:
            return
        for name, routes in tracer.routes.items():
            if not routes <= self._verified_routes.get(name, routes):
                raise CannotMeasure(f"`{name}` is not used the way it was in the self-check")

    def verify(self, share: Share) -> None:
        """
        Compare a few rows with their one-at-a-time gradients, parameter by parameter, with randomness and batch
        statistics frozen. It runs again only when more rows are at hand than it has had.
        """
        share.require_rows_are_samples()
        if self._verified_rows >= min(share.samples, CHECKED_ROWS):
            return
        model, share = self.objective.model, share.for_checking()
        if share.samples <= self._verified_rows:
            return
        norms, reference = NormLedger(share.samples, self._device), FuncEstimator(self.objective, vectorises=False)
        with evaluation_mode(model), fixed_batch_norm(model):
            tracer, _ = self._own_pass(share, [norms])
            norms.total()
            expected = [
                {name: row_squared_norms(value)[0].to(self._device) for name, value in gradient.items()}
                for _, gradient in reference.per_sample_gradients(share)
            ]
        if (comparison := Comparison.of(norms.by_parameter, expected)) is None:
            return
        if name := comparison.worst_mismatch(tracer.precision):
            # Class weights cancel in a batch of one. Then each gradient is off by one factor, which the sum confirms.
            fractions = share.row_fractions(share.inputs) * comparison.sample_factors
            reweighed = replace(share, row_fractions=lambda inputs: fractions)
            if comparison.reweighed().worst_mismatch(tracer.precision) or not reference.adds_up(reweighed):
                raise CannotMeasure(f"its per-sample gradients of `{name}` differ from one-at-a-time gradients")
            self.found_uneven_weights = True
        # Checkpointing and fused losses are often on in training mode only. Let them fail here, not in a real step.
        in_training, _ = self._own_pass(share, [NormLedger(share.samples, self._device)])
        self._verified_rows = share.samples
        self._verified_routes = {name: routes | in_training.routes[name] for name, routes in tracer.routes.items()}
