"""All that a run must remember, and its form in a checkpoint."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from .budget import Cursor

FORMAT_VERSION = 2


@dataclass
class RunState:
    """Each group of fields is written by one owner."""

    # The run's shape at step 1. A resumed run keeps it, whatever its own arguments say.
    first_batch_size: int
    first_device_batch_size: int
    first_accumulation_steps: int
    dataset_length: int | None
    epoch_length: int | None

    # `BatchPolicy`
    batch_size: int  # of the next step
    resized: bool = False
    history: list[dict[str, Any]] = field(default_factory=list)  # one record per test
    resizes: list[list[int]] = field(default_factory=list)  # [step, samples seen, new size]
    unlogged: dict[str, float] = field(default_factory=dict)  # the latest test's figures, until a log row takes them
    lacks_memory_to_grow: bool = False

    # `Run`
    cursor: Cursor = field(default_factory=Cursor)
    uncounted_samples: int = 0  # trained, less those that the cursor counts; it takes unequal batches for equal ones
    last_step_size: int = 0
    largest_step_size: int = 0

    # `Planner`
    micro_batch_limit: int | None = None
    micro_batch_limit_setup: list[int] | None = None  # what it was found for: device batch, processes, option

    # `LossCheck`
    loss_mean: str | None = None  # the name of a `LossMean`
    grouping: str | None = None  # how a step may be cut: "whole", "split" or "free"; None without evidence
    lengths_vary: bool | None = None
    rows_checked_at: int | None = None  # samples seen
    grouping_checked_at: int | None = None

    # `Feed`
    order: dict[str, Any] | None = None  # how to draw the current epoch's order again

    # `SchedulerDriver`
    scheduler_steps: int = 0  # how often the learning rate scheduler has been stepped

    # `OptimizerScaling`
    adam_products: list[list[float]] = field(default_factory=list)  # for each parameter group: [steps, Πβ₁, Πβ₂]

    @property
    def samples_seen(self) -> int:
        return self.cursor.samples_seen + self.uncounted_samples

    @property
    def growth(self) -> float:
        """The batch size over the first. No step exceeds an epoch, so neither did the first."""
        return self.batch_size / min(self.first_batch_size, self.epoch_length or self.first_batch_size)

    def to_json(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **asdict(self)}

    @classmethod
    def from_json(cls, saved: Any) -> "RunState":
        """Raises a `ValueError` that says what is wrong with `saved`."""
        version = saved.get("format_version") if isinstance(saved, dict) else None
        if not _is_count(version, minimum=1):
            raise ValueError(f"it is damaged (its format version is {version!r})")
        if version > FORMAT_VERSION:  # type: ignore[operator]
            raise ValueError(
                f"it has format version {version}, which is newer than the {FORMAT_VERSION} that this release reads "
                "(upgrade hf-adaptive-batch)"
            )
        if version == 1:
            saved = _from_format_1(saved)
        for name, is_valid in _CHECKS.items():
            if name not in saved or not is_valid(saved[name]):
                found = f"is {saved[name]!r:.80}" if name in saved else "is missing"
                raise ValueError(f"it is damaged (`{name}` {found})")
        state = cls(**{name: saved[name] for name in _CHECKS})
        state.cursor = Cursor(**saved["cursor"])
        if state.batch_size != (state.resizes[-1][2] if state.resizes else state.first_batch_size):
            raise ValueError(f"it is damaged (`batch_size` {state.batch_size} does not follow from `resizes`)")
        if state.resized != bool(state.resizes) or state.cursor.offset > state.cursor.samples_seen:
            raise ValueError("it is damaged (its fields contradict each other)")
        return state


def _from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 1 never changed Adam's betas and kept no evidence about the loss, so the new fields start afresh."""
    migrated = asdict(RunState(1, 1, 1, None, None, 1))
    migrated = {name: migrated[name] for name in _SINCE_FORMAT_2} | saved
    with suppress(KeyError, TypeError, ValueError):  # the checks name what is damaged
        used = [size for step, _, size in saved["resizes"] if step < saved["cursor"]["step"]]
        migrated["largest_step_size"] = max([saved["first_batch_size"], *used])
    return migrated


def _is_count(value: Any, minimum: int = 0) -> bool:
    return type(value) is int and value >= minimum


def _is_size(value: Any) -> bool:
    return _is_count(value, minimum=1)


def _is_counts(value: Any, length: int) -> bool:
    return isinstance(value, list) and len(value) == length and all(map(_is_count, value))


def _is_figures(value: Any) -> bool:
    return isinstance(value, dict) and all(isinstance(figure, (int, float)) for figure in value.values())


def _is_cursor(value: Any) -> bool:
    names = {item.name for item in fields(Cursor)}
    return isinstance(value, dict) and set(value) == names and all(map(_is_count, value.values()))


def _is_products(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 3 and all(type(item) in (int, float) for item in value)


_SINCE_FORMAT_2 = {
    "lacks_memory_to_grow": lambda value: isinstance(value, bool),
    "uncounted_samples": lambda value: type(value) is int,
    "largest_step_size": _is_count,
    "loss_mean": lambda value: value in (None, "ITEMS", "SAMPLES", "LABELS", "SHIFTED_LABELS", "SUM", "BATCH"),
    "grouping": lambda value: value in (None, "whole", "split", "free"),
    "rows_checked_at": lambda value: value is None or _is_count(value),
    "grouping_checked_at": lambda value: value is None or _is_count(value),
    "adam_products": lambda value: isinstance(value, list) and all(map(_is_products, value)),
}
_CHECKS = {
    **_SINCE_FORMAT_2,
    "first_batch_size": _is_size,
    "first_device_batch_size": _is_size,
    "first_accumulation_steps": _is_size,
    "dataset_length": lambda value: value is None or _is_size(value),
    "epoch_length": lambda value: value is None or _is_size(value),
    "batch_size": _is_size,
    "last_step_size": _is_count,
    "resized": lambda value: isinstance(value, bool),
    "cursor": _is_cursor,
    "scheduler_steps": _is_count,
    "micro_batch_limit": lambda value: value is None or _is_size(value),
    "micro_batch_limit_setup": lambda value: value is None or _is_counts(value, 3),
    "lengths_vary": lambda value: value is None or isinstance(value, bool),
    "order": lambda value: value is None or isinstance(value, dict),
    "history": lambda value: isinstance(value, list) and all(map(_is_figures, value)),
    "resizes": lambda value: isinstance(value, list) and all(_is_counts(resize, 3) for resize in value),
    "unlogged": _is_figures,
}
