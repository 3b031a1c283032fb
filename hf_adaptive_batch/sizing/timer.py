"""How long a run's steps took, and how long the Trainer's own steps would have taken."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import median
from time import perf_counter
from typing import Any, TypeVar

from .work import Work

T = TypeVar("T")

# The first steps allocate and compile, with or without the callback.
_WARM_UP_STEPS = 10
_FEWEST_TIMED_STEPS = 10
_MOST_TIMED_STEPS = 10_000
# A third or more of our overhead cannot be timed: it lies inside the loader and the events, and in colder caches.
_WHOLE_OVERHEAD = 1.5
_NEARLY_NO_SAVING, _FEW_STEPS_SAVED = 0.9, 0.75


class StepTimer:
    """
    From fetching a step to its end, so logs, evaluations and saves stay out. It never waits for the device.

    A step's time is the Trainer's own unless it passes in `ours`, and there it is the Trainer's again in `theirs`.
    Only the Trainer's part of a stock step tells what the run would have taken without the callback.
    """

    def __init__(self) -> None:
        self.overhead = 0.0  # of the current step
        self.seconds_in_checks = 0.0
        self._started = 0.0
        self._steps = 0
        self._seconds = 0.0  # after the warm-up, but for the checks in it
        self._first_batches = 0.0
        self._stock_seconds: list[float] = []
        self._work, self._own_work = Work(), Work()  # of the steps that may be regrouped

    def start(self) -> None:
        self._started, self.overhead = perf_counter(), 0.0

    def ours(self, function: Callable[..., T], *args: Any) -> T:
        started = perf_counter()
        try:
            return function(*args)
        finally:
            self.overhead += perf_counter() - started

    def theirs(self, function: Callable[..., T], *args: Any) -> T:
        started = perf_counter()
        try:
            return function(*args)
        finally:
            self.overhead -= perf_counter() - started

    @contextmanager
    def checking(self) -> Iterator[None]:
        started = perf_counter()
        yield
        self.seconds_in_checks += perf_counter() - started

    def count(self, work: Work, own_work: Work) -> None:
        self._work += work
        self._own_work += own_work

    def stop(self, first_batches: float, is_stock_step: bool) -> None:
        self._steps += 1
        if self._steps <= _WARM_UP_STEPS:
            self._seconds = self.seconds_in_checks
            return
        seconds = perf_counter() - self._started
        self._seconds += seconds
        self._first_batches += first_batches
        if is_stock_step and len(self._stock_seconds) < _MOST_TIMED_STEPS:
            self._stock_seconds.append(max(seconds - _WHOLE_OVERHEAD * self.overhead, (seconds - self.overhead) / 2))

    def describe_passes(self) -> str:
        work, own = self._work, self._own_work
        if work == own:
            return ""
        made, usual = f"{work.passes:,} passes", f"{own.passes:,}"
        if own.tokens:
            made, usual = f"{made} of {work.tokens:,} padded tokens in all", f"{usual} of {own.tokens:,}"
        checks = f"The checks took {_duration(self.seconds_in_checks)}."
        return f"The regrouped steps ran {made}, where your own batches would have been {usual}. {checks}"

    def describe_time(self, obstacle_to_merging: str | None) -> str:
        if not self._first_batches:
            return ""
        took = f"The steps took {_duration(self._seconds)}, checks and tests included."
        if len(self._stock_seconds) < _FEWEST_TIMED_STEPS:
            return f"{took} Too few of them ran as without the callback to tell how much time that saved."
        # The median leaves out stalls, and lies below the mean where batches vary, so the saving errs on the low side.
        stock = median(self._stock_seconds) * self._first_batches
        ratio = self._seconds / stock
        outcome = f"saved {1 - ratio:.0%} of the time" if ratio <= 1 else f"added {ratio - 1:.0%} to the time"
        took += f" At the pace of the first steps they would have taken about {_duration(stock)}, so growth {outcome}."
        if ratio < _NEARLY_NO_SAVING:
            return took
        reason = obstacle_to_merging or "the work on the samples is nearly all of a step, and growth does not reduce it"
        if self._steps - _WARM_UP_STEPS > _FEW_STEPS_SAVED * self._first_batches:
            reason = "the batch grew too little or too late"
        return f"{took} {'It gained so little' if ratio <= 1 else 'It gained nothing'} because {reason}."


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
