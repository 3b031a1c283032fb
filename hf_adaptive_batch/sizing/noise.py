"""The gradient noise scale φ = tr(Σ) / ‖∇F‖² of McCandlish et al. (arXiv:1812.06162)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

_DECAY = 0.95
_LONGEST_MEMORY = 400  # tests; older ones weigh under 1e-8
# A test weighs (samples seen then ÷ samples seen now) to this power, so half the weight lies in about the last quarter.
_RECENCY = 2
# What one test's 1/φ may be off by, times its batch size, before the tests' own spread shows it.
_SINGLE_TEST_ERROR = 0.5
_STANDARD_ERRORS = 1.5


def monitored_noise_scale(tests: Sequence[Mapping[str, Any]]) -> float | None:
    """
    φ for a constant batch, or None while the noise hides the true gradient.

    ‖g‖² overstates ‖∇F‖² by Var / b. Both terms are unbiased once that is removed, and each is averaged over recent
    tests before the division, because the mean of a ratio is not the ratio of the means.
    """
    noise = signal = 0.0
    for test in tests[-_LONGEST_MEMORY:]:
        noise = _DECAY * noise + test["grad_variance"]
        signal = _DECAY * signal + test["grad_norm_sq"] - test["grad_variance"] / test["batch_size"]
    return noise / signal if signal > 0 else None


def noise_scale_lower_bound(tests: Sequence[Mapping[str, Any]]) -> float | None:
    """
    A low estimate of φ for a batch that grows: the mean of 1/φ = ‖g‖²/Var − 1/b over recent tests, plus 1.5 standard
    errors. Averaging that ratio keeps one large gradient from deciding. The error keeps a few lucky tests from setting
    a size that can never shrink again.
    """
    usable = [test for test in tests[-_LONGEST_MEMORY:] if test["grad_variance"] > 0]
    if not usable:
        return None
    latest = usable[-1]
    weights = [(test["samples_seen"] / latest["samples_seen"]) ** _RECENCY for test in usable]
    inverses = [min(test["grad_norm_sq"] / test["grad_variance"], 1e9) - 1 / test["batch_size"] for test in usable]
    total = sum(weights)
    mean = sum(weight * inverse for weight, inverse in zip(weights, inverses, strict=True)) / total
    squares = sum((weight * (inverse - mean)) ** 2 for weight, inverse in zip(weights, inverses, strict=True))
    error = math.sqrt(squares + (_SINGLE_TEST_ERROR / latest["batch_size"]) ** 2) / total
    return 1 / (max(mean, 0) + _STANDARD_ERRORS * error)
