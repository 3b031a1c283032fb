"""Loss, evaluation metric and batch size of finished or running runs, from their `trainer_state.json`."""

import json
import math
import pickletools
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

_STATE_FILE = "trainer_state.json"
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

    def curve(self, key: str) -> list[tuple[float, float, float]]:
        """Points of (step, samples seen, value)."""
        points = [(row["step"], row[key]) for row in self.rows if _is_number(row.get(key))]
        if key == "batch_size":
            points = self.batch_sizes
        return [(step, float(np.interp(step, self.steps, self.samples)), value) for step, value in points]

    @property
    def metrics(self) -> list[str]:
        keys = {key: None for row in self.rows for key, value in row.items() if _is_number(value)}
        return [key for key in keys if key.startswith("eval_") and not key.endswith(_NOT_METRICS)]


@dataclass(frozen=True)
class Panel:
    label: str
    lines: dict[str, Sequence[Sequence[float]]]  # points of (x, y), by the name of the run
    is_batch_size: bool = False


def _is_number(value: Any) -> bool:
    return isinstance(value, (int, float)) and math.isfinite(value)


def read_run(path: Path) -> RunLog:
    """`path` is a state file, a folder that holds one, or an output folder with checkpoints."""
    file = _state_file(path)
    try:
        state = json.loads(file.read_bytes())
        rows = [row for row in state["log_history"] if _is_number(row["step"])]
        last_step = max(row["step"] for row in rows)
        name = path.resolve().parent.name if path.name == _STATE_FILE else path.resolve().name
        counted = {row["step"]: row for row in rows if "samples_seen" in row}
        if not counted:
            size = _stock_batch_size(state, file.parent)
            return RunLog(name, rows, [0, last_step], [0, last_step * size], [(0, size), (last_step, size)])
        seen = {0: 0} | {step: float(row["samples_seen"]) for step, row in counted.items()}
        sizes = [(step, float(row["batch_size"])) for step, row in counted.items()]
        for callback in (state.get("stateful_callbacks") or {}).values():
            if isinstance(callback, dict) and (saved := callback.get("attributes", {}).get("run_state")):
                seen |= {step: samples for step, samples, _ in saved["resizes"]}
                seen[saved["cursor"]["step"]] = saved["cursor"]["samples_seen"]
                changes = {0: saved["first_batch_size"]} | {step: size for step, _, size in saved["resizes"]}
                sizes = [(step, size) for step, size in changes.items() if step < last_step]
                sizes.append((last_step, sizes[-1][1]))
        return RunLog(name, rows, sorted(seen), [seen[step] for step in sorted(seen)], sizes)
    except OSError as error:
        raise PlotError(f"cannot read {file}: {error.strerror}") from error
    except json.JSONDecodeError as error:
        raise PlotError(f"{file} is not valid JSON (line {error.lineno}: {error.msg})") from error
    except (ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        raise PlotError(f"{file} is not a Trainer's state with a log history") from error


def _state_file(path: Path) -> Path:
    if not path.is_dir():
        return path
    checkpoints = {
        int(step): file
        for file in path.glob(f"checkpoint-*/{_STATE_FILE}")
        if (step := file.parent.name.removeprefix("checkpoint-")).isdigit()
    }
    if (path / _STATE_FILE).exists():
        return path / _STATE_FILE
    if not checkpoints:
        raise PlotError(f"{path} holds no {_STATE_FILE} and no checkpoint; call trainer.save_state() after training")
    return checkpoints[max(checkpoints)]


def _stock_batch_size(state: dict[str, Any], folder: Path) -> int:
    """A stock run's state names only the device batch. Accumulation and processes show in other records."""
    device_batch = int(state["train_batch_size"])
    for row in reversed(state["log_history"]):
        if row.get("train_samples_per_second") and row.get("train_steps_per_second"):
            ratio = row["train_samples_per_second"] / row["train_steps_per_second"] / device_batch
            return device_batch * max(round(ratio), 1)
    if (folder / "training_args.bin").exists():
        return device_batch * _batches_per_step(folder / "training_args.bin")
    return device_batch


def _batches_per_step(arguments: Path) -> int:
    """Read two numbers from the pickled arguments' opcodes. Unpickling would run whatever the file holds."""

    try:
        with zipfile.ZipFile(arguments) as archive:
            data = archive.read(next(name for name in archive.namelist() if name.endswith("data.pkl")))
    except (zipfile.BadZipFile, StopIteration):
        return 1
    values = [value for opcode, value, _ in pickletools.genops(data) if "PUT" not in opcode.name]
    found = (values[values.index(key) + 1] for key in ("gradient_accumulation_steps", "num_processes") if key in values)
    return math.prod(value for value in found if isinstance(value, int))


def plot_runs(runs: Sequence[RunLog], against_steps: bool, metric: str | None, output: Path) -> None:
    metrics = list(dict.fromkeys(key for run in runs for key in run.metrics))
    if metric is None:
        metric = next((key for key in metrics if not key.endswith("_loss")), next(iter(metrics), None))
    elif metric not in metrics and (metric := f"eval_{metric}") not in metrics:
        raise PlotError(f"no run logs {metric}; they have {', '.join(metrics) or 'no evaluation metric'}")
    names = [run.name for run in runs]
    names = [f"{name} ({index + 1})" if names.count(name) > 1 else name for index, name in enumerate(names)]

    def panel(key: str, label: str) -> Panel:
        lines = {
            name: [(step if against_steps else samples, value) for step, samples, value in run.curve(key)]
            for name, run in zip(names, runs, strict=True)
        }
        return Panel(label, dict(lines), is_batch_size=key == "batch_size")

    panels = [panel("loss", "training loss"), *([panel(metric, metric)] if metric else [])]
    draw([*panels, panel("batch_size", "batch size")], "optimizer steps" if against_steps else "samples seen", output)


def draw(panels: Sequence[Panel], x_label: str, output: Path) -> None:
    try:
        from matplotlib import rc_context
        from matplotlib.figure import Figure
        from matplotlib.ticker import EngFormatter, NullFormatter
    except ImportError as error:
        raise PlotError("plotting needs matplotlib: pip install matplotlib") from error

    with rc_context({"text.parse_math": False, "text.usetex": False}):  # a run's name is plain text
        figure = Figure(figsize=(3.8 * len(panels), 3.6), layout="constrained")
        for axes, panel in zip(figure.subplots(1, len(panels), sharex=True, squeeze=False)[0], panels, strict=True):
            handles = []
            for index, points in enumerate(panel.lines.values()):
                handles += axes.plot(
                    [x for x, _ in points],
                    [y for _, y in points],
                    color=f"C{index % 10}",
                    linestyle=("-", "--", ":")[index // 10 % 3],
                    marker="o" if len(points) < 3 and not panel.is_batch_size else None,
                    drawstyle="steps-post" if panel.is_batch_size else "default",
                )
            if panel.is_batch_size:
                axes.set_yscale("log", base=2)
                axes.yaxis.set_major_formatter("{x:,.0f}")
                axes.yaxis.set_minor_formatter(NullFormatter())
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
            axes.set(xlabel=x_label, title=panel.label)
            axes.grid(alpha=0.3)
        figure.legend(handles, list(panels[-1].lines), loc="outside lower center", ncols=4, frameon=False)
        try:
            output.parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(output, dpi=100)
        except (OSError, ValueError) as error:
            raise PlotError(f"cannot write {output}: {error}") from error
