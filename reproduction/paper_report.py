"""A table and a figure from the results that `reproduce.py` has written, and the list of a table's rows."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean

from paper_rows import TABLES, Row, rows_of
from row_records import Records
from row_settings import budget_of, changes_from, is_same_experiment, paper_config

from hf_adaptive_batch.plot import Panel, draw

_PANELS = {"loss": "training loss", "accuracy": "test accuracy", "batch_size": "batch size"}
_UNRECORDED = " †"
_UNRECORDED_NOTE = "† This result has no record of its settings.\n"
_OTHER_EXPERIMENT_NOTE = "A run whose settings make it another experiment is not set beside the paper's figures.\n"


@dataclass
class _Line:
    """The runs of a row that differ only in their seeds."""

    row: Row
    remark: str
    is_the_rows_experiment: bool
    seeds: list[dict] = field(default_factory=list)


def list_rows(table: str) -> str:
    gpu, rows = TABLES[table].paper_gpu, rows_of(table)
    lines = [f"{'row':<26}{'samples':>12}" + (f"  the paper's hours ({gpu})" if gpu else "")]
    for row in rows:
        hours = f"{row.paper['hours']:>8}" if gpu else ""
        lines.append(f"{row.name:<26}{budget_of(paper_config(table, row, 0)):>12,}{hours}")
    return "\n".join(lines)


def write_report(table: str, results: Path) -> str:
    lines = [line for row in rows_of(table) for line in _lines_of(table, row, results)]
    text = _table(lines) if lines else ""
    results.mkdir(parents=True, exist_ok=True)
    picture = ""
    if lines:
        _draw([line for line in lines if line.is_the_rows_experiment] or lines, results / f"{table}.png")
        picture = f"\n![Loss, accuracy and batch size of each row's first seed]({table}.png)\n"
    (results / f"{table}.md").write_text(f"# {TABLES[table].title}\n\n{text}{picture}", encoding="utf-8")
    return text


def _lines_of(table: str, row: Row, results: Path) -> Iterable[_Line]:
    lines: dict[str, _Line] = {}
    for seed, result in Records(results / table, row).results():
        config = paper_config(table, row, seed)
        if "settings" in result:
            changes = changes_from(config, result["settings"])
            if row.rule == "matched":
                del changes["constant_batch_size"]
            remark = "".join(f", {name}={value}" for name, value in changes.items())
            is_same = is_same_experiment(config, changes)
        else:  # from a release that stored none
            is_same = result["samples"] == budget_of(config)
            remark = ("" if is_same else f", {result['samples']:,} samples") + _UNRECORDED
        lines.setdefault(remark, _Line(row, remark, is_same)).seeds.append(result)
    return lines.values()


def _table(lines: list[_Line]) -> str:
    columns = ["row", "seeds", "steps", "mean batch", "loss", "accuracy"]
    columns += [f"paper: {column}" for column in columns[2:]]
    rows = [columns, ["---"] + ["---:"] * (len(columns) - 1), *map(_cells, lines)]
    paragraphs = ["".join(f"| {' | '.join(cells)} |\n" for cells in rows)]
    if not all(line.is_the_rows_experiment for line in lines):
        paragraphs.append(_OTHER_EXPERIMENT_NOTE)
    if any(line.remark.endswith(_UNRECORDED) for line in lines):
        paragraphs.append(_UNRECORDED_NOTE)
    return "\n".join(paragraphs)


def _cells(line: _Line) -> list[str]:
    steps, losses, accuracies = ([run[key] for run in line.seeds] for key in ("steps", "loss", "accuracy"))
    batch_size = sum(run["samples"] for run in line.seeds) / sum(steps)
    ours = [str(len(line.seeds)), _spread(steps, 0), f"{batch_size:.0f}", _spread(losses, 2), _spread(accuracies, 3)]
    figures = line.row.paper if line.is_the_rows_experiment else None
    paper = [figures[key] if figures else "" for key in ("steps", "batch_size", "loss", "accuracy")]
    return [f"`{line.row.name}`{line.remark}", *ours, *paper]


def _spread(values: list[float], decimals: int) -> str:
    """The mean over the seeds, and their range where they differ."""
    middle, low, high = (f"{value:.{decimals}f}" for value in (mean(values), min(values), max(values)))
    return middle if low == high else f"{middle} ({low} to {high})"


def _draw(lines: list[_Line], output: Path) -> None:
    names = [line.row.name for line in lines]
    curves = {}
    for line in lines:
        needs_remark = names.count(line.row.name) > 1 or not line.is_the_rows_experiment
        curves[line.row.name + (line.remark if needs_remark else "")] = line.seeds[0]["curves"]
    panels = [
        Panel(label, {name: each[key] for name, each in curves.items()}, is_batch_size=key == "batch_size")
        for key, label in _PANELS.items()
    ]
    draw(panels, "samples seen", output)
