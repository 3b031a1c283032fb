"""The four ways in which a batch size is chosen. Each knows when a test is due, its cap, and how to describe itself."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

from .budget import Budget, Cursor, round_up
from .cadence import STEPS_PER_TEST, Cadence
from .options import DEFAULT_ETA, Options
from .parsing import whole_number
from .rules import monitored_noise_scale, noise_scale_lower_bound
from .scaling import OptimizerKind, Scaling
from .state import RunState

Tests = Sequence[Mapping[str, Any]]

# The default cap is √(first batch × φ) / (this × η), which takes the least time to a given loss where a step's fixed
# cost is that of a few first batches (the goodput of Qiao et al., arXiv:2008.12260). It is never above the multiple.
_ROOT_DIVISOR = 5
DEFAULT_NOISE_CAP = 1.6
# Under the noise cap, the batch is at most this part of the budget, and of the samples seen so far.
FEWEST_STEPS = 100
FEWEST_STEPS_SO_FAR = 30
# It at most doubles while the samples seen grow by this factor, and stays as it is after this part of the run.
_SAMPLES_PER_DOUBLING = 1.25
_LAST_GROWTH = 0.9
# The ramp is ⌈this × √(part of the budget spent)⌉ first batches, and leaves a run at least so many steps.
_RAMP_GROWTH = 5.5
_RAMP_FEWEST_STEPS = 200
# Without logging steps to follow, a run is tested about this often, and at least every so many steps.
_TESTS_PER_RUN = 50
_LONGEST_TEST_INTERVAL = 100


class Limit(NamedTuple):
    size: int
    name: str


class Multiples(NamedTuple):
    """What a new batch size is rounded to, and what `max_batch_size` is, which may be less."""

    of_size: int
    of_named_cap: int


class Strategy:
    """A `position` is a step of the stock run."""

    may_resize: ClassVar[bool] = True
    follows_noise_scale: ClassVar[bool] = False

    def __init__(
        self, options: Options, budget: Budget, state: RunState, logs: Cadence | None, optimizer: OptimizerKind
    ) -> None:
        """`logs` is the cadence of the Trainer's logging steps."""
        self.options = options
        self.budget = budget
        self.state = state
        self.optimizer = optimizer
        self.scaling = self.scaling_for(optimizer)
        self.cadence = Cadence(options.test_every) if options.test_every else logs or self._cadence_without_logs()
        first, cap = state.first_batch_size, options.max_batch_size
        if cap is not None and cap < first and options.rule is not None:
            raise ValueError(
                f"`max_batch_size`={cap} is below the first batch of {first} samples (per_device_train_batch_size × "
                f"gradient_accumulation_steps × processes). Raise it to at least {first}, or start smaller."
            )

    def scaling_for(self, optimizer: OptimizerKind) -> Scaling:
        return Scaling.choose(self.options.lr_scaling, self.follows_noise_scale, optimizer)

    def _cadence_without_logs(self) -> Cadence:
        return Cadence(min(max(self.budget.stock_steps // _TESTS_PER_RUN, 1), _LONGEST_TEST_INTERVAL))

    @property
    def ceiling(self) -> Limit:
        """What no step exceeds, whatever the tests or the schedule say."""
        state = self.state
        is_held = self.optimizer.has_own_clock and not self.options.pinning.counts_optimizer_steps
        sizes = {
            "`max_batch_size`": self.options.max_batch_size,
            "the size of the data set": state.epoch_length or state.dataset_length,
            "the memory": state.first_batch_size if state.lacks_memory_to_grow else None,
            "the optimizer": max(state.batch_size, state.first_batch_size) if is_held else None,
        }
        return min((Limit(size, name) for name, size in sizes.items() if size), default=Limit(2**53, "nothing"))

    def cap_at(self, position: float) -> Limit:
        """The cap before any measurement."""
        return self.ceiling

    @property
    def highest_cap(self) -> Limit:
        return self.cap_at(self.budget.stock_steps)

    def cap_after_test(self, tests: Tests) -> Limit:
        return self.cap_at(self.budget.position(self.state.cursor, resized=True))

    def scheduled_size(self) -> int | None:
        return None

    def noise_figures(self, tests: Tests) -> dict[str, float | None]:
        """What the log shows of the noise scale, beside the latest test's own statistics."""
        return {}

    def should_measure(self, start: Cursor, end: Cursor, cost: int, multiples: Multiples) -> bool:
        """Whether the step between the two cursors is tested, if a test adds `cost` steps' worth of work."""
        return self.cadence.is_due(end.step, *self._positions(start, end))

    def _positions(self, start: Cursor, end: Cursor) -> tuple[float, float]:
        return self.budget.position(start, self.state.resized), self.budget.position(end, self.state.resized)

    def room_under(self, cap: Limit, multiples: Multiples) -> int:
        """The largest size that the batch may grow to, or 0 if it has reached that."""
        size = cap.size - cap.size % (
            multiples.of_named_cap if cap.size == self.options.max_batch_size else multiples.of_size
        )
        return size if size > self.state.batch_size else 0

    @property
    def has_tests_in_time(self) -> bool:
        return self.cadence.includes_first_step or self.cadence.interval <= self.budget.stock_steps

    def describe(self) -> str:
        raise NotImplementedError

    def _describe_tests(self) -> str:
        interval = self.cadence.interval
        when = "every step" if interval == 1 else f"every {interval:,} steps"
        if self.cadence.follows_budget:
            when = f"every {interval / self.budget.stock_steps:.1%} of the run"
        return f"{self.options.rule} {when} (`test_every`)"

    def _describe_with_cap(self, cap: str) -> str:
        first = self.state.first_batch_size
        return f"{self._describe_tests()}; first batch {first:,}; cap {cap}; {self.scaling} (`lr_scaling`)."


class FixedSchedule(Strategy):
    def scheduled_size(self) -> int | None:
        assert self.options.schedule is not None
        seen = self.state.samples_seen
        size = self.options.schedule(seen)
        return None if size is None else whole_number(f"schedule({seen})", size)

    def should_measure(self, start: Cursor, end: Cursor, cost: int, multiples: Multiples) -> bool:
        return False

    def describe(self) -> str:
        first = self.state.first_batch_size
        return f"fixed schedule {self.options.schedule}; first batch {first:,}; {self.scaling} (`lr_scaling`)."


class FixedCap(Strategy):
    """The paper's Algorithm 1, under `max_batch_size` or else under the ramp."""

    def cap_at(self, position: float) -> Limit:
        return self.ceiling if self.options.max_batch_size else min(self.ceiling, self._ramp(position))

    def _ramp(self, position: float) -> Limit:
        budget, growth = self.budget, _RAMP_GROWTH
        if not budget.is_in_steps:
            growth = min(growth, budget.stock_steps // _RAMP_FEWEST_STEPS)
        elif position > 1:  # growth lengthens such a run, so it waits for the logs even where the tests do not
            position -= position % self.cadence.interval
        batches = max(math.ceil(growth * math.sqrt(position / max(budget.stock_steps, 1))), 1)
        return Limit(max(self.state.first_batch_size * batches, 2), "the ramp")

    def should_measure(self, start: Cursor, end: Cursor, cost: int, multiples: Multiples) -> bool:
        cap = self.cap_at(self.budget.position(end, resized=True))
        return self.room_under(cap, multiples) > 0 and super().should_measure(start, end, cost, multiples)

    def describe(self) -> str:
        rises = self.options.max_batch_size is None and self.highest_cap.size > self.state.first_batch_size
        rising = "rising over the run to " if rises else ""
        return self._describe_with_cap(f"{rising}{self.highest_cap.size:,} (`max_batch_size`)")


class Monitoring(FixedCap):
    may_resize = False

    def cap_after_test(self, tests: Tests) -> Limit:
        return Limit(self.state.batch_size, "`monitor_only`")

    def noise_figures(self, tests: Tests) -> dict[str, float | None]:
        return {"grad_noise_scale": monitored_noise_scale(tests)}

    def should_measure(self, start: Cursor, end: Cursor, cost: int, multiples: Multiples) -> bool:
        return Strategy.should_measure(self, start, end, cost, multiples)

    def describe(self) -> str:
        return f"monitoring only, with the {self._describe_tests()}; the batch stays at {self.state.batch_size:,}."


class NoiseCap(FixedCap):
    """Algorithm 1 under a cap that follows the measured noise scale."""

    follows_noise_scale = True

    @property
    def _named_multiple(self) -> float | None:
        return None if self.options.noise_cap is True else self.options.noise_cap

    @property
    def _is_bounded_by_run(self) -> bool:
        """A named multiple beside `max_batch_size` is the user's own policy. Beside the default, that is a ceiling."""
        return not (self._named_multiple and self.options.max_batch_size)

    def scaling_for(self, optimizer: OptimizerKind) -> Scaling:
        scaling = super().scaling_for(optimizer)
        return replace(scaling, is_boosted=scaling.carries_adam and not self._named_multiple)

    def _cadence_without_logs(self) -> Cadence:
        return super()._cadence_without_logs() if self.budget.is_in_steps else Cadence(sys.maxsize)

    def cap_at(self, position: float) -> Limit:
        if not self._is_bounded_by_run:
            return self.ceiling
        limits = [self.ceiling]
        if self.budget.samples is not None:
            limits.append(Limit(max(self.budget.samples // FEWEST_STEPS, 2), "the length of the run"))
        if self.budget.is_in_steps or not self.scaling.keeps_noise_scale:
            limits.append(self._ramp(position))
        return min(limits)

    @property
    def highest_cap(self) -> Limit:
        return self.cap_at(_LAST_GROWTH * self.budget.stock_steps)

    def _by_noise(self, noise_scale: float) -> int:
        if self._named_multiple:
            return int(self._named_multiple * noise_scale)
        first = self.state.first_batch_size
        best = math.sqrt(first * noise_scale) / (_ROOT_DIVISOR * (self.options.eta or DEFAULT_ETA))
        # Up to whole passes, since the noise scale is estimated from below and rises until the next test.
        by_root = round_up(math.ceil(best), first // self.state.first_accumulation_steps)
        return min(int(DEFAULT_NOISE_CAP * noise_scale), by_root)

    def cap_after_test(self, tests: Tests) -> Limit:
        state, noise_scale = self.state, noise_scale_lower_bound(tests)
        position = self.budget.position(state.cursor, resized=True)
        if noise_scale is None or position > _LAST_GROWTH * self.budget.stock_steps:
            return Limit(state.batch_size, "the end of the run")
        earlier = [size for _, seen, size in state.resizes if seen * _SAMPLES_PER_DOUBLING <= state.samples_seen]
        paced = 2 * (earlier[-1] if earlier else state.first_batch_size)
        if self._is_bounded_by_run:
            paced = min(paced, state.samples_seen // FEWEST_STEPS_SO_FAR)
        return min(
            self.cap_at(position),
            Limit(self._by_noise(noise_scale), f"the cap for a noise scale of {noise_scale:,.0f}"),
            Limit(paced, f"the pace of growth; the noise scale is {noise_scale:,.0f}"),
        )

    def noise_figures(self, tests: Tests) -> dict[str, float | None]:
        return {"smoothed_noise_scale": noise_scale_lower_bound(tests)}

    def should_measure(self, start: Cursor, end: Cursor, cost: int, multiples: Multiples) -> bool:
        # Tests that the user has asked for, and those of a run that has grown, go on up to the ceiling, for the logs.
        is_for_logs = self.options.test_every or self.state.resized
        if not self.room_under(self.ceiling if is_for_logs else self.highest_cap, multiples):
            return False
        if self.options.test_every:
            return Strategy.should_measure(self, start, end, cost, multiples)
        sizes = self.state.first_batch_size, self.state.batch_size
        return self.cadence.is_test_due(end.step, self._positions(start, end), end.samples_seen, sizes, cost)

    @property
    def has_tests_in_time(self) -> bool:
        return (self.options.test_every or STEPS_PER_TEST) <= _LAST_GROWTH * self.budget.stock_steps

    def _describe_tests(self) -> str:
        if self.options.test_every:
            return super()._describe_tests()
        return f"{self.options.rule} every {STEPS_PER_TEST} steps or more (`test_every`)"

    def describe(self) -> str:
        cap = f"{self._named_multiple:g} × the noise scale" if self._named_multiple else "from the noise scale"
        return self._describe_with_cap(f"{cap} (`noise_cap`), at most {self.highest_cap.size:,}")


def strategy_class(options: Options) -> type[Strategy]:
    if options.schedule is not None:
        return FixedSchedule
    if options.monitor_only:
        return Monitoring
    is_default = options.noise_cap is None and options.max_batch_size is None
    return NoiseCap if options.noise_cap or is_default else FixedCap
