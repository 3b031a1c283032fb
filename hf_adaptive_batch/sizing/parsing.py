"""Option values, batch size schedules among them, as people type them on a command line, in JSON or in YAML."""

import json
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

_SUFFIXES = {"k": 10**3, "m": 10**6, "b": 10**9, "t": 10**12}
_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_FLAGS = _SWITCHES | {"1": True, "0": False}
SCHEDULE_FORMS = (
    'Use a mapping such as {0: 32, 100_000: 128}, a string such as "0:32 100K:128 2M:512", a function, or the folder '
    "of a finished run."
)


def is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() in ("", "none", "null", "~"))


def as_switch(value: Any) -> bool | None:
    """None for all but the words for true and false."""
    return _SWITCHES.get(str(value).strip().lower())


def is_flag_value(value: Any) -> bool:
    return str(value).strip().lower() in _FLAGS


def positive_number(name: str, value: Any, advice: str = "") -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise ValueError(
            f"`{name}` must be a positive, finite number, but is {value!r}. {advice or f'Try {name}=0.1'}."
        )
    return number


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Read 4096, 6e6, "6e6", "1_000" or "100K"."""
    text = str(value).strip().lower() if isinstance(value, (str, numbers.Real)) else ""
    factor = _SUFFIXES.get(text[-1:], 1)
    try:
        number = Decimal(text[:-1] if factor > 1 else text) * factor
    except InvalidOperation:
        number = Decimal("nan")
    if not number.is_finite() or number < minimum or number != number.to_integral_value():
        raise ValueError(
            f"`{name}` must be a whole number of at least {minimum}, but is {value!r}. Write it like 512, 6e6 or 100K."
        )
    return int(number)


def flag(name: str, value: Any) -> bool:
    if not is_flag_value(value):
        raise ValueError(f"`{name}` must be true or false, but is {value!r}.")
    return _FLAGS[str(value).strip().lower()]


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    text = str(value).strip().lower()
    if text not in choices:
        raise ValueError(f"`{name}` is {value!r}. Use one of {', '.join(map(repr, choices))}.")
    return text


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
        raise ValueError(f"`{name}` cannot be read from {value!r}. {SCHEDULE_FORMS}")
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
