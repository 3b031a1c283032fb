"""The picture of one or more runs: loss, evaluation metric and batch size."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from .run_log import PlotError, RunLog


@dataclass(frozen=True)
class Panel:
    label: str
    lines: dict[str, Sequence[Sequence[float]]]  # points of (x, y), by the name of the run
    is_batch_size: bool = False
    noise_scales: dict[str, Sequence[Sequence[float]]] = field(default_factory=dict)  # drawn beside the batch sizes
    x_label: str | None = None  # where it is not that of the other panels


def plot_runs(runs: Sequence[RunLog], against_steps: bool, metric: str | None, output: Path) -> None:
    metrics = list(dict.fromkeys(key for run in runs for key in run.metrics))
    if metric is None:
        metric = next((key for key in metrics if not key.endswith("_loss")), next(iter(metrics), None))
    elif metric not in metrics and (metric := f"eval_{metric}") not in metrics:
        raise PlotError(f"no run logs {metric}; they have {', '.join(metrics) or 'no evaluation metric'}")
    names = [run.name for run in runs]
    names = [f"{name} ({index + 1})" if names.count(name) > 1 else name for index, name in enumerate(names)]

    def lines(key: str) -> dict[str, Sequence[Sequence[float]]]:
        return {
            name: [(step if against_steps else samples, value) for step, samples, value in run.curve(key)]
            for name, run in zip(names, runs, strict=True)
        }

    # A logged loss is the mean since the log before, so it belongs halfway between the two.
    losses: dict[str, Sequence[Sequence[float]]] = {
        name: [((start + end) / 2, loss) for (start, _), (end, loss) in pairwise([(0, 0), *points])]
        for name, points in lines("loss").items()
    }
    panels = [Panel("training loss", losses), *([Panel(metric, lines(metric))] if metric else [])]
    panels.append(Panel("batch size", lines("batch_size"), True, lines("smoothed_noise_scale")))
    draw(panels, "optimizer steps" if against_steps else "samples seen", output)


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
            for index, name in enumerate(panel.lines):
                if scales := panel.noise_scales.get(name):
                    dots = axes.plot(*zip(*scales, strict=True), ".", color=f"C{index % 10}", alpha=0.5)
                    axes.legend(dots, ["noise scale"], loc="upper left", frameon=False)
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
