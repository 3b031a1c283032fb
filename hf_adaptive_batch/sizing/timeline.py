"""When a run's steps ended, for a plot against time. Unlike the run's state, it differs between equal runs."""

from time import perf_counter
from typing import Any

TIMES_ATTRIBUTE = "_seconds_at_steps"
# Points lie about this part of the run so far apart.
_SPACING = 0.02


class Timeline:
    """The time between a checkpoint and its resume does not count."""

    def __init__(self, saved: Any = None) -> None:
        is_usable = isinstance(saved, list) and all(_is_point(point) for point in saved)
        self._points: list[list[float]] = list(saved) if is_usable else []
        self._latest = self._points[-1] if self._points else None
        self._origin = 0.0

    def start(self, step: int) -> None:
        self._latest = self._latest or [step, 0.0]
        self._points = self._points or [self._latest]
        self._origin = perf_counter() - self._latest[1]

    def note(self, step: int) -> None:
        self._latest = [step, round(perf_counter() - self._origin, 4)]
        if step >= self._points[-1][0] * (1 + _SPACING):
            self._points.append(self._latest)

    def to_json(self) -> list[list[float]]:
        has_more = self._latest is not None and self._latest is not self._points[-1]
        return [*self._points, *([self._latest] if self._latest and has_more else [])]


def _is_point(point: Any) -> bool:
    return isinstance(point, list) and len(point) == 2 and all(isinstance(number, (int, float)) for number in point)
