"""The paper's tests: statistics of one step in, the batch size that they require out."""

import math
from dataclasses import astuple, dataclass
from typing import ClassVar


@dataclass(frozen=True)
class Statistics:
    """Sample statistics of the gradients gᵢ of one step's samples, whose mean is g."""

    variance: float  # Σ‖gᵢ − g‖² / (b − 1)
    norm_sq: float  # ‖g‖²
    inner_product_variance: float | None = None  # Var⟨gᵢ, g⟩
    coordinate_ratio: float | None = None  # maxⱼ Varⱼ / gⱼ², infinite where a noisy coordinate has no mean

    @property
    def orthogonal_variance(self) -> float | None:
        """Variance of the part of gᵢ that is orthogonal to g."""
        if self.inner_product_variance is None:
            return None
        along = self.inner_product_variance / self.norm_sq if self.norm_sq else 0.0
        return max(self.variance - along, 0.0)

    def log_row(self) -> dict[str, float | None]:
        return {
            "grad_variance": self.variance,
            "grad_norm_sq": self.norm_sq,
            "grad_noise_scale": ratio(self.variance, self.norm_sq),
            "grad_inner_product_variance": self.inner_product_variance,
            "grad_orthogonal_variance": self.orthogonal_variance,
        }

    @property
    def is_finite(self) -> bool:
        *sums, coordinate_ratio = (value or 0.0 for value in astuple(self))
        return all(map(math.isfinite, sums)) and not math.isnan(coordinate_ratio)


def ratio(numerator: float, *divisors: float) -> float:
    """Divide by each divisor in turn, so that their product cannot underflow. 0/0 is 0, and x/0 is infinite."""
    if numerator == 0:
        return 0.0
    for divisor in divisors:
        numerator = numerator / divisor if divisor else math.inf
    return numerator


class Rule:
    needs_inner_products: ClassVar[bool] = False
    needs_coordinates: ClassVar[bool] = False

    def threshold(self, statistics: Statistics) -> float:
        """T, the smallest batch size that passes the test."""
        raise NotImplementedError


@dataclass(frozen=True)
class NormTest(Rule):
    eta: float

    def threshold(self, statistics: Statistics) -> float:
        return ratio(statistics.variance, statistics.norm_sq, self.eta, self.eta)

    def __str__(self) -> str:
        return f"norm test (eta={self.eta:g})"


@dataclass(frozen=True)
class CoordinatewiseTest(Rule):
    eta: float
    needs_coordinates = True

    def threshold(self, statistics: Statistics) -> float:
        assert statistics.coordinate_ratio is not None
        return ratio(statistics.coordinate_ratio, self.eta, self.eta)

    def __str__(self) -> str:
        return f"coordinate-wise norm test (eta={self.eta:g})"


@dataclass(frozen=True)
class InnerProductTest(Rule):
    """With `nu`, the augmented test, which also bounds the noise orthogonal to g."""

    theta: float
    nu: float | None = None
    needs_inner_products = True

    def threshold(self, statistics: Statistics) -> float:
        along, across, norm_sq = statistics.inner_product_variance, statistics.orthogonal_variance, statistics.norm_sq
        assert along is not None and across is not None
        threshold = ratio(along, norm_sq, norm_sq, self.theta, self.theta)
        return threshold if self.nu is None else max(threshold, ratio(across, norm_sq, self.nu, self.nu))

    def __str__(self) -> str:
        if self.nu is None:
            return f"inner product test (theta={self.theta:g})"
        return f"augmented inner product test (theta={self.theta:g}, nu={self.nu:g})"


def next_batch_size(batch_size: int, threshold: float, cap: int) -> int:
    """min(cap, max(b, ⌈T⌉)), for a T that may be infinite."""
    return min(cap, max(batch_size, math.ceil(min(threshold, cap))))
