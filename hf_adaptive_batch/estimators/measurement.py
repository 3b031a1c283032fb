"""One test: an estimator's passes over a step, and the statistics that they add up to."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from itertools import islice
from typing import Any

from torch import Tensor

from ..data.collation import MicroBatch
from ..data.plan import StepPlan
from ..sizing.rules import Rule, Statistics
from ..utils.collectives import Processes
from ..utils.errors import CannotMeasure
from ..utils.rng import RandomState
from ..utils.rows import tensors_by_path
from ..utils.tensors import at_least_float32, squared_norm, total
from .base import Estimator
from .gradients import Gradient, trainable_parameters, training_gradient
from .sums import GradientSums

Refetch = Callable[[StepPlan], Iterable[MicroBatch]]  # brings a plan's micro-batches anew, with their weights
# A test that passes over the step again keeps this much of its inputs, and fetches them anew beyond that.
_HELD_INPUT_BYTES = 2**23


class Measurement:
    """
    Owns the replay of its step: it remembers the micro-batches that it has watched, and `refetch` brings those that
    were too large to hold. Every process makes the same calls, and gets the same statistics or the same failure.
    """

    def __init__(
        self, estimator: Estimator, rule: Rule, processes: Processes, plan: StepPlan, refetch: Refetch
    ) -> None:
        self.estimator = estimator
        self._rule = rule
        self._processes = processes
        self._plan = plan
        self._refetch = refetch
        self._sums = GradientSums(processes.device, rule.needs_coordinates)
        self._watched: list[MicroBatch] = []
        self._held_bytes = 0

    def start_over(self, estimator: Estimator) -> None:
        self.estimator, self._sums = estimator, GradientSums(self._processes.device, self._rule.needs_coordinates)

    def watch(self, micro_batch: MicroBatch, is_last: bool) -> AbstractContextManager[Any]:
        self._remember(micro_batch, is_only=is_last and not self._watched)
        self._sums.dots_at_once = is_last and self._rule.needs_inner_products and self._processes.count == 1
        watches = self.estimator.watches_training and micro_batch.samples and self._sums.failure is None
        return self.estimator.watch(micro_batch, self._sums) if watches else nullcontext()

    def _remember(self, micro_batch: MicroBatch, is_only: bool) -> None:
        will_replay = self._rule.needs_inner_products or not self.estimator.watches_training
        if will_replay:
            micro_batch = replace(micro_batch, random_state=RandomState(self.estimator.objective.devices))
        self._held_bytes += sum(t.numel() * t.element_size() for t in tensors_by_path(micro_batch.inputs).values())
        holds = self._plan.is_stock or is_only or (will_replay and self._held_bytes <= _HELD_INPUT_BYTES)
        self._watched.append(micro_batch if holds else replace(micro_batch, inputs=None))

    def _replay(self) -> Iterator[MicroBatch]:
        if not self._watched:  # the test cuts the step in a way of its own
            yield from self._refetch(self._plan)
        elif all(micro_batch.inputs is not None for micro_batch in self._watched):
            yield from self._watched
        else:
            for watched, fetched in zip(self._watched, self._refetch(self._plan), strict=True):
                yield replace(watched, inputs=fetched.inputs) if watched.inputs is None else watched

    def finish(self, local_norm_sq: Callable[[], Tensor], scale: float) -> Statistics:
        """
        `local_norm_sq` is this process's part of the training gradient's ‖g‖², and `scale` turns the backpropagated
        gradient into the optimizer's.
        """
        estimator, sums, processes, samples = self.estimator, self._sums, self._processes, self._plan.samples
        unmeasured = [] if estimator.watches_training else self._replay()
        with self._sharing_failure():
            for micro_batch in _with_samples(unmeasured):
                estimator.measure(micro_batch, sums)
            if estimator.has_training_gradient:
                norm_sq = local_norm_sq()
                needs_gradient = self._rule.needs_inner_products or sums.needs_coordinates
                gradient = training_gradient(estimator.objective.model) if needs_gradient else {}
            else:
                self._fill_in_unreached_parameters()
        if not estimator.has_training_gradient:
            gradient = self._measured_gradient()
            norm_sq = total(map(squared_norm, gradient.values()), processes.device) / processes.count
        if self._rule.needs_inner_products:
            unprojected = islice(self._replay(), len(self._watched) - 1) if sums.has_dots else self._replay()
            with self._sharing_failure():
                for micro_batch in _with_samples(unprojected):
                    estimator.project(micro_batch, gradient, sums)
        ratio = sums.coordinate_ratio(gradient, samples, processes) if sums.needs_coordinates else None
        statistics, is_consistent = sums.statistics(samples, norm_sq, ratio, processes, scale)
        if not is_consistent:
            raise CannotMeasure("a second pass over the step did not reproduce its gradient")
        return statistics

    @contextmanager
    def _sharing_failure(self) -> Iterator[None]:
        """If the test has failed on one process, within this or earlier, it ends here on all of them."""
        with self._sums.noting_failure():
            yield
        if self._processes.any(self._sums.failure is not None):
            raise CannotMeasure(next(filter(None, self._processes.gather(self._sums.failure))))

    def _fill_in_unreached_parameters(self) -> None:
        gradient = self._sums.gradient
        for name, parameter in trainable_parameters(self.estimator.objective.model).items():
            if name not in gradient:
                gradient[name] = parameter.new_zeros(parameter.shape, dtype=at_least_float32(parameter.dtype))

    def _measured_gradient(self) -> Gradient:
        gradient = dict(sorted(self._sums.gradient.items()))
        if self._processes.count > 1:
            for value in gradient.values():
                self._processes.sum_(value).div_(self._processes.count)
        return gradient


def _with_samples(micro_batches: Iterable[MicroBatch]) -> Iterator[MicroBatch]:
    return (micro_batch for micro_batch in micro_batches if micro_batch.samples)
