"""The four ways in which a batch size is chosen. Each knows when a test is due, its cap, and how to describe itself."""

import math
import sys
from bisect import bisect_right
from dataclasses import replace
from enum import Enum
from typing import ClassVar, NamedTuple

from .budget import Budget, Cursor, round_up
from .cadence import STEPS_PER_FOLLOW_UP, STEPS_PER_TEST, Cadence
from .options import DEFAULT_ETA, Options
from .parsing import whole_number
from .recorded_run import RecordedRun
from .retreats import SPIKES_THAT_HOLD, TESTS_IN_A_FALL, Cause, fallen_noise_scale, latest_low_tests
from .rules import Tests, monitored_noise_scale, noise_scale_lower_bound
from .scaling import OptimizerKind, Scaling
from .state import RunState

# The default cap is √(first batch × φ) / (this × η), which takes the least time to a given loss where a step's fixed
# cost is that of a few first batches (the goodput of Qiao et al., arXiv:2008.12260). It is never above the multiple.
_ROOT_DIVISOR = 5
DEFAULT_NOISE_CAP = 1.6
# Spikes at a batch below this part of φ come from the data, and not from SGD's rate.
_NOISE_CAP_AFTER_SPIKES = 0.3
# Under the noise cap, the batch is at most this part of the budget, and of the samples seen so far.
FEWEST_STEPS = 100
FEWEST_STEPS_SO_FAR = 30
# It at most doubles while the samples seen grow by this factor, and stays as it is after this part of the run.
_SAMPLES_PER_DOUBLING = 1.25
_LAST_GROWTH = 0.9
# From `min_batch_size`, the least size rises with the samples seen, until it is the user's batch. The rise takes so
# many times the stock run's steps, which leaves the whole run under four times as many.
_STEPS_OF_THE_RISE = 2.6
# The ramp is ⌈this × √(part of the budget spent)⌉ first batches, and leaves a run at least so many steps.
_RAMP_GROWTH = 5.5
_RAMP_FEWEST_STEPS = 200
# Without logging steps to follow, a run is tested about this often, and at least every so many steps.
_TESTS_PER_RUN = 50
_LONGEST_TEST_INTERVAL = 100


class Bound(str, Enum):
    """What limits the batch. The values are for messages."""

    NOTHING = "nothing"
    MAX_BATCH_SIZE = "`max_batch_size`"
    DATA_SET = "the size of the data set"
    MEMORY = "the memory"
    OPTIMIZER = "the optimizer"
    RAMP = "the ramp, which rises over the run"
    MONITORING = "`monitor_only`"
    RUN_LENGTH = "the length of the run"
    RUN_END = "the end of the run"
    NOISE_SCALE = "the noise scale"
    PACE = "the pace of growth"
    SPIKES = "spikes of the gradient"
    UNSTABLE_SIZE = "a size that was unstable"


class Limit(NamedTuple):
    size: int
    bound: Bound


class Fall(NamedTuple):
    size: int
    noise_scale: float
    tests: Tests  # those that show it


class Multiples(NamedTuple):
    """What a new batch size is rounded to, and what `max_batch_size` is, which may be less."""

    of_size: int
    of_named_cap: int


class Strategy:
    """A `position` is a step of the stock run."""

    may_resize: ClassVar[bool] = True

    def __init__(
        self, options: Options, budget: Budget, state: RunState, logs: Cadence | None, optimizer: OptimizerKind
    ) -> None:
        """`logs` is the cadence of the Trainer's logging steps."""
        self.options = options
        self.budget = budget
        self.state = state
        self.optimizer = optimizer
        self.scaling = self.scaling_for(optimizer)
        self.cadence = self._cadence(logs)
        first, cap = state.first_batch_size, options.max_batch_size
        if state.min_batch_size and cap is not None and cap < state.min_batch_size:
            raise ValueError(
                f"`max_batch_size`={cap} is below the {state.min_batch_size} samples that `min_batch_size` starts at. "
                "Raise it, or remove one."
            )
        if state.min_batch_size and options.monitor_only:
            raise ValueError(
                f"The checkpoint's run started with `min_batch_size`, and `monitor_only`=True would hold its batch at "
                f"{state.batch_size} to the end. Resume without `monitor_only`."
            )
        if state.min_batch_size and optimizer.has_own_clock:
            raise ValueError(
                f"`min_batch_size` takes more steps, and {optimizer.name} sets its rate from its own count of steps, "
                "so its schedule would run ahead. Use an optimizer whose rate a scheduler sets, or remove the option."
            )
        if cap is not None and cap < state.starting_size and options.rule is not None:
            raise ValueError(
                f"`max_batch_size`={cap} is below the first batch of {first} samples (per_device_train_batch_size × "
                f"gradient_accumulation_steps × processes). Raise it to at least {first}, or start smaller."
            )
        if isinstance(run := options.schedule, RecordedRun) and run.first_batch_size != first:
            raise ValueError(
                f"`schedule` repeats the run in {run}, whose first batch had {run.first_batch_size} samples, but this "
                f"run's has {first}. Make per_device_train_batch_size × gradient_accumulation_steps × processes equal "
                f"{run.first_batch_size}, or write the sizes out, as in schedule='{run.sizes}'."
            )

    def scaling_for(self, optimizer: OptimizerKind) -> Scaling:
        original = self.options.original
        scaling = Scaling.choose(self.options.lr_scaling, original.follows_noise_scale, optimizer)
        allows_for_lag = scaling.carries_adam and original.has_default_cap
        return replace(scaling, allows_for_lag=allows_for_lag, follows_down=self.state.min_batch_size is not None)

    def _cadence(self, logs: Cadence | None) -> Cadence:
        if self.options.test_every:
            return Cadence(self.options.test_every)
        if self.state.min_batch_size and not self.options.follows_noise_scale:  # the logs are many small steps apart
            return Cadence(STEPS_PER_TEST)
        return logs or self._cadence_without_logs()

    @property
    def steps_at_start(self) -> int:
        """Those that the run takes if its batch never grows."""
        return self.budget.stock_steps * self.state.first_batch_size // self.state.starting_size

    def _cadence_without_logs(self) -> Cadence:
        return Cadence(min(max(self.budget.stock_steps // _TESTS_PER_RUN, 1), _LONGEST_TEST_INTERVAL))

    @property
    def ceiling(self) -> Limit:
        """What no step exceeds, whatever the tests or the schedule say."""
        state = self.state
        is_held = self.optimizer.has_own_clock and not self.options.pinning.is_pinned
        sizes = {
            Bound.MAX_BATCH_SIZE: self.options.max_batch_size,
            Bound.DATA_SET: state.epoch_length or state.dataset_length,
            Bound.MEMORY: state.first_batch_size if state.lacks_memory_to_grow else None,
            Bound.OPTIMIZER: max(state.batch_size, state.first_batch_size) if is_held else None,
        }
        return min((Limit(size, bound) for bound, size in sizes.items() if size), default=Limit(2**53, Bound.NOTHING))

    def cap_at(self, position: float) -> Limit:
        """The cap before any measurement."""
        return self.ceiling

    @property
    def highest_cap(self) -> Limit:
        return self.cap_at(self.budget.stock_steps)

    def cap_after_test(self, tests: Tests) -> Limit:
        return self.cap_at(self.budget.position(self.state.cursor, resized=True))

    @property
    def least_size(self) -> int:
        """What a test raises the batch to, whatever it finds, and what no retreat goes below."""
        return self.state.starting_size

    def fallen_cap(self) -> Fall | None:
        """What the batch has to come down to, if the latest tests say so."""
        return None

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
        return self.cadence.includes_first_step or self.cadence.interval <= self.steps_at_start

    def describe(self) -> str:
        raise NotImplementedError

    def _describe_tests(self) -> str:
        interval = self.cadence.interval
        when = "every step" if interval == 1 else f"every {interval:,} steps"
        if self.cadence.follows_budget:
            when = f"every {interval / self.budget.stock_steps:.1%} of the run"
        return f"{self.options.rule} measures the noise {when}"

    def _describe_growth(self, how: str) -> str:
        return f"{self._start} and {how}. {self.scaling} The {self._describe_tests()}."

    @property
    def _start(self) -> str:
        state = self.state
        below = f", below your usual {state.first_batch_size:,}," if state.min_batch_size else ""
        return f"the batch starts at {state.starting_size:,}{below}"


class FixedSchedule(Strategy):
    def scheduled_size(self) -> int | None:
        assert self.options.schedule is not None
        seen = self.state.samples_seen
        size = self.options.schedule(seen)
        return None if size is None else whole_number(f"schedule({seen})", size)

    def should_measure(self, start: Cursor, end: Cursor, cost: int, multiples: Multiples) -> bool:
        return False

    def describe(self) -> str:
        schedule = self.options.schedule
        source = f"repeats the sizes of the run in {schedule}"
        if not isinstance(schedule, RecordedRun):
            source = f"follows the fixed schedule {schedule}"
        return f"{self._start} and {source}. {self.scaling}"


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
        return Limit(max(self.state.first_batch_size * batches, 2), Bound.RAMP)

    def should_measure(self, start: Cursor, end: Cursor, cost: int, multiples: Multiples) -> bool:
        cap = self.cap_at(self.budget.position(end, resized=True))
        return self.room_under(cap, multiples) > 0 and super().should_measure(start, end, cost, multiples)

    def describe(self) -> str:
        rises = self.options.max_batch_size is None and self.highest_cap.size > self.state.starting_size
        cap = "under a cap that rises over the run to" if rises else "to at most"
        growth = self._describe_growth(f"grows when the gradient is too noisy, {cap} {self.highest_cap.size:,}")
        return f"{growth} A batch at the limit is not tested."


class Monitoring(FixedCap):
    may_resize = False

    def cap_after_test(self, tests: Tests) -> Limit:
        return Limit(self.state.batch_size, Bound.MONITORING)

    def noise_figures(self, tests: Tests) -> dict[str, float | None]:
        return {"grad_noise_scale": monitored_noise_scale(tests)}

    def should_measure(self, start: Cursor, end: Cursor, cost: int, multiples: Multiples) -> bool:
        return Strategy.should_measure(self, start, end, cost, multiples)

    def describe(self) -> str:
        return f"monitoring only, so the batch stays at {self.state.batch_size:,}. The {self._describe_tests()}."


class NoiseCap(FixedCap):
    """Algorithm 1 under a cap that follows the measured noise scale."""

    @property
    def _named_multiple(self) -> float | None:
        return None if self.options.noise_cap is True else self.options.noise_cap

    @property
    def _origin(self) -> int:
        """The samples seen before the evidence that counts. After a retreat, the batch grows as in a new run."""
        return self.state.retreats[-1].evidence_from if self.state.retreats else 0

    def _fresh(self, tests: Tests) -> Tests:
        return tests[bisect_right(tests, self._origin, key=lambda test: test["samples_seen"]) :]

    def _noise_scale(self, tests: Tests) -> float | None:
        return noise_scale_lower_bound(self._fresh(tests), self._origin)

    @property
    def _is_bounded_by_run(self) -> bool:
        """A named multiple beside `max_batch_size` is the user's own policy. Beside the default, that is a ceiling."""
        return not (self._named_multiple and self.options.max_batch_size)

    def _cadence_without_logs(self) -> Cadence:
        return super()._cadence_without_logs() if self.budget.is_in_steps else Cadence(sys.maxsize)

    def cap_at(self, position: float) -> Limit:
        if not self._is_bounded_by_run:
            return self.ceiling
        limits = [self.ceiling]
        if self.budget.samples is not None:
            least = self.state.first_batch_size if self.state.min_batch_size else 2
            limits.append(Limit(max(self.budget.samples // FEWEST_STEPS, least), Bound.RUN_LENGTH))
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
        state, noise_scale = self.state, self._noise_scale(tests)
        position = self.budget.position(state.cursor, resized=True)
        if noise_scale is None or position > _LAST_GROWTH * self.budget.stock_steps:
            return Limit(state.batch_size, Bound.RUN_END)
        limits = [
            self.cap_at(position),
            Limit(self._by_noise(noise_scale), Bound.NOISE_SCALE),
            Limit(self._by_pace(), Bound.PACE),
        ]
        if len(state.spike_steps) >= SPIKES_THAT_HOLD:
            limits.append(Limit(state.batch_size, Bound.SPIKES))
        elif state.spiking_rate and (rate := state.loss_watch.rate):
            # The user's rate was already near its limit, so growth only makes up for what the scheduler takes off it.
            by_rate = state.starting_size * state.spiking_rate / rate
            limits.append(Limit(int(max(by_rate, _NOISE_CAP_AFTER_SPIKES * noise_scale)), Bound.SPIKES))
        stable = min((retreat.stable_size(state.loss_watch.rate) for retreat in state.retreats), default=math.inf)
        if self.options.has_default_cap and stable < math.inf:
            limits.append(Limit(int(stable), Bound.UNSTABLE_SIZE))
        return min(limits)

    def _by_pace(self) -> int:
        state, start, base = self.state, 0, self.state.starting_size
        if state.retreats:
            latest = state.retreats[-1]
            start, base = latest.samples_seen, latest.next_batch_size
            if latest.cause == Cause.NOISE_SCALE and state.samples_seen < _SAMPLES_PER_DOUBLING * start:
                return base  # so that the batch does not swing
        since = state.samples_seen - start
        earlier = [size for _, seen, size in state.resizes if 0 < (seen - start) * _SAMPLES_PER_DOUBLING <= since]
        paced = 2 * (earlier[-1] if earlier else base)
        return min(paced, state.samples_seen // FEWEST_STEPS_SO_FAR) if self._is_bounded_by_run else paced

    @property
    def least_size(self) -> int:
        state, budget = self.state, self.budget
        if state.min_batch_size is None or not self.options.has_default_cap:
            return state.starting_size
        # A rise in proportion to the samples seen, by a factor of r, takes (1 + ln r) ÷ `slope` of the stock steps.
        slope = (1 + math.log(state.first_batch_size / state.min_batch_size)) / _STEPS_OF_THE_RISE
        spent = budget.position(state.cursor, resized=True) / max(budget.stock_steps, 1)
        one_pass = state.first_batch_size // state.first_accumulation_steps
        size = round_up(math.ceil(min(slope * spent, 1) * state.first_batch_size), one_pass)
        return max(min(size, self.ceiling.size), state.min_batch_size)

    @property
    def _can_come_down(self) -> bool:
        return self.options.has_default_cap and self.state.batch_size > self.least_size

    @property
    def _latest_tests(self) -> Tests:
        """Those since the latest retreat, as many as it takes to show a fall of the noise scale."""
        start = self.state.retreats[-1].step if self.state.retreats else 0
        return [test for test in self.state.history[-TESTS_IN_A_FALL:] if test["step"] > start]

    def fallen_cap(self) -> Fall | None:
        tests = self._latest_tests
        noise_scale = fallen_noise_scale(tests, self.state.batch_size) if self._can_come_down else None
        return None if noise_scale is None else Fall(self._by_noise(noise_scale), noise_scale, tests)

    def noise_figures(self, tests: Tests) -> dict[str, float | None]:
        return {"smoothed_noise_scale": self._noise_scale(tests)}

    def should_measure(self, start: Cursor, end: Cursor, cost: int, multiples: Multiples) -> bool:
        if not self._is_test_due(start, end, cost, multiples):
            return False
        # Tests that the user has asked for, and those of a run that has grown, go on up to the ceiling, for the logs.
        is_for_logs = self.options.test_every or self.state.resized
        return self._can_come_down or self.room_under(self.ceiling if is_for_logs else self.highest_cap, multiples) > 0

    def _is_test_due(self, start: Cursor, end: Cursor, cost: int, multiples: Multiples) -> bool:
        if self.options.test_every:
            return Strategy.should_measure(self, start, end, cost, multiples)
        if self._is_follow_up_due(end.step, cost):
            return True
        sizes, samples = (self.state.first_batch_size, self.state.batch_size), end.samples_seen - self._origin
        return self.cadence.is_test_due(end.step, self._positions(start, end), samples, sizes, cost)

    def _is_follow_up_due(self, step: int, cost: int) -> bool:
        """A low noise scale is confirmed or ruled out soon, since the usual tests may be hundreds of steps apart."""
        low = latest_low_tests(self._latest_tests, self.state.batch_size) if self._can_come_down else []
        return 0 < len(low) < TESTS_IN_A_FALL and step == low[-1]["step"] + STEPS_PER_FOLLOW_UP * cost

    @property
    def has_tests_in_time(self) -> bool:
        return (self.options.test_every or STEPS_PER_TEST) <= _LAST_GROWTH * self.steps_at_start

    def _describe_tests(self) -> str:
        if self.options.test_every:
            return super()._describe_tests()
        return f"{self.options.rule} measures the noise every {STEPS_PER_TEST} steps or less often"

    def describe(self) -> str:
        cap = f"{self._named_multiple:g} × the noise scale and " if self._named_multiple else ""
        return self._describe_growth(f"grows as the gradient gets noisier, to at most {cap}{self.highest_cap.size:,}")


def strategy_class(options: Options) -> type[Strategy]:
    if options.schedule is not None:
        return FixedSchedule
    if options.monitor_only:
        return Monitoring
    return NoiseCap if options.follows_noise_scale else FixedCap
