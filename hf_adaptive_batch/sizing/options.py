"""The options, validated in one place for the callback's keywords and the `adaptive_*` arguments."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from .parsing import choice, flag, is_unset, positive_number, whole_number
from .rules import CoordinatewiseTest, InnerProductTest, NormTest, Rule
from .schedule import parse_schedule

DEFAULT_ETA = 0.1
ARGUMENT_PREFIX = "adaptive_"


def _lr_scaling(name: str, value: Any) -> str:
    # YAML reads `no` and `off` as False.
    return choice(name, "none" if value is False else value, ("auto", "none", "sqrt", "linear"))


_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    "eta": positive_number,
    "theta": positive_number,
    "nu": positive_number,
    "coordinatewise": flag,
    "max_batch_size": whole_number,
    "max_micro_batch_size": whole_number,
    "test_every": whole_number,
    "max_samples": whole_number,
    "estimator": partial(choice, choices=("auto", "func", "layerwise", "microbatch")),
    "lr_scaling": _lr_scaling,
    "schedule": parse_schedule,
    "monitor_only": flag,
}
# Each rule's leading option, and the options that belong to it.
_RULE_OPTIONS = {"eta": ("eta", "coordinatewise"), "theta": ("theta", "nu"), "schedule": ("schedule",)}


@dataclass(frozen=True)
class Options:
    eta: float | None = None
    theta: float | None = None
    nu: float | None = None
    coordinatewise: bool = False
    max_batch_size: int | None = None
    max_micro_batch_size: int | None = None
    test_every: int | None = None
    max_samples: int | None = None
    estimator: str = "auto"
    lr_scaling: str = "auto"
    schedule: Callable[[int], Any] | None = None
    monitor_only: bool = False

    def __post_init__(self) -> None:
        if self.nu is not None and self.theta is None:
            raise ValueError(f"`nu`={self.nu} augments the inner product test. Set `theta` as well, or remove `nu`.")
        if self.coordinatewise and (self.theta is not None or self.schedule is not None):
            raise ValueError("`coordinatewise`=True is a form of the norm test. Use it with `eta`, or remove it.")
        if self.monitor_only and self.schedule is not None:
            raise ValueError(f"`monitor_only`=True never resizes, but `schedule`={self.schedule} does. Remove one.")

    @property
    def rule(self) -> Rule | None:
        """The test to run; None under a fixed schedule."""
        if self.schedule is not None:
            return None
        if self.theta is not None:
            return InnerProductTest(self.theta, self.nu)
        eta = DEFAULT_ETA if self.eta is None else self.eta
        return CoordinatewiseTest(eta) if self.coordinatewise else NormTest(eta)


def parse_options(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Convert and check the options that are set. `prefix` is how the user spelled their names."""
    parsed = {
        name: _PARSERS[name](prefix + name, value)
        for name, value in values.items()
        if not (value is None if name == "lr_scaling" else is_unset(value))
    }
    rules = [f"`{prefix}{name}`={parsed[name]}" for name in _RULE_OPTIONS if name in parsed]
    if len(rules) > 1:
        raise ValueError(f"{' and '.join(rules)} each choose a rule for the batch size. Keep one of them.")
    return parsed


def read_arguments(args: Any) -> dict[str, Any]:
    return parse_options({name: getattr(args, ARGUMENT_PREFIX + name, None) for name in _PARSERS}, ARGUMENT_PREFIX)


def resolve_options(keywords: Mapping[str, Any], args: Any) -> Options:
    """Merge the callback's keywords over the Trainer's arguments. A rule among the keywords replaces theirs."""
    values = read_arguments(args)
    if any(rule in keywords for rule in _RULE_OPTIONS):
        replaced = [name for rule, names in _RULE_OPTIONS.items() if rule not in keywords for name in names]
        values = {name: value for name, value in values.items() if name not in replaced}
    return Options(**{**values, **keywords})
