"""
What η, the cap, the scaling and the cadence each change, on the jobs of `one_liner.py`.

    python benchmarks/tuning.py DATA [--jobs cnn] [--results FILE] [--one_liner_results FILE]

Each setting runs on one seed, against the mean of the stock runs that `one_liner.py` made. Nothing is timed.
"""

import argparse
import json
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean
from typing import Any

from jobs import JOBS, Job
from one_liner import RUNS, read_results, run, write_results

from hf_adaptive_batch import AdaptiveBatchCallback


@dataclass(frozen=True)
class Setting:
    options: dict[str, Any] = field(default_factory=dict)
    cap: int | None = None  # in first batches
    arguments: dict[str, Any] = field(default_factory=dict)


SETTINGS = {
    "`logging_steps=500`": Setting(arguments={"logging_steps": 500}),
    "flat cap 4×": Setting(cap=4),
    "flat cap 16×": Setting(cap=16),
    "flat cap 16×, `eta=1`": Setting({"eta": 1}, cap=16),
    '`lr_scaling="none"`': Setting({"lr_scaling": "none"}),
    '`lr_scaling="linear"`': Setting({"lr_scaling": "linear"}),
}


def run_setting(job: Job, folder: Path, setting: Setting) -> dict[str, float]:
    cap = setting.cap and setting.cap * job.batch_size
    result = run(job, folder, 0, AdaptiveBatchCallback(**setting.options, max_batch_size=cap), **setting.arguments)
    del result["seconds"]
    return result


def table(results: dict, one_liner_results: dict) -> str:
    lines = [["setting", *results], ["---"] * (len(results) + 1)]
    for name in ("defaults", *SETTINGS):
        cells = [name]
        for job, runs in results.items():
            arms = one_liner_results[job]
            result = arms["one-liner"]["0"] if name == "defaults" else runs.get(name)
            cells.append(_cell(result, list(arms["stock"].values())) if result else "not run")
        lines.append(cells)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _cell(result: dict[str, float], stock_runs: list[dict[str, float]]) -> str:
    stock = {key: mean(stock_run[key] for stock_run in stock_runs) for key in result}
    quality = f"{result['loss'] / stock['loss'] - 1:+.1%} loss"
    if "accuracy" in result:
        quality = f"{100 * (result['accuracy'] - stock['accuracy']):+.1f} points"
    return f"{stock['steps'] / result['steps']:.1f}×, {quality}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--results", type=Path, default=RUNS / "tuning.json")
    committed = Path(__file__).parents[1] / "docs" / "results" / "one_liner.json"
    parser.add_argument("--one_liner_results", type=Path, default=committed)
    args = parser.parse_args()
    results, one_liner_results = read_results(args.results), json.loads(args.one_liner_results.read_text())
    for job in args.jobs:
        runs = results.setdefault(job, {})
        for index, (name, setting) in enumerate(SETTINGS.items()):
            if name not in runs:
                runs[name] = run_setting(JOBS[job](args.data), RUNS / job / f"setting-{index}", setting)
                write_results(args.results, results)
    print(table(results, one_liner_results))


if __name__ == "__main__":
    main()
