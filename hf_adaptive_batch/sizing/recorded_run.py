"""Reading what an earlier run has saved, so that `schedule` can repeat it."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from os.path import exists
from pathlib import Path
from typing import Any

from .parsing import SCHEDULE_FORMS, StagedSchedule
from .state import RunState, saved_callback

_STATE_FILE = "trainer_state.json"
# Where a repeat's own saved options hold the run that it repeats.
REPEATS = "repeats"
# These shape a run's steps without choosing their sizes. A repeat takes them over, unless it sets its own.
INHERITED_OPTIONS = (
    "lr_scaling",
    "max_samples",
    "steps_as_samples",
    "max_micro_batch_size",
    "max_micro_batch_tokens",
    "regroup",
)


@dataclass(frozen=True)
class RecordedRun:
    """A schedule that comes from an earlier run."""

    path: str
    first_batch_size: int
    sizes: StagedSchedule
    options: dict[str, Any]  # those that the run had set
    is_finished: bool
    is_from_older_release: bool  # which saved only the options that were given to the callback itself
    min_batch_size: int | None = None

    def __call__(self, samples_seen: int) -> int | None:
        return self.sizes(samples_seen)

    def __str__(self) -> str:
        return self.path

    def to_json(self) -> dict[str, Any]:
        return {"stages": [list(stage) for stage in self.sizes.stages], "options": self.options}


def names_a_run(value: Any) -> bool:
    """Every schedule that is written out has a colon."""
    return isinstance(value, PathLike) or (isinstance(value, str) and (":" not in value or exists(value)))


def read_run(name: str, value: str | PathLike) -> RecordedRun:
    """`value` is a run's folder, one of its checkpoints, or a `trainer_state.json`."""
    path = Path(value).expanduser()
    if not exists(path):
        raise ValueError(
            f"`{name}` cannot be read from {str(value)!r}: there is no such folder or file. {SCHEDULE_FORMS}"
        )
    if path.is_dir() and not state_files(path):
        raise ValueError(
            f"`{name}` names the folder {path}, which holds no `{_STATE_FILE}` and no checkpoint with one. A run "
            "leaves that file if it saves checkpoints, or if you call `trainer.save_state()` after it."
        )
    try:
        saved = json.loads((latest_state_file(path) if path.is_dir() else path).read_bytes())
        return _from_trainer_state(str(value), saved)
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        is_plain = type(error) is ValueError or isinstance(error, OSError)
        reason = error if is_plain else f"it is not an intact `{_STATE_FILE}`"
        raise ValueError(f"`{name}` cannot repeat the run in {path}: {reason}. Name another run.") from error


def state_files(folder: Path) -> list[Path]:
    """The folder's own, and then those of its checkpoints from the last to the first."""
    checkpoints = {
        int(match[1]): file
        for file in folder.glob(f"checkpoint-*/{_STATE_FILE}")
        if (match := re.fullmatch(r"checkpoint-(\d+)", file.parent.name))
    }
    files = [folder / _STATE_FILE, *(checkpoints[step] for step in sorted(checkpoints, reverse=True))]
    return [file for file in files if file.is_file()]


def latest_state_file(folder: Path) -> Path:
    """
    The furthest state of the run that has written to the folder last. An older run may have left a checkpoint with a
    higher step, and copying a folder may shuffle the times of one run's files, so both the time and the contents count.
    """
    files = state_files(folder)
    newest = max(files, key=lambda file: file.stat().st_mtime_ns)
    own = json.loads(newest.read_bytes())
    further = {}
    for file in files if own["global_step"] < own.get("max_steps", 0) else ():
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            if _continues(other := json.loads(file.read_bytes()), own):
                further[other["global_step"]] = file
    return further[max(further)] if further else newest


def _continues(later: dict[str, Any], earlier: dict[str, Any]) -> bool:
    def records(saved: dict[str, Any]) -> list[Any]:
        callback = saved_callback(saved)
        state = (callback and callback.run_state) or {}
        losses = [(row["step"], row["loss"]) for row in saved["log_history"] if "loss" in row]
        return [[state.get("options")], state.get("resizes", []), state.get("history", []), losses]

    pairs = zip(records(later), records(earlier), strict=True)
    return later["global_step"] > earlier["global_step"] and all(new[: len(old)] == old for new, old in pairs)


def _from_trainer_state(path: str, saved: dict[str, Any]) -> RecordedRun:
    if (callback := saved_callback(saved)) is None:
        raise ValueError("it was trained without AdaptiveBatchCallback")
    state = RunState.from_json(callback.run_state)
    options = dict(callback.keywords if state.options is None else state.options)
    stages = {samples: size for _, samples, size in state.resizes}
    is_finished = saved["global_step"] >= saved["max_steps"]
    if original := options.get(REPEATS):
        options = original["options"] | {name: options[name] for name in INHERITED_OPTIONS if name in options}
        if not is_finished:  # a repeat that is resumed may find only its own checkpoints in the folder
            stages, is_finished = dict(original["stages"]), True
    sizes = StagedSchedule(tuple(stages.items()))
    return RecordedRun(
        path, state.first_batch_size, sizes, options, is_finished, state.options is None, state.min_batch_size
    )
