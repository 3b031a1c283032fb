"""All that a run must remember, and its form in a checkpoint."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

from .budget import Cursor

FORMAT_VERSION = 1


@dataclass
class RunState:
    # The run's shape at step 1. A resumed run keeps it, whatever its own arguments say.
    first_batch_size: int
    first_device_batch_size: int
    first_accumulation_steps: int
    dataset_length: int | None
    epoch_length: int | None

    batch_size: int  # of the next step
    last_step_size: int = 0
    resized: bool = False
    cursor: Cursor = field(default_factory=Cursor)
    scheduler_steps: int = 0  # how often the learning rate scheduler has been stepped

    micro_batch_limit: int | None = None
    micro_batch_limit_setup: list[int] | None = None  # what it was found for: device batch, processes, option
    lengths_vary: bool | None = None  # and the loss allows grouping by them
    order: dict[str, Any] | None = None  # how to draw the current epoch's order again

    history: list[dict[str, Any]] = field(default_factory=list)  # one record per test
    resizes: list[list[int]] = field(default_factory=list)  # [step, samples seen, new size]
    unlogged: dict[str, float] = field(default_factory=dict)  # the latest test's figures, until a log row takes them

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


_CHECKS = {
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
