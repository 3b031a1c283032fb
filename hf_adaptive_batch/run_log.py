"""The curves of finished or running runs, from their `trainer_state.json`."""

import json
import math
import pickletools
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from .sizing.recorded_run import latest_state_file, state_files
from .sizing.timeline import TIMES_ATTRIBUTE

_STATE_FILE = "trainer_state.json"
_ARGUMENTS_FILE = "training_args.bin"
_RATES = ("train_samples_per_second", "train_steps_per_second")
_RATE_ROUNDING = 0.0005  # they are logged to three decimals
_NOT_METRICS = ("_runtime", "_per_second", "_preparation_time", "_num_tokens")


class PlotError(Exception):
    """Carries one line for the user."""


@dataclass(frozen=True)
class RunLog:
    name: str
    rows: list[dict[str, Any]]
    # Known pairs of (step, samples seen), between which the batch size is constant.
    steps: list[float]
    samples: list[float]
    batch_sizes: list[tuple[float, float]]  # (step, size from then on)
    tests: list[dict[str, Any]] = field(default_factory=list)  # also those between the log rows
    retreats: list[tuple[float, float]] = field(default_factory=list)  # (step, the size that was given up)
    times: list[list[float]] = field(default_factory=list)  # (step, seconds), where the callback has noted them
    best_metric: str | None = None

    def curve(self, key: str) -> list[tuple[float, float, float]]:
        """Points of (step, samples seen, value)."""
        rows = self.tests if key.endswith("_noise_scale") and self.tests else self.rows
        points = [(row["step"], row[key]) for row in rows if _is_number(row.get(key))]
        points = {"batch_size": self.batch_sizes, "retreats": self.retreats}.get(key, points)
        return [(step, float(np.interp(step, self.steps, self.samples)), value) for step, value in points]

    @property
    def noise_scale_key(self) -> str:
        """A monitored run, whose batch never changes, logs its noise scale under another key than a capped one."""
        is_constant = len({size for _, size in self.batch_sizes}) == 1
        is_monitored = is_constant and not self.curve("smoothed_noise_scale")
        return "grad_noise_scale" if is_monitored else "smoothed_noise_scale"

    def seconds_at(self, steps: Sequence[float]) -> list[float]:
        """The Trainer's clock starts again at each resume, so the sessions are laid end to end."""
        rows = [row for row in self.rows if _is_number(row.get("train_runtime"))]
        if not any("loss" in row for row in rows):
            if self.times:
                return np.interp(steps, *np.transpose(self.times)).tolist()
            raise PlotError(
                f"{self.name} did not record its time. The Trainer logs it with each loss if you set "
                '`include_num_input_tokens_seen="all"`'
            )
        earlier_sessions = 0.0
        seconds = {0: 0.0, rows[0]["step"]: rows[0]["train_runtime"]}
        for before, row in pairwise(rows):
            if _was_resumed_between(before, row):
                earlier_sessions += before["train_runtime"]
            seconds.setdefault(row["step"], earlier_sessions + row["train_runtime"])
        return np.interp(steps, list(seconds), list(seconds.values())).tolist()

    @property
    def metrics(self) -> list[str]:
        keys = {key: None for row in self.rows for key, value in row.items() if _is_number(value)}
        return [key for key in keys if key.startswith("eval_") and not key.endswith(_NOT_METRICS)]


def _is_number(value: Any) -> bool:
    return isinstance(value, (int, float)) and math.isfinite(value)


def _was_resumed_between(before: dict[str, Any], row: dict[str, Any]) -> bool:
    if "train_loss" in before or row["train_runtime"] < before["train_runtime"]:
        return True
    # A session's first row may come later on its clock than the last row of the session before. It still gives itself
    # away, because its throughput counts only the session's own tokens.
    if not all("train_tokens_per_second" in each for each in (before, row)):
        return False
    own_tokens = [each["train_tokens_per_second"] * each["train_runtime"] for each in (before, row)]
    rounding = _RATE_ROUNDING * sum(each["train_tokens_per_second"] + each["train_runtime"] for each in (before, row))
    new_tokens = row["num_input_tokens_seen"] - before["num_input_tokens_seen"]
    return own_tokens[1] + rounding < own_tokens[0] + new_tokens


def read_run(path: Path) -> RunLog:
    """`path` is a state file, a folder that holds one, or an output folder with checkpoints."""
    file = _state_file(path)
    try:
        state = json.loads(file.read_bytes())
        rows = [row for row in state["log_history"] if _is_number(row["step"])]
        name = path.resolve().parent.name if path.name == _STATE_FILE else path.resolve().name
        counted = {row["step"]: row for row in rows if "samples_seen" in row}
        callbacks = [each for each in (state.get("stateful_callbacks") or {}).values() if isinstance(each, dict)]
        saved = next(filter(None, (each.get("attributes", {}).get("run_state") for each in callbacks)), None)
        last_step = max([row["step"] for row in rows] + ([saved["cursor"]["step"]] if saved else []))
        times: list[list[float]] = next(
            filter(None, (each.get("attributes", {}).get(TIMES_ATTRIBUTE) for each in callbacks)), []
        )
        best = _best_metric(state, rows)
        if not counted and not saved:
            size, mean_size = _stock_batch_size(state, file.parent)
            constant: list[tuple[float, float]] = [(0, size), (last_step, size)]
            return RunLog(name, rows, [0, last_step], [0, last_step * mean_size], constant, best_metric=best)
        seen = {0: 0} | {step: float(row["samples_seen"]) for step, row in counted.items()}
        sizes = [(row["step"], float(row["batch_size"])) for row in rows if "batch_size" in row]
        tests, retreats = [], []
        if saved:
            seen |= {step: samples for step, samples, _ in saved["resizes"]}
            seen[saved["cursor"]["step"]] = saved["cursor"]["samples_seen"] + saved.get("uncounted_samples", 0)
            tests = [test for test in saved["history"] if _is_number(test["step"])]
            retreats = [(float(each["step"]), float(each["batch_size"])) for each in saved.get("retreats", ())]
            changes = {0: saved["first_batch_size"]} | {step: size for step, _, size in saved["resizes"]}
            sizes = [(step, size) for step, size in changes.items() if step < last_step]
            sizes.append((last_step, sizes[-1][1]))
        samples = [seen[step] for step in sorted(seen)]
        return RunLog(name, rows, sorted(seen), samples, sizes, tests, retreats, times, best)
    except OSError as error:
        raise PlotError(f"cannot read {file}: {error.strerror}") from error
    except json.JSONDecodeError as error:
        raise PlotError(f"{file} is not valid JSON (line {error.lineno}: {error.msg})") from error
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, ZeroDivisionError) as error:
        raise PlotError(f"{file} is not a Trainer's state with a log history") from error


def _state_file(path: Path) -> Path:
    if not path.is_dir():
        return path
    if not (files := state_files(path)):
        raise PlotError(f"{path} holds no {_STATE_FILE} and no checkpoint; call trainer.save_state() after training")
    try:
        return latest_state_file(path)
    except (OSError, ValueError, LookupError, TypeError, AttributeError):  # reading it again reports the fault
        return max(files, key=lambda file: file.stat().st_mtime_ns)


def _best_metric(state: dict[str, Any], rows: list[dict[str, Any]]) -> str | None:
    """The state keeps only the best value of `metric_for_best_model`, which tells its name."""
    best = state.get("best_metric")
    rows = [row for row in rows if state.get("best_global_step") in (None, row["step"])]
    names = (key for row in rows for key, value in row.items() if key.startswith("eval_") and value == best)
    return None if best is None else next(names, None)


def _stock_batch_size(state: dict[str, Any], folder: Path) -> tuple[int, float]:
    """
    A full step's samples, and the mean step's, which is less where epochs end in a short one. A stock run's state
    names only the device batch. Accumulation and processes show in its arguments, or roughly in its throughput.
    """
    if (device_batch := int(state["train_batch_size"])) < 1:
        raise ValueError("no batch size")
    arguments = next(chain(folder.glob(_ARGUMENTS_FILE), folder.glob(f"checkpoint-*/{_ARGUMENTS_FILE}")), None)
    batches = _batches_per_step(arguments) if arguments else None
    summaries = [row for row in state["log_history"] if all(row.get(key) for key in _RATES)]
    if not summaries:
        size = device_batch * (batches or 1)
        return size, size
    samples, steps = (summaries[-1][key] for key in _RATES)
    least, most = ((samples + error) / (steps - error) for error in (-_RATE_ROUNDING, _RATE_ROUNDING))
    size = device_batch * (batches or math.ceil(least / device_batch))
    return size, samples / steps if most < size else size


def _batches_per_step(arguments: Path) -> int | None:
    """Read two numbers from the pickled arguments' opcodes. Unpickling would run whatever the file holds."""
    try:
        with zipfile.ZipFile(arguments) as archive:
            data = archive.read(next(name for name in archive.namelist() if name.endswith("data.pkl")))
    except (zipfile.BadZipFile, StopIteration):
        return None
    values = [value for opcode, value, _ in pickletools.genops(data) if "PUT" not in opcode.name]
    found = (values[values.index(key) + 1] for key in ("gradient_accumulation_steps", "num_processes") if key in values)
    return math.prod(value for value in found if isinstance(value, int))
