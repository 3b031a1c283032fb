"""When a grown batch has to come down again, and what that means for its later growth. Plain numbers, no Trainer."""

import math
from dataclasses import dataclass
from enum import Enum
from itertools import takewhile
from statistics import mean

from .rules import Tests, inverse_noise_scale

# A setback that begins within this many steps of a growth is blamed on that growth.
STEPS_OF_BLAME = 50
# The noise scale has fallen if this many tests in a row find the batch above the first multiple of it, and together
# above the second. Growth stops at 1.6 times a low estimate, so a wide band lies between growing and coming down.
TESTS_IN_A_FALL = 4
_EXCESS_IN_EACH, _EXCESS_IN_ALL = 2, 3
# Unclipped SGD at too high a rate throws the weights out and back again and again, so that the loss never stays high.
# Its gradient then has spikes, of this multiple of its usual norm. They count for so many steps.
SPIKE, STEPS_PER_SPIKE_COUNT = 3, 50
SPIKES_THAT_HOLD, SPIKES_IN_A_SETBACK = 2, 3


class Cause(str, Enum):
    LOSS_JUMP = "loss_jump"
    GRADIENT_SPIKES = "gradient_spikes"
    NOISE_SCALE = "noise_scale"


@dataclass(frozen=True)
class Retreat:
    """One time that the batch came down. It is a part of the saved state."""

    step: int
    samples_seen: int
    batch_size: int
    next_batch_size: int
    cause: str  # the value of a `Cause`
    evidence_from: int  # tests count again from this many samples seen
    rate: float  # the scheduler's
    was_unstable: bool  # the size itself is to blame, and not the data

    def stable_size(self, rate: float) -> float:
        """Half of the size that was unstable, and more as the scheduler's rate decays."""
        if not self.was_unstable:
            return math.inf
        return self.batch_size / 2 * (self.rate / rate if rate and self.rate else 1)


def latest_low_tests(tests: Tests, batch_size: int) -> Tests:
    """The latest tests in a row that put the noise scale well below `batch_size`, as many as a fall takes at most."""
    latest = reversed([test for test in tests[-TESTS_IN_A_FALL:] if test["grad_variance"] > 0])
    return list(takewhile(lambda test: batch_size * inverse_noise_scale(test) > _EXCESS_IN_EACH, latest))[::-1]


def fallen_noise_scale(tests: Tests, batch_size: int) -> float | None:
    """The noise scale, if the latest tests agree that it is well below `batch_size`."""
    low = latest_low_tests(tests, batch_size)
    if len(low) < TESTS_IN_A_FALL:
        return None
    # Without the largest, since one bad batch has a gradient of any size.
    inverse = mean(sorted(map(inverse_noise_scale, low))[:-1])
    return 1 / inverse if batch_size * inverse > _EXCESS_IN_ALL else None
