"""The options. The `adaptive_*` arguments and the command line's flags are made from this one declaration."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import Any

from .parsing import (
    as_savable,
    as_switch,
    choice,
    flag,
    is_flag_value,
    is_unset,
    parse_schedule,
    positive_number,
    whole_number,
)
from .recorded_run import INHERITED_OPTIONS, REPEATS, RecordedRun, names_a_run, read_run
from .rules import CoordinatewiseTest, InnerProductTest, NormTest, Rule

DEFAULT_ETA = 0.1
ARGUMENT_PREFIX = "adaptive_"

# How a value is parsed, and its type in `TrainingArguments`. With `str` there, the command line takes 6e6 and 100K.
_NUMBER = (positive_number, float | None)
_COUNT = (whole_number, int | str | None)
_FLAG = (flag, bool)
_ESTIMATOR = (partial(choice, choices=("auto", "func", "layerwise", "microbatch")), str)


def _noise_cap(name: str, value: Any) -> float | bool:
    if (switch := as_switch(value)) is not None:
        return switch
    return positive_number(name, value, advice=f"Use {name}=True for the default cap, and {name}=False for none")


def _schedule(name: str, value: Any) -> Callable[[int], Any]:
    return read_run(name, value) if names_a_run(value) and not callable(value) else parse_schedule(name, value)


def _steps_as_samples(name: str, value: Any) -> bool | str:
    return flag(name, value) if is_flag_value(value) else choice(name, value, ("false", "true", "all"))


def _min_batch_size(name: str, value: Any) -> int | str:
    if str(value).strip().lower() == "auto":
        return "auto"
    try:
        return whole_number(name, value)
    except ValueError as error:
        raise ValueError(f'{error} Or use {name}="auto", for one device batch on each process.') from None


def _lr_scaling(name: str, value: Any) -> str:
    # YAML reads `no` and `off` as False.
    return choice(name, "none" if value is False else value, ("auto", "none", "sqrt", "linear"))


def _option(kind: tuple[Callable[[str, Any], Any], Any], description: str, default: Any = None) -> Any:
    is_flag = default is False or kind[0] is flag
    argparse = {"nargs": "?", "const": True} if is_flag else {}  # a flag needs no value
    return field(
        default=default, metadata={"parse": kind[0], "type": kind[1], "help": description, "argparse": argparse}
    )


@dataclass(frozen=True)
class Options:
    eta: float | None = _option(_NUMBER, "Constant of the norm test. 0.1 where no other rule is given.")
    theta: float | None = _option(_NUMBER, "Constant of the inner product test.")
    nu: float | None = _option(_NUMBER, "With theta: constant of the augmented inner product test.")
    coordinatewise: bool = _option(_FLAG, "With eta: run the norm test on each coordinate.", False)
    noise_cap: float | bool | None = _option(
        (_noise_cap, float | str | None),
        "A multiple of the noise scale to stay below; 'true' for the default, or 'off'.",
    )
    max_batch_size: int | None = _option(_COUNT, "Cap on the global batch, in samples per optimizer step.")
    max_micro_batch_size: int | None = _option(_COUNT, "Most samples in one forward pass on one device.")
    test_every: int | None = _option(_COUNT, "Optimizer steps between tests.")
    max_samples: int | None = _option(_COUNT, "The run's budget in samples, in place of num_train_epochs.")
    steps_as_samples: bool | str = _option(
        (_steps_as_samples, str),
        "Count max_steps and the intervals in first batches; with 'all', global_step too.",
        False,
    )
    estimator: str = _option(_ESTIMATOR, "auto, func, layerwise or microbatch.", "auto")
    lr_scaling: str = _option((_lr_scaling, str), "How the optimizer follows: auto, none, sqrt or linear.", "auto")
    schedule: Callable[[int], Any] | None = _option(
        (_schedule, dict | str | None),
        "A fixed schedule in place of a test, such as '0:32 100K:128', or the folder of a finished run to repeat.",
    )
    monitor_only: bool = _option(_FLAG, "Measure and log, but never resize.", False)
    regroup: bool | None = _option(
        (flag, bool | None),
        "'true' regroups a step's samples into fuller passes from step 1, and 'false' never does.",
    )
    max_micro_batch_tokens: int | None = _option(_COUNT, "Most tokens in one forward pass, padding included.")
    min_batch_size: int | str | None = _option(
        (_min_batch_size, int | str | None),
        "Start below your usual batch, at this size; 'auto' for one device batch on each process.",
    )

    def __post_init__(self) -> None:
        if self.nu is not None and self.theta is None:
            raise ValueError(f"`nu`={self.nu} augments the inner product test. Set `theta` as well, or remove `nu`.")
        if self.coordinatewise and (self.theta is not None or self.schedule is not None):
            raise ValueError("`coordinatewise`=True is a form of the norm test. Use it with `eta`, or remove it.")
        if self.monitor_only and self.schedule is not None:
            raise ValueError(f"`monitor_only`=True never resizes, but `schedule`={self.schedule} does. Remove one.")
        if self.noise_cap and self.schedule is not None:
            raise ValueError(f"`noise_cap`={self.noise_cap} needs tests, and a `schedule` runs none. Remove one.")
        if self.min_batch_size is not None and self.schedule is not None:
            raise ValueError(
                f"`min_batch_size`={self.min_batch_size} sets the first size, and so does `schedule`. Remove "
                "`min_batch_size`: a repeated run starts where the original did, and a written schedule can start with "
                "a small size, as in '0:4 10K:32' with `steps_as_samples=True`."
            )
        if self.min_batch_size is not None and self.monitor_only:
            raise ValueError(
                f"`min_batch_size`={self.min_batch_size} changes the batch, but `monitor_only`=True never resizes. "
                "Remove one."
            )
        if self.regroup is False and self.max_micro_batch_tokens is not None:
            raise ValueError(
                f"`max_micro_batch_tokens`={self.max_micro_batch_tokens} bounds regrouped passes, but `regroup`=False "
                "keeps your batches whole. Remove one."
            )

    @cached_property
    def rule(self) -> Rule | None:
        """The test to run; None under a fixed schedule."""
        if self.schedule is not None:
            return None
        if self.theta is not None:
            return InnerProductTest(self.theta, self.nu)
        eta = DEFAULT_ETA if self.eta is None else self.eta
        return CoordinatewiseTest(eta) if self.coordinatewise else NormTest(eta)

    @property
    def follows_noise_scale(self) -> bool:
        if self.schedule is not None or self.monitor_only:
            return False
        return bool(self.noise_cap) or (self.noise_cap is None and self.max_batch_size is None)

    @property
    def has_default_cap(self) -> bool:
        return self.follows_noise_scale and (self.noise_cap is None or self.noise_cap is True)

    @cached_property
    def original(self) -> "Options":
        """The options that chose the sizes: those of the run that `schedule` repeats, or else these."""
        if not isinstance(self.schedule, RecordedRun):
            return self
        recorded = {name: value for name, value in self.schedule.options.items() if name in OPTIONS}
        recorded.update(regroup=self.regroup, max_micro_batch_tokens=self.max_micro_batch_tokens)
        return Options(**recorded)

    def to_json(self) -> dict[str, Any]:
        """Those that are set."""
        saved = {name: value for name in OPTIONS if (value := getattr(self, name)) != OPTIONS[name].default}
        if isinstance(self.schedule, RecordedRun):
            return saved | {"schedule": self.schedule.path, REPEATS: self.schedule.to_json()}
        return saved | ({"schedule": str(as_savable(self.schedule))} if self.schedule is not None else {})

    @cached_property
    def pinning(self) -> "Pinning":
        if isinstance(self.schedule, RecordedRun):
            return self.original.pinning
        has_limit = self.max_batch_size is not None or self.schedule is not None
        is_pinned = self.lr_scaling != "auto" and has_limit and not self.noise_cap
        return Pinning(
            exact_sizes=is_pinned or self.schedule is not None,
            is_pinned=is_pinned,
            keeps_passes=is_pinned and not self.regroup and self.max_micro_batch_tokens is None,
            keeps_estimator=is_pinned or self.estimator != "auto",
        )


@dataclass(frozen=True)
class Pinning:
    """
    A run that names its `lr_scaling`, and its cap or schedule, is pinned: it keeps its results across releases. These
    are the choices that it takes from the library. Naming a schedule or an estimator alone fixes one of them too.
    """

    exact_sizes: bool = False  # otherwise sizes are multiples of the device batch
    # A summed loss then grows with the batch, steps run across the ends of epochs, and the Trainer's intervals and
    # libraries' callbacks count optimizer steps.
    is_pinned: bool = False
    keeps_passes: bool = False  # they are cut by count and then collated. Otherwise, they are cut from whole batches
    keeps_estimator: bool = False  # even a biased one. `func` stands in for `layerwise`, and a stock step may be split


OPTIONS = {option.name: option for option in fields(Options)}
# Each rule's leading option, and the options that belong to it.
_RULE_OPTIONS = {"eta": ("eta", "coordinatewise"), "theta": ("theta", "nu"), "schedule": ("schedule",)}


def parse_options(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Convert and check the options that are set. `prefix` is how the user spelled their names."""
    parsed = {
        name: OPTIONS[name].metadata["parse"](prefix + name, value)
        for name, value in values.items()
        if not (value is None if name == "lr_scaling" else is_unset(value))
    }
    rules = [f"`{prefix}{name}`={parsed[name]}" for name in _RULE_OPTIONS if name in parsed]
    if len(rules) > 1:
        raise ValueError(f"{' and '.join(rules)} each choose a rule for the batch size. Keep one of them.")
    return parsed


def read_arguments(args: Any) -> dict[str, Any]:
    return parse_options({name: getattr(args, ARGUMENT_PREFIX + name, None) for name in OPTIONS}, ARGUMENT_PREFIX)


def resolve_options(keywords: Mapping[str, Any], args: Any) -> Options:
    """Merge the callback's keywords over the Trainer's arguments. A rule among the keywords replaces theirs."""
    values = read_arguments(args)
    if any(rule in keywords for rule in _RULE_OPTIONS):
        replaced = [name for rule, names in _RULE_OPTIONS.items() if rule not in keywords for name in names]
        if "schedule" in keywords:
            replaced.append("noise_cap")
        values = {name: value for name, value in values.items() if name not in replaced}
    values = {name: value for name, value in values.items() if value != OPTIONS[name].default} | dict(keywords)
    if isinstance(run := values.get("schedule"), RecordedRun):
        inherited = {name: run.options[name] for name in INHERITED_OPTIONS if name in run.options}
        if values.get("regroup") is False:
            inherited.pop("max_micro_batch_tokens", None)
        values = inherited | values
    return Options(**values)
