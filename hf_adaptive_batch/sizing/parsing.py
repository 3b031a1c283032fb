"""Option values as people type them on a command line, in JSON or in YAML."""

import math
import numbers
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

_SUFFIXES = {"k": 10**3, "m": 10**6, "b": 10**9, "t": 10**12}
_TRUE = ("true", "yes", "on", "1")
_FALSE = ("false", "no", "off", "0")


def is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() in ("", "none", "null", "~"))


def is_off(value: Any) -> bool:
    return str(value).strip().lower() in ("false", "no", "off")


def is_on(value: Any) -> bool:
    return str(value).strip().lower() in ("true", "yes", "on")


def is_flag_value(text: str) -> bool:
    return text.strip().lower() in _TRUE + _FALSE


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
    text = str(value).strip().lower()
    if not is_flag_value(text):
        raise ValueError(f"`{name}` must be true or false, but is {value!r}.")
    return text in _TRUE


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    text = str(value).strip().lower()
    if text not in choices:
        raise ValueError(f"`{name}` is {value!r}. Use one of {', '.join(map(repr, choices))}.")
    return text
