"""The picture of one or more runs: loss, evaluation metric, learning rate and batch size."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

from .run_log import PlotError, RunLog

Lines = dict[str, Sequence[Sequence[float]]]  # points of (x, y), by the name of the run
_X_LABELS = {"samples": "samples seen", "steps": "optimizer steps", "time": "seconds"}


@dataclass(frozen=True)
class Panel:
    label: str
    lines: Lines
    is_batch_size: bool = False
    noise_scales: Lines = field(default_factory=dict)  # drawn beside the batch sizes
    x_label: str | None = None  # where it is not that of the other panels
    retreats: Lines = field(default_factory=dict)  # marked on the batch sizes


def plot_runs(
    runs: Sequence[RunLog], against_steps: bool, metric: str | None, output: Path, *, against_time: bool = False
) -> None:
    x_axis = "time" if against_time else "steps" if against_steps else "samples"
    draw(panels_of(runs, x_axis, metric), _X_LABELS[x_axis], output)


def panels_of(runs: Sequence[RunLog], x_axis: str, metric: str | None) -> list[Panel]:
    names = [run.name for run in runs]
    names = [f"{name} ({index + 1})" if names.count(name) > 1 else name for index, name in enumerate(names)]
    named = dict(zip(names, runs, strict=True))

    def lines(key: str) -> Lines:
        return {name: _points(run, key, x_axis) for name, run in named.items()}

    # A logged loss is the mean since the log before, so it belongs halfway between the two.
    losses: Lines = {
        name: [((start + end) / 2, loss) for (start, _), (end, loss) in pairwise([(0, 0), *points])]
        for name, points in lines("loss").items()
    }
    panels = [Panel("training loss", losses)]
    if metric := _choose_metric(runs, metric):
        panels.append(Panel(metric, lines(metric)))
    if any((rates := lines("learning_rate")).values()):
        panels.append(Panel("learning rate", rates))
    noise_scales: Lines = {name: _points(run, run.noise_scale_key, x_axis) for name, run in named.items()}
    return [*panels, Panel("batch size", lines("batch_size"), True, noise_scales, retreats=lines("retreats"))]


def _points(run: RunLog, key: str, x_axis: str) -> list[tuple[float, float]]:
    curve = run.curve(key)
    places = [samples if x_axis == "samples" else step for step, samples, _ in curve]
    if x_axis == "time":
        places = run.seconds_at(places)
    return [(place, value) for place, (_, _, value) in zip(places, curve, strict=True)]


def _choose_metric(runs: Sequence[RunLog], wanted: str | None) -> str | None:
    metrics = list(dict.fromkeys(key for run in runs for key in run.metrics))
    if wanted is not None:
        if wanted not in metrics and (wanted := f"eval_{wanted}") not in metrics:
            raise PlotError(f"no run logs {wanted}; they have {', '.join(metrics) or 'no evaluation metric'}")
        return wanted

    def rank(key: str) -> tuple[bool, int, bool, bool, bool]:
        """`metric_for_best_model`, or one that most runs share: an accuracy, a score, the loss, last an entropy."""
        sharing = sum(key in run.metrics for run in runs)
        return (
            all(run.best_metric != key for run in runs),
            -sharing,
            "accura" not in key,
            "entropy" in key,
            key.endswith("_loss"),
        )

    return min(metrics, key=rank, default=None)


def draw(panels: Sequence[Panel], x_label: str, output: Path, title: str | None = None) -> None:
    try:
        from matplotlib import rc_context
        from matplotlib.figure import Figure
        from matplotlib.ticker import EngFormatter, NullFormatter
    except ImportError as error:
        raise PlotError("plotting needs matplotlib: pip install matplotlib") from error

    with rc_context({"text.parse_math": False, "text.usetex": False}):  # a run's name is plain text
        figure = Figure(figsize=(3.8 * len(panels), 3.6), layout="constrained")
        if title:
            figure.suptitle(title, fontsize="medium")
        shares_x = not any(panel.x_label for panel in panels)
        for axes, panel in zip(figure.subplots(1, len(panels), sharex=shares_x, squeeze=False)[0], panels, strict=True):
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
            _draw_marks(axes, panel)
            if panel.is_batch_size:
                axes.set_yscale("log", base=2)
                axes.set_ylim(bottom=max(axes.get_ylim()[0], 0.8))  # the first noise scales can be below one sample
                axes.yaxis.set_major_formatter("{x:,.0f}")
                axes.yaxis.set_minor_formatter(NullFormatter())
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
            axes.set(xlabel=panel.x_label or x_label, title=panel.label)
            axes.grid(alpha=0.3)
        figure.legend(handles, list(panels[-1].lines), loc="outside lower center", ncols=4, frameon=False)
        try:
            output.parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(output, dpi=100, format=output.suffix[1:] or "png")
        except (OSError, ValueError) as error:
            raise PlotError(f"cannot write {output}: {error}") from error


def _draw_marks(axes: Any, panel: Panel) -> None:
    kinds = [("noise scale", panel.noise_scales, ".", 0.5), ("turned back", panel.retreats, "v", 1.0)]
    legend = {}
    for label, marks, marker, opacity in kinds:
        for index, name in enumerate(panel.lines):
            if points := marks.get(name):
                (legend[label],) = axes.plot(*zip(*points, strict=True), marker, color=f"C{index % 10}", alpha=opacity)
    if legend:
        axes.legend(legend.values(), legend.keys(), loc="upper left", frameon=False)
