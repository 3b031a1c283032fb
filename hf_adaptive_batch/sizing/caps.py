"""How far a test may take the batch."""

import math
from typing import NamedTuple

from .budget import Budget, Cursor
from .cadence import Cadence
from .options import Options
from .state import RunState

# Under `noise_cap`, the batch is at most this part of the budget, and of the samples seen so far.
FEWEST_STEPS = 100
_FEWEST_STEPS_SO_FAR = 30
# It at most doubles while the samples seen grow by this factor, and stays as it is after this part of the run.
_SAMPLES_PER_DOUBLING = 1.25
_LAST_GROWTH = 0.9
# The ramp is ⌈this × √(part of the budget spent)⌉ first batches, and leaves a run at least so many steps.
_RAMP_GROWTH = 5.5
_RAMP_FEWEST_STEPS = 200


class Limit(NamedTuple):
    size: int
    name: str


class Caps:
    """The cap after a test is the lowest of several limits. Its name goes into the message."""

    def __init__(self, options: Options, budget: Budget, cadence: Cadence, state: RunState) -> None:
        self._options = options
        self._budget = budget
        self._cadence = cadence
        self._state = state
        first, cap = state.first_batch_size, options.max_batch_size
        if cap is not None and cap < first and options.rule is not None:
            raise ValueError(
                f"`max_batch_size`={cap} is below the first batch of {first} samples (per_device_train_batch_size × "
                f"gradient_accumulation_steps × processes). Raise it to at least {first}, or start smaller."
            )

    @property
    def ceiling(self) -> Limit:
        """What no step exceeds, whatever the tests or the schedule say."""
        state = self._state
        sizes = {
            "`max_batch_size`": self._options.max_batch_size,
            "the size of the data set": state.epoch_length or state.dataset_length,
            "the memory": state.first_batch_size if state.lacks_memory_to_grow else None,
        }
        return min((Limit(size, name) for name, size in sizes.items() if size), default=Limit(2**53, "nothing"))

    def by_length_of_run(self, position: float, keeps_noise_scale: bool) -> Limit:
        """The cap at a position of the stock run, before any measurement."""
        options, budget, limits = self._options, self._budget, [self.ceiling]
        if options.max_batch_size is not None or options.rule is None:
            return limits[0]
        if options.noise_multiple is not None and budget.samples is not None:
            limits.append(Limit(max(budget.samples // FEWEST_STEPS, 2), "the length of the run"))
        if budget.samples is None:
            # Growth lengthens such a run, so it waits for the logs even though the tests do not.
            position -= position % self._cadence.interval if position > 1 else 0
        if options.noise_multiple is None or budget.samples is None or not keeps_noise_scale:
            limits.append(Limit(self._ramp(position / max(budget.stock_steps, 1)), "the ramp"))
        return min(limits)

    def _ramp(self, spent: float) -> int:
        growth = _RAMP_GROWTH
        if self._budget.samples is not None:
            growth = min(growth, self._budget.stock_steps // _RAMP_FEWEST_STEPS)
        return max(self._state.first_batch_size * max(math.ceil(growth * math.sqrt(spent)), 1), 2)

    def after_test(self, cursor: Cursor, noise_scale: float | None, keeps_noise_scale: bool) -> Limit:
        state, multiple, position = self._state, self._options.noise_multiple, self._budget.position(cursor, True)
        limits = [self.by_length_of_run(position, keeps_noise_scale)]
        if multiple is None:
            return limits[0]
        if noise_scale is None or position > _LAST_GROWTH * self._budget.stock_steps:
            return Limit(state.batch_size, "the end of the run")
        limits.append(Limit(int(multiple * noise_scale), f"{multiple:g} × the noise scale of {noise_scale:,.0f}"))
        earlier = [size for _, seen, size in state.resizes if seen * _SAMPLES_PER_DOUBLING <= state.samples_seen]
        paced = 2 * (earlier[-1] if earlier else state.first_batch_size)
        if self._options.max_batch_size is None:
            paced = min(paced, state.samples_seen // _FEWEST_STEPS_SO_FAR)
        return min(*limits, Limit(paced, f"the pace of growth, below a noise scale of {noise_scale:,.0f}"))

    def most_samples(self) -> int:
        """What a run that only `max_steps` bounds may come to see."""
        steps, interval = self._budget.stock_steps, self._cadence.interval
        stride = interval * max(steps // (1000 * interval), 1)
        first = self._state.first_batch_size
        starts_at_once = self._options.noise_multiple is not None and self._options.max_batch_size is not None
        sizes = {
            start: self.by_length_of_run(start, False).size if start or starts_at_once else first
            for start in range(0, steps, stride)
        }
        return sum(size * min(stride, steps - start) for start, size in sizes.items())
