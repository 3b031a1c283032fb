"""How long a run's steps took, against the pace of its first batch."""

from statistics import mean, quantiles
from time import perf_counter

# The first steps allocate, compile and check.
_WARM_UP_STEPS = 10
_FEWEST_TIMED_STEPS = 10
_MOST_TIMED_STEPS = 10_000
_NEARLY_NO_SAVING, _FEW_STEPS_SAVED = 0.9, 0.75


class StepTimer:
    """From fetching a step to its end, so logs, evaluations and saves stay out. It never waits for the device."""

    def __init__(self) -> None:
        self._started = 0.0
        self._steps = 0
        self._seconds = 0.0
        self._first_batches = 0.0
        self._stock_seconds: list[float] = []  # of untested steps at the first batch

    def start(self) -> None:
        self._started = perf_counter()

    def stop(self, first_batches: float, is_stock_step: bool) -> None:
        self._steps += 1
        if self._steps > _WARM_UP_STEPS:
            seconds = perf_counter() - self._started
            self._seconds += seconds
            self._first_batches += first_batches
            if is_stock_step and len(self._stock_seconds) < _MOST_TIMED_STEPS:
                self._stock_seconds.append(seconds)

    def describe(self, obstacle_to_merging: str | None) -> str:
        if not self._seconds:
            return ""
        took = f"The steps took {_duration(self._seconds)}."
        if len(self._stock_seconds) < _FEWEST_TIMED_STEPS:
            return f"{took} Too few of them had the first batch size to tell how much time growth saved."
        # A rare stall, such as a collection of garbage, would weigh too much among these few.
        stall = 2 * quantiles(self._stock_seconds, n=4)[2]
        stock = mean(min(seconds, stall) for seconds in self._stock_seconds) * self._first_batches
        ratio = self._seconds / stock
        outcome = f"saved {1 - ratio:.0%} of the time" if ratio <= 1 else f"added {ratio - 1:.0%} to the time"
        took += f" At the first batch size they would have taken about {_duration(stock)}, so growth {outcome}."
        if ratio < _NEARLY_NO_SAVING:
            return took
        reason = obstacle_to_merging or "the work on the samples is nearly all of a step, and growth does not reduce it"
        if self._steps - _WARM_UP_STEPS > _FEW_STEPS_SAVED * self._first_batches:
            reason = "the batch grew too little or too late"
        return f"{took} It saved nearly no time: {reason}."


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
