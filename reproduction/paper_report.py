"""A table and a figure from the results that `reproduce.py` has written."""

import json
from pathlib import Path
from statistics import mean

from paper_rows import TABLES, Row, result_path, rows_of

from hf_adaptive_batch.plot import Panel, draw

_PANELS = {"loss": "training loss", "accuracy": "test accuracy", "batch_size": "batch size"}


def write_report(table: str, results: Path) -> str:
    rows = rows_of(table)
    patterns = {row: result_path(results, table, row, "*") for row in rows}
    runs = {
        row: [json.loads(path.read_text()) for path in sorted(p.parent.glob(p.name))] for row, p in patterns.items()
    }
    columns = ["row", "seeds", "steps", "mean batch", "loss", "accuracy"]
    columns += [f"paper: {column}" for column in columns[2:]]
    finished = [_cells(row, runs[row]) for row in rows if runs[row]]
    lines = [columns, ["---"] + ["---:"] * (len(columns) - 1), *finished] if finished else []
    text = "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
    results.mkdir(parents=True, exist_ok=True)
    first_seeds = {row.name: seeds[0]["curves"] for row, seeds in runs.items() if seeds}
    picture = ""
    if first_seeds:
        panels = [
            Panel(label, {name: curves[key] for name, curves in first_seeds.items()}, is_batch_size=key == "batch_size")
            for key, label in _PANELS.items()
        ]
        draw(panels, "samples seen", results / f"{table}.png")
        picture = f"\n![Loss, accuracy and batch size of each row's first seed]({table}.png)\n"
    (results / f"{table}.md").write_text(f"# {TABLES[table].title}\n\n{text}{picture}", encoding="utf-8")
    return text


def _cells(row: Row, seeds: list[dict]) -> list[str]:
    steps, losses, accuracies = ([run[key] for run in seeds] for key in ("steps", "loss", "accuracy"))
    batch_size = sum(run["samples"] for run in seeds) / sum(steps)
    ours = [str(len(seeds)), _spread(steps, 0), f"{batch_size:.0f}", _spread(losses, 2), _spread(accuracies, 3)]
    paper = [row.paper[key] if row.paper else "" for key in ("steps", "batch_size", "loss", "accuracy")]
    return [f"`{row.name}`", *ours, *paper]


def _spread(values: list[float], decimals: int) -> str:
    """The mean over the seeds, and their range where they differ."""
    middle, low, high = (f"{value:.{decimals}f}" for value in (mean(values), min(values), max(values)))
    return middle if low == high else f"{middle} ({low} to {high})"
