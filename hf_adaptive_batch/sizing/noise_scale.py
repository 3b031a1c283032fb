"""The simple gradient noise scale of McCandlish et al. (arXiv:1812.06162)."""

from collections.abc import Mapping, Sequence
from typing import Any

_DECAY = 0.95
_LONGEST_MEMORY = 400  # tests; older ones weigh under 1e-8


def smoothed_noise_scale(tests: Sequence[Mapping[str, Any]]) -> float | None:
    """
    tr(Σ) / ‖∇F‖², or None while the noise hides the true gradient.

    ‖g‖² overstates ‖∇F‖² by Var / b. Both terms are unbiased once that is removed, and each is averaged over recent
    tests before the division, because the mean of a ratio is not the ratio of the means.
    """
    noise = signal = 0.0
    for test in tests[-_LONGEST_MEMORY:]:
        noise = _DECAY * noise + test["grad_variance"]
        signal = _DECAY * signal + test["grad_norm_sq"] - test["grad_variance"] / test["batch_size"]
    return noise / signal if signal > 0 else None
