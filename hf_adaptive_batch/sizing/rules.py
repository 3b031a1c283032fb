"""From the statistics of tests to batch sizes: the paper's rules, and the gradient noise scale."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any, ClassVar

Tests = Sequence[Mapping[str, Any]]

_DECAY = 0.95
_LONGEST_MEMORY = 400  # tests; older ones weigh under 1e-8
# A test weighs (samples seen then ÷ samples seen now) to this power, so half the weight lies in about the last quarter.
_RECENCY = 2
# What one test's 1/φ may be off by, times its batch size, before the tests' own spread shows it.
_SINGLE_TEST_ERROR = 0.5
_STANDARD_ERRORS = 1.5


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


def monitored_noise_scale(tests: Tests) -> float | None:
    """
    φ = tr(Σ) / ‖∇F‖² (McCandlish et al., arXiv:1812.06162) at a constant batch; None while the noise hides ∇F.

    ‖g‖² overstates ‖∇F‖² by Var / b. Both terms are unbiased once that is removed, and each is averaged over recent
    tests before the division, because the mean of a ratio is not the ratio of the means.
    """
    noise = signal = 0.0
    for test in tests[-_LONGEST_MEMORY:]:
        noise = _DECAY * noise + test["grad_variance"]
        signal = _DECAY * signal + test["grad_norm_sq"] - test["grad_variance"] / test["batch_size"]
    return noise / signal if signal > 0 else None


def inverse_noise_scale(test: Mapping[str, Any]) -> float:
    """One test's estimate of 1/φ, which may be negative."""
    return min(test["grad_norm_sq"] / test["grad_variance"], 1e9) - 1 / test["batch_size"]


def noise_scale_lower_bound(tests: Tests, origin: int = 0) -> float | None:
    """
    A low estimate of φ for a batch that grows: the mean of 1/φ = ‖g‖²/Var − 1/b over recent tests, plus 1.5 standard
    errors. Averaging that ratio keeps one large gradient from deciding. The error keeps a few lucky tests from setting
    a size that is too large. Samples count from `origin`, which lies before all of the tests.
    """
    usable = [test for test in tests[-_LONGEST_MEMORY:] if test["grad_variance"] > 0]
    if not usable:
        return None
    latest = usable[-1]
    weights = [((test["samples_seen"] - origin) / (latest["samples_seen"] - origin)) ** _RECENCY for test in usable]
    inverses = [inverse_noise_scale(test) for test in usable]
    total = sum(weights)
    mean = sum(weight * inverse for weight, inverse in zip(weights, inverses, strict=True)) / total
    squares = sum((weight * (inverse - mean)) ** 2 for weight, inverse in zip(weights, inverses, strict=True))
    error = math.sqrt(squares + (_SINGLE_TEST_ERROR / latest["batch_size"]) ** 2) / total
    return 1 / (max(mean, 0) + _STANDARD_ERRORS * error)
