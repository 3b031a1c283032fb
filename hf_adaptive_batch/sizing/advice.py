"""From the tests of a run at a constant batch to the settings for the next run. Plain numbers, no Trainer."""

import math
from statistics import median_high
from typing import NamedTuple

from .rules import Tests, monitored_noise_scale, noise_scale_lower_bound
from .scaling import CAREFUL_GAIN
from .strategies import Strategy

# A constant batch is too large early on and too small late. The first does more harm, so it is this part of φ.
_PART_OF_NOISE_SCALE = 0.5
# A constant batch has no small first steps either, so it leaves a run more steps than growth does.
_FEWEST_STEPS = 400


class Settings(NamedTuple):
    device_batch_size: int
    accumulation_steps: int
    learning_rate: float
    growth: float  # the batch size over this run's

    def __str__(self) -> str:
        return (
            f"per_device_train_batch_size={self.device_batch_size}, "
            f"gradient_accumulation_steps={self.accumulation_steps}, learning_rate={self.learning_rate:.3g}"
        )


class NoiseScale(NamedTuple):
    value: float
    is_lower_bound: bool = False  # the noise hides the gradient, so this is the low estimate that growth goes by

    @classmethod
    def of(cls, estimate: float | None, tests: Tests) -> "NoiseScale":
        if estimate is not None and estimate < math.inf:
            return cls(max(estimate, 1))
        return cls(max(noise_scale_lower_bound(tests) or 1, 1), is_lower_bound=True)

    def __str__(self) -> str:
        return f"{'at least' if self.is_lower_bound else 'about'} {self.value:,.0f}"


def early_noise_scale(strategy: Strategy) -> NoiseScale:
    """The median test of the first half. Later, the decaying rate raises the noise scale."""
    state = strategy.state
    early = [test for test in state.history if 2 * test["samples_seen"] <= state.samples_seen] or state.history
    return NoiseScale.of(median_high(monitored_noise_scale([test]) or math.inf for test in early), early)


def settings_for(noise_scale: float, strategy: Strategy, learning_rate: float) -> Settings:
    """The device batch never rises, since a larger one may not fit. Accumulation is the first to go."""
    state, power = strategy.state, strategy.scaling.power
    growth = _PART_OF_NOISE_SCALE * noise_scale / state.first_batch_size
    if noise_scale >= state.first_batch_size:
        most = min(state.cursor.step / _FEWEST_STEPS, CAREFUL_GAIN ** (1 / (power or 1)))
        growth = max(min(growth, most), 1)
    own = state.first_device_batch_size * state.first_accumulation_steps
    wanted = max(int(own * growth), 1)
    device_batch = min(state.first_device_batch_size, wanted)
    accumulation = wanted // device_batch
    growth = device_batch * accumulation / own
    return Settings(device_batch, accumulation, learning_rate * growth**power, growth)
