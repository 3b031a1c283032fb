"""One test: an estimator's passes over a step, and the statistics that they add up to."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice

import torch
from torch import Tensor

from ..sizing.rules import Rule, Statistics
from ..utils.collectives import Processes
from ..utils.memory import is_out_of_memory
from ..utils.tensors import at_least_float32, squared_norm, widest_float
from .base import CannotMeasure, Estimator, Share, ignore_loss, trainable_parameters
from .sums import Gradient, GradientSums


class Measurement:
    """Every process makes the same calls, and gets the same statistics or the same `CannotMeasure`."""

    def __init__(self, estimator: Estimator, rule: Rule, processes: Processes, samples: int, groups: int) -> None:
        self.estimator = estimator
        self._rule = rule
        self._processes = processes
        self._samples = samples
        self._groups = groups
        self._sums = GradientSums(processes.device, rule.needs_coordinates)

    @property
    def needs_replay(self) -> bool:
        return self._rule.needs_inner_products or not self.estimator.watches_training

    @contextmanager
    def watch(self, share: Share, is_last: bool) -> Iterator[Callable[[Tensor], None]]:
        self._sums.dots_at_once = is_last and self._rule.needs_inner_products and self._processes.count == 1
        if self.estimator.watches_training and share.samples:
            with self.estimator.watch(share, self._sums) as before_backward:
                yield before_backward
        else:
            yield ignore_loss

    def finish(
        self, replay: Callable[[], Iterable[Share]], local_norm_sq: Callable[[], Tensor], unit: float
    ) -> Statistics:
        """`local_norm_sq` is this process's part of the training gradient's ‖g‖²."""
        estimator, sums = self.estimator, self._sums
        if estimator.watches_training:
            self._agree()
            norm_sq = local_norm_sq()
            gradient = self._training_gradient() if self.needs_replay or sums.needs_coordinates else {}
        else:
            self._on_each(replay(), lambda share: estimator.measure(share, sums))
            gradient = self._measured_gradient()
            norm_sq = total_squared_norm(gradient.values(), self._processes.device) / self._processes.count
        if self._rule.needs_inner_products:
            unprojected = islice(replay(), self._groups - 1) if sums.has_dots else replay()
            self._on_each(unprojected, lambda share: estimator.project(share, gradient, sums))
        ratio = sums.coordinate_ratio(gradient, self._samples, self._processes) if sums.needs_coordinates else None
        statistics, is_consistent = sums.statistics(self._samples, norm_sq, ratio, self._processes, unit)
        if not is_consistent:
            raise CannotMeasure("a second pass over the step did not reproduce its gradient")
        return statistics

    def _on_each(self, shares: Iterable[Share], action: Callable[[Share], None]) -> None:
        try:
            for share in shares:
                if share.samples:
                    action(share)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            self._sums.failure = describe(error)
        self._agree()

    def _agree(self) -> None:
        if self._processes.any(self._sums.failure is not None):
            raise CannotMeasure(self._sums.failure or "it failed on another process")

    def _training_gradient(self) -> Gradient:
        parameters = trainable_parameters(self.estimator.objective.model)
        return {name: p.grad.to_dense() for name, p in parameters.items() if p.grad is not None}

    def _measured_gradient(self) -> Gradient:
        gradient = self._sums.gradient
        for name, parameter in trainable_parameters(self.estimator.objective.model).items():
            if name not in gradient:
                gradient[name] = parameter.new_zeros(parameter.shape, dtype=at_least_float32(parameter.dtype))
            if self._processes.count > 1:
                self._processes.sum_(gradient[name]).div_(self._processes.count)
        return {name: gradient[name] for name in sorted(gradient)}


def total_squared_norm(tensors: Iterable[Tensor], device: torch.device) -> Tensor:
    zero = torch.zeros((), dtype=widest_float(device), device=device)
    return sum((squared_norm(tensor).to(device) for tensor in tensors), zero)


def describe(error: Exception) -> str:
    text = str(error).strip().partition("\n")[0]
    return text if isinstance(error, CannotMeasure) else f"{type(error).__name__}: {text}"
