"""All that a run must remember, and its form in a checkpoint."""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import asdict, dataclass, field, fields
from typing import Any, NamedTuple

from .budget import Budget, Cursor
from .loss_watch import LossWatch
from .retreats import Cause, Retreat

FORMAT_VERSION = 5
STATE_ATTRIBUTE = "run_state"
_CALLBACK_NAME = "AdaptiveBatchCallback"
Check = Callable[[Any], bool]
_LOSS_MEANS = ("ITEMS", "SAMPLES", "LABELS", "SHIFTED_LABELS", "SUM", "BATCH")
_SINCE_FORMAT_2 = (
    *("lacks_memory_to_grow", "uncounted_samples", "largest_step_size", "adam_products"),
    *("loss_mean", "grouping", "rows_checked_at", "grouping_checked_at"),
)
_SINCE_FORMAT_4 = (
    *("grouping_reason", "paddings", "batches_per_lot", "fitting_sizes", "measured_sizes", "size_ceilings"),
    *("refused_kinds", "retreats", "loss_watch", "unjudged_losses", "adam_noise", "largest_gain", "options"),
    *("gradient_norms", "spike_steps", "spiking_rate"),
)
_SINCE_FORMAT_5 = ("coverage", "confirmed_at", "spent_on_checks", "min_batch_size")


def _is_count(value: Any) -> bool:
    return type(value) is int and value >= 0


def _is_size(value: Any) -> bool:
    return _is_count(value) and value > 0


def _is_figures(value: Any) -> bool:
    return isinstance(value, dict) and all(isinstance(figure, (int, float)) for figure in value.values())


def _is_cursor(value: Any) -> bool:
    names = {item.name for item in fields(Cursor)}
    return isinstance(value, dict) and set(value) == names and all(map(_is_count, value.values()))


def _is_a(*types: type) -> Check:
    return lambda value: type(value) in types


def _list_of(check: Check, length: int | None = None) -> Check:
    return lambda value: isinstance(value, list) and length in (None, len(value)) and all(map(check, value))


def _dict_of(check: Check) -> Check:
    return lambda value: isinstance(value, dict) and all(map(check, value.values()))


def _record_of(**checks: Check) -> Check:
    return lambda value: (
        isinstance(value, dict) and set(value) == set(checks) and all(checks[name](value[name]) for name in checks)
    )


def _is_pass_size(value: Any) -> bool:
    """Five counts, and two for each padded axis."""
    return _list_of(_is_count)(value) and len(value) >= 5 and len(value) % 2 == 1


def _is_pass_size_or_empty(value: Any) -> bool:
    return value == [] or _is_pass_size(value)


def _is_pass_sizes(value: Any) -> bool:
    return _list_of(_is_pass_size)(value) and len(set(map(len, value))) <= 1


def _is_resize(value: Any) -> bool:
    return _list_of(_is_count, 3)(value) and value[2] > 0


def _is_test(value: Any) -> bool:
    names = ("step", "samples_seen", "batch_size", "next_batch_size", "grad_variance", "grad_norm_sq")
    return _is_figures(value) and all(name in value for name in names) and value["batch_size"] > 0


def _is_padding(value: Any) -> bool:
    checks = {"value": _is_a(bool, int, float), "side": lambda side: side in ("left", "right"), "multiple": _is_size}
    return isinstance(value, dict) and all(
        name.partition(":")[0] in checks and checks[name.partition(":")[0]](fact) for name, fact in value.items()
    )


_is_number = _is_a(int, float)
_is_retreat = _record_of(
    step=_is_count,
    samples_seen=_is_count,
    batch_size=_is_size,
    next_batch_size=_is_size,
    cause=lambda value: value in list(Cause),
    evidence_from=_is_count,
    rate=_is_number,
    was_unstable=_is_a(bool),
)
_is_coverage = _record_of(
    most=_is_pass_size_or_empty, widths=_list_of(_list_of(_is_count, 2)), traits=_list_of(_is_a(str))
)
_is_loss_watch = _record_of(
    steps=_is_count,
    mean=_is_number,
    variance=_is_number,
    ceiling=_is_a(int, float, type(None)),
    first_loss=_is_a(int, float, type(None)),
    rate=_is_number,
    high_losses=_list_of(_is_number),
)


def _saved(check: Check, **default: Any) -> Any:
    return field(metadata={"check": check}, **default)


def _saved_or_none(check: Check) -> Any:
    return _saved(lambda value: value is None or check(value), default=None)


@dataclass
class RunState:
    """Each group of fields is written by one owner. Every field is saved, and has its check for being read again."""

    # The run's shape at step 1. A resumed run keeps it, whatever its own arguments say.
    first_batch_size: int = _saved(_is_size)
    first_device_batch_size: int = _saved(_is_size)
    first_accumulation_steps: int = _saved(_is_size)
    dataset_length: int | None = _saved_or_none(_is_size)
    epoch_length: int | None = _saved_or_none(_is_size)

    # `BatchPolicy`
    min_batch_size: int | None = _saved_or_none(_is_size)  # where the run has started below its first batch
    batch_size: int = _saved(_is_size, default=1)  # of the next step
    resized: bool = _saved(_is_a(bool), default=False)
    history: list[dict[str, Any]] = _saved(_list_of(_is_test), default_factory=list)  # one record per test
    resizes: list[list[int]] = _saved(_list_of(_is_resize), default_factory=list)  # step, samples, size
    unlogged: dict[str, float] = _saved(_is_figures, default_factory=dict)  # the latest test's, until the next log
    lacks_memory_to_grow: bool = _saved(_is_a(bool), default=False)  # found out anew after a resume
    retreats: list[Retreat] = _saved(_list_of(_is_retreat), default_factory=list)
    loss_watch: LossWatch = _saved(_is_loss_watch, default_factory=LossWatch)
    spike_steps: list[int] = _saved(_list_of(_is_count), default_factory=list)  # the recent ones, under `SpikeGuard`
    spiking_rate: float | None = _saved_or_none(_is_number)  # the scheduler's, when the first batch first kept spiking

    # `StepLosses`: the `Reading`s that the policy has yet to see.
    unjudged_losses: list[list[float]] = _saved(_list_of(_list_of(_is_number, 3)), default_factory=list)

    # `Run`
    options: dict[str, Any] | None = _saved_or_none(_is_a(dict))  # those that are set. Format 3 did not keep them
    cursor: Cursor = _saved(_is_cursor, default_factory=Cursor)
    # Samples trained, less those that the cursor counts: it takes unequal batches for equal ones.
    uncounted_samples: int = _saved(_is_a(int), default=0)
    last_step_size: int = _saved(_is_count, default=0)
    largest_step_size: int = _saved(_is_count, default=0)

    # `MemoryBudget`. All of it holds for one set-up: the device batch, the processes and the named limits.
    micro_batch_limit: int | None = _saved_or_none(_is_size)
    micro_batch_limit_setup: list[int] | None = _saved_or_none(_list_of(_is_count))
    # For each kind of batch: the sizes of the largest that have run, and what measurements and shortages allow.
    fitting_sizes: dict[str, list[list[int]]] = _saved(_dict_of(_is_pass_sizes), default_factory=dict)
    measured_sizes: dict[str, list[list[int]]] = _saved(_dict_of(_is_pass_sizes), default_factory=dict)
    size_ceilings: dict[str, int] = _saved(_dict_of(_is_count), default_factory=dict)

    # `Regrouping`: how the collator pads each field, and how many batches are held and cut together.
    paddings: dict[str, float | str] = _saved(_is_padding, default_factory=dict)
    batches_per_lot: int | None = _saved_or_none(_is_size)

    # `Evidence`, for each kind of batch: the passes that checks have covered, or why none may be joined.
    coverage: dict[str, dict[str, Any]] = _saved(_dict_of(_is_coverage), default_factory=dict)
    refused_kinds: dict[str, str] = _saved(_dict_of(_is_a(str)), default_factory=dict)
    confirmed_at: list[int] | None = _saved_or_none(_list_of(_is_count, 2))  # the step and epoch of the latest match
    spent_on_checks: float = _saved(_is_number, default=0.0)  # their work, in samples trained
    # The name of a `LossMean`, what the collator may be given, and the samples seen at the latest checks of those.
    loss_mean: str | None = _saved_or_none(lambda value: value in _LOSS_MEANS)
    grouping: str | None = _saved_or_none(lambda value: value in ("whole", "split", "free"))
    grouping_reason: str | None = _saved_or_none(_is_a(str))  # the evidence for "whole"
    lengths_vary: bool | None = _saved_or_none(_is_a(bool))
    rows_checked_at: int | None = _saved_or_none(_is_count)
    grouping_checked_at: int | None = _saved_or_none(_is_count)

    # `Feed`: how to draw the current epoch's order again.
    order: dict[str, Any] | None = _saved_or_none(_is_a(dict))

    # `SchedulerDriver`: how often the learning rate scheduler has been stepped.
    scheduler_steps: int = _saved(_is_count, default=0)

    # `OptimizerScaling`: [steps, Πβ₁, Πβ₂] for each parameter group.
    adam_products: list[list[float]] = _saved(_list_of(_list_of(_is_a(int, float), 3)), default_factory=list)
    # For each group, the noise that Adam's second moment holds, as a part of the first batch's.
    adam_noise: list[float] = _saved(_list_of(_is_number), default_factory=list)
    largest_gain: float = _saved(_is_number, default=1.0)  # the highest factor on the rate so far

    # `SpikeGuard`: the usual norm, which is 0 before the first step that it sees, and the latest step's over that.
    gradient_norms: list[float] = _saved(_list_of(_is_number, 2), default_factory=lambda: [0.0, 0.0])

    @property
    def samples_seen(self) -> int:
        return self.cursor.samples_seen + self.uncounted_samples

    @property
    def starting_size(self) -> int:
        """No retreat goes below it."""
        return self.min_batch_size or self.first_batch_size

    @property
    def growth(self) -> float:
        return self.growth_at(self.batch_size)

    def growth_at(self, batch_size: int) -> float:
        """`batch_size` over the first. No step exceeds an epoch, so neither did the first."""
        return batch_size / min(self.first_batch_size, self.epoch_length or self.first_batch_size)

    def history_with_retreats(self) -> list[dict[str, Any]]:
        records = {test["step"]: dict(test) for test in self.history}
        for retreat in self.retreats:
            earlier = [test for test in self.history if test["step"] <= retreat.step]
            own = {name: getattr(retreat, name) for name in ("step", "samples_seen", "batch_size", "next_batch_size")}
            records[retreat.step] = (earlier[-1] if earlier else {}) | own | {"retreat": retreat.cause}
        return [records[step] for step in sorted(records)]

    def to_json(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **asdict(self)}

    @classmethod
    def from_json(cls, saved: Any) -> "RunState":
        """Raises a `ValueError` that says what is wrong with `saved`."""
        version = saved.get("format_version") if isinstance(saved, dict) else None
        if not _is_size(version):
            raise ValueError(f"it is damaged (its format version is {version!r})")
        if version > FORMAT_VERSION:  # type: ignore[operator]
            raise ValueError(
                f"it has format version {version}, which is newer than the {FORMAT_VERSION} that this release reads "
                "(upgrade hf-adaptive-batch)"
            )
        if version == 1:
            saved = _from_format_1(saved)
        if version in (1, 2):
            saved = _from_format_2(saved)
        if version in (1, 2, 3):
            saved = _from_format_3(saved)
        if version in (1, 2, 3, 4):
            saved = _from_format_4(saved)
        checks = {item.name: item.metadata["check"] for item in fields(cls)}
        for name, is_valid in checks.items():
            if name not in saved or not is_valid(saved[name]):
                found = f"is {saved[name]!r:.80}" if name in saved else "is missing"
                raise ValueError(f"it is damaged (`{name}` {found})")
        state = cls(**{name: saved[name] for name in checks})
        state.cursor = Cursor(**saved["cursor"])
        state.retreats = [Retreat(**retreat) for retreat in saved["retreats"]]
        state.loss_watch = LossWatch(**deepcopy(saved["loss_watch"]))
        if state.batch_size != (state.resizes[-1][2] if state.resizes else state.first_batch_size):
            raise ValueError(f"it is damaged (`batch_size` {state.batch_size} does not follow from `resizes`)")
        is_past_epoch = state.epoch_length is not None and state.cursor.offset >= state.epoch_length
        is_out_of_place = state.cursor.offset > state.cursor.samples_seen or is_past_epoch
        if state.resized != bool(state.resizes) or is_out_of_place or not _sizes_agree(state):
            raise ValueError("it is damaged (its fields contradict each other)")
        return state


def _sizes_agree(state: RunState) -> bool:
    """All sizes of one kind of batch have the same counts."""
    for kind, sizes in state.fitting_sizes.items():
        covered = state.coverage.get(kind, {}).get("most")
        if len(set(map(len, [*sizes, *state.measured_sizes.get(kind, []), *([covered] if covered else [])]))) > 1:
            return False
    return True


class SavedCallback(NamedTuple):
    keywords: dict[str, Any]
    run_state: Any
    attributes: dict[str, Any]


def saved_callback(trainer_state: dict[str, Any]) -> SavedCallback | None:
    """The callback's entry in the contents of a `trainer_state.json`."""
    for name, saved in (trainer_state.get("stateful_callbacks") or {}).items():
        entry = saved if isinstance(saved, dict) else {}
        attributes = entry["attributes"] if isinstance(entry.get("attributes"), dict) else {}
        if name == _CALLBACK_NAME or STATE_ATTRIBUTE in attributes:  # a subclass saves under its own name
            return SavedCallback(entry.get("args") or {}, attributes.get(STATE_ATTRIBUTE), attributes)
    return None


def _from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 1 never changed Adam's betas and kept no evidence about the loss, so the new fields start afresh."""
    migrated = asdict(RunState(1, 1, 1, None, None, 1))
    migrated = {name: migrated[name] for name in _SINCE_FORMAT_2} | saved
    with suppress(KeyError, TypeError, ValueError):  # the checks name what is damaged
        used = [size for step, _, size in saved["resizes"] if step < saved["cursor"]["step"]]
        migrated["largest_step_size"] = max([saved["first_batch_size"], *used])
    return migrated


def _from_format_2(saved: dict[str, Any]) -> dict[str, Any]:
    """Its cursor did not count the stock run's steps."""
    with suppress(KeyError, TypeError, ZeroDivisionError):  # the checks name what is damaged
        cursor, budget = saved["cursor"], Budget(saved["first_batch_size"], saved["epoch_length"])
        stock_step = budget.advance(Cursor(), cursor["samples_seen"]).stock_step if saved["resized"] else cursor["step"]
        return saved | {"cursor": cursor | {"stock_step": stock_step}}
    return saved


def _from_format_3(saved: dict[str, Any]) -> dict[str, Any]:
    """Its "whole" may stand for a veto of the set-up, which need not hold any more. The evidence is taken again."""
    fresh = asdict(RunState(1, 1, 1))
    migrated = {name: fresh[name] for name in _SINCE_FORMAT_4} | saved
    if saved.get("grouping") == "whole":
        migrated |= {"grouping": None, "grouping_checked_at": None}
    return migrated


def _from_format_4(saved: dict[str, Any]) -> dict[str, Any]:
    """Its evidence for joined passes had no range, so it is taken again. What spoke against them is kept."""
    fresh = asdict(RunState(1, 1, 1))
    migrated = {name: fresh[name] for name in _SINCE_FORMAT_5} | saved
    if isinstance(paddings := saved.get("paddings"), dict):
        migrated["paddings"] = {name.replace(" of ", ":", 1): fact for name, fact in paddings.items()}
    return migrated
