"""
What η, the cap, the scaling and the cadence each change, on the jobs of `one_liner.py`.

    python benchmarks/tuning.py DATA [--jobs cnn] [--results FILE]

Each setting runs on one seed, against the stock run of that seed. Nothing is timed.
"""

import argparse
from dataclasses import dataclass, field
from pathlib import Path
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
    "defaults": Setting(),
    "`logging_steps=500`": Setting(arguments={"logging_steps": 500}),
    "flat cap 4×": Setting(cap=4),
    "flat cap 16×": Setting(cap=16),
    "flat cap 16×, `eta=1`": Setting({"eta": 1}, cap=16),
    '`lr_scaling="none"`': Setting({"lr_scaling": "none"}),
    '`lr_scaling="linear"`': Setting({"lr_scaling": "linear"}),
}


def run_setting(job: Job, folder: Path, setting: Setting | None) -> dict[str, float]:
    if setting is None:
        result = run(job, folder, 0)
    else:
        cap = setting.cap and setting.cap * job.batch_size
        result = run(job, folder, 0, AdaptiveBatchCallback(**setting.options, max_batch_size=cap), **setting.arguments)
    del result["seconds"]
    return result


def table(results: dict) -> str:
    lines = [["setting", *results], ["---"] * (len(results) + 1)]
    for name in SETTINGS:
        cells = (_cell(runs[name], runs["stock"]) if name in runs else "not run" for runs in results.values())
        lines.append([name, *cells])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _cell(result: dict[str, float], stock: dict[str, float]) -> str:
    quality = f"{result['loss'] / stock['loss'] - 1:+.1%} loss"
    if "accuracy" in result:
        quality = f"{100 * (result['accuracy'] - stock['accuracy']):+.1f} points"
    return f"{stock['steps'] / result['steps']:.1f}×, {quality}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--results", type=Path, default=RUNS / "tuning.json")
    args = parser.parse_args()
    results = read_results(args.results)
    for job in args.jobs:
        runs = results.setdefault(job, {})
        for index, (name, setting) in enumerate({"stock": None, **SETTINGS}.items()):
            if name not in runs:
                runs[name] = run_setting(JOBS[job](args.data), RUNS / job / f"setting-{index}", setting)
                write_results(args.results, results)
    print(table(results))


if __name__ == "__main__":
    main()
