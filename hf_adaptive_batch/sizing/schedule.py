"""Fixed batch size schedules: samples seen in, global batch size out."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .parsing import whole_number

_FORMS = 'Use a mapping such as {0: 32, 100_000: 128}, a string such as "0:32 100K:128 2M:512", or a function.'


@dataclass(frozen=True)
class StagedSchedule:
    """Pairs of (samples seen, batch size), in rising order of samples."""

    stages: tuple[tuple[int, int], ...]

    def __call__(self, samples_seen: int) -> int | None:
        """The size that is due, or None before the first stage."""
        return next((size for start, size in reversed(self.stages) if start <= samples_seen), None)

    def __str__(self) -> str:
        return " ".join(f"{start}:{size}" for start, size in self.stages)


class SavableSchedule(str):
    """A function that is saved as its name, for `TrainingArguments`, which go into JSON and into each checkpoint."""

    function: Callable[[int], Any]

    def __new__(cls, function: Callable[[int], Any]) -> "SavableSchedule":
        schedule = super().__new__(cls, f"function {getattr(function, '__name__', type(function).__name__)}")
        schedule.function = function
        return schedule

    def __call__(self, samples_seen: int) -> Any:
        return self.function(samples_seen)

    def __deepcopy__(self, memo: dict[int, Any]) -> "SavableSchedule":
        return self

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


def as_savable(schedule: Callable[[int], Any]) -> str:
    if isinstance(schedule, StagedSchedule):
        return str(schedule)
    return schedule if isinstance(schedule, SavableSchedule) else SavableSchedule(schedule)


def parse_schedule(name: str, value: Any) -> Callable[[int], Any]:
    if callable(value):
        return value
    pairs = _pairs(value)
    if not pairs or any(len(pair) != 2 for pair in pairs):
        raise ValueError(f"`{name}` cannot be read from {value!r}. {_FORMS}")
    stages = sorted(
        (whole_number(f"{name} threshold", start, minimum=0), whole_number(f"{name} batch size", size))
        for start, size in pairs
    )
    if len(dict(stages)) < len(stages):
        raise ValueError(f"`{name}` names a threshold twice in {value!r}. Give each threshold one batch size.")
    return StagedSchedule(tuple(stages))


def _pairs(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return list(value.items())
    if not isinstance(value, str):
        return []
    if value.lstrip().startswith("{"):
        try:
            return list(json.loads(value, object_pairs_hook=list))
        except json.JSONDecodeError:
            return []
    return [stage.split(":") for stage in value.replace(", ", " ").split()]
