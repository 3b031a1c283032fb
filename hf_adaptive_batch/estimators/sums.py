"""The small record that every estimator fills. It adds up across micro-batches and processes."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ..sizing.rules import Statistics
from ..utils.collectives import Processes
from ..utils.errors import describe
from ..utils.tensors import at_least_float32, widest_float
from .gradients import Gradient


class GradientSums:
    """
    Sums over groups of samples, where group m has nₘ samples and the gradient hₘ.

    A group is one sample, or one micro-batch. hₘ is what the group adds to its process's gradient; the step's
    gradient g is the mean of those over the processes.
    """

    def __init__(self, device: torch.device, needs_coordinates: bool = False) -> None:
        self.needs_coordinates = needs_coordinates
        self.dots_at_once = False  # set for a pass that completes g, and so can take its own inner products
        self.has_dots = False
        self.groups = 0
        self.failure: str | None = None
        self._norms, self._dots, self._dots_sq = torch.zeros(3, dtype=widest_float(device), device=device)
        self.squares: Gradient = {}  # Σ hₘ² / nₘ
        self.gradient: Gradient = {}  # Σ hₘ, from estimators that run a pass of their own

    @contextmanager
    def noting_failure(self) -> Iterator[None]:
        """Whatever goes wrong in a test, a shortage of memory included, costs only that test."""
        try:
            yield
        except Exception as error:
            self.failure = self.failure or describe(error)

    def add_norms(self, squared_norms: Tensor, group_size: int = 1) -> None:
        self.groups += squared_norms.numel()
        self._norms += squared_norms.sum().to(self._norms.device) / group_size

    def add_dots(self, dots: Tensor, group_size: int = 1) -> None:
        self.has_dots = True
        dots = dots.to(self._dots.device)
        self._dots += dots.sum()
        self._dots_sq += dots.square().sum() / group_size

    def add_squares(self, name: str, gradients: Tensor, group_size: int = 1) -> None:
        """`gradients` has one row per group."""
        _accumulate(self.squares, name, gradients.to(at_least_float32(gradients.dtype)).square().sum(0) / group_size)

    def add_gradient(self, name: str, gradient: Tensor) -> None:
        _accumulate(self.gradient, name, gradient.to_dense())

    def coordinate_ratio(self, gradient: Gradient, samples: int, processes: Processes) -> Tensor:
        """maxⱼ Varⱼ / gⱼ², but for the factor 1 / (groups − 1). Every process passes the same keys."""
        largest = torch.zeros_like(self._norms)
        for name, mean in gradient.items():
            squares = self.squares.pop(name, None)
            if squares is None:
                squares = torch.zeros_like(mean, dtype=at_least_float32(mean.dtype))
            mean_sq = mean.to(squares.dtype).square()
            spread = (processes.sum_(squares) * (samples / processes.count) ** 2 - samples * mean_sq).clamp_(min=0)
            if spread.numel():
                ratios = torch.where(spread == 0, 0, spread / mean_sq)
                largest = torch.maximum(largest, ratios.max().to(largest))
        return largest

    def statistics(
        self, samples: int, local_norm_sq: Tensor, coordinate_ratio: Tensor | None, processes: Processes, scale: float
    ) -> tuple[Statistics, bool]:
        """
        Reduce over the processes and read the result back, once. `local_norm_sq` sums to ‖g‖² over the processes,
        and `scale` turns the measured gradients into the optimizer's. The flag says whether the inner products
        averaged to ‖g‖², as they must.
        """
        ratio = torch.zeros_like(self._norms) if coordinate_ratio is None else coordinate_ratio / processes.count
        extras = self._norms.new_tensor([self.groups, self.has_dots])
        local = torch.stack([self._norms, self._dots, self._dots_sq, local_norm_sq.to(self._norms), ratio, *extras])
        norms, dots, dots_sq, norm_sq, largest_ratio, groups, has_dots = processes.sum_(local).tolist()
        # gₘ = hₘ × b / (nₘ × processes), so that Σ nₘ gₘ / b is g.
        norms, dots_sq = (value * (samples / processes.count) ** 2 for value in (norms, dots_sq))
        mean_dot = dots / processes.count
        variance = _positive_part(norms - samples * norm_sq) / (groups - 1)
        dot_variance = _positive_part(dots_sq - samples * mean_dot * mean_dot) / (groups - 1)
        tolerance = 0.02 * (norm_sq + math.sqrt(dots_sq) / samples)
        statistics = Statistics(
            variance * scale**2,
            norm_sq * scale**2,
            dot_variance * scale**4 if has_dots else None,
            None if coordinate_ratio is None else largest_ratio / (groups - 1),
        )
        return statistics, not (has_dots and abs(mean_dot - norm_sq) > tolerance)


def _positive_part(value: float) -> float:
    """Remove a negative rounding error, but keep a NaN or an overflow visible."""
    return max(value, 0.0) if math.isfinite(value) else math.nan


def _accumulate(totals: Gradient, name: str, term: Tensor) -> None:
    if name in totals:
        totals[name] += term
    else:
        totals[name] = term.to(at_least_float32(term.dtype), memory_format=torch.contiguous_format, copy=True)
