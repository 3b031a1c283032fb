"""
What the cap, the scaling and the cadence each change, on the jobs of `one_liner.py`.

    python benchmarks/tuning.py DATA [--jobs cnn] [--results FILE]

Each setting runs on one seed, against the stock run of that seed. Nothing is timed.
"""

import argparse
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jobs import JOBS, Job
from one_liner import add_result, against_stock, read_results, run

from hf_adaptive_batch import AdaptiveBatchCallback


@dataclass(frozen=True)
class Setting:
    options: dict[str, Any] = field(default_factory=dict)
    cap: int | None = None  # in first batches
    arguments: dict[str, Any] = field(default_factory=dict)


SETTINGS = {
    "defaults": Setting(),
    "`logging_steps=50`": Setting(arguments={"logging_steps": 50}),
    "`noise_cap=0.75`": Setting({"noise_cap": 0.75}),
    "`noise_cap=3`": Setting({"noise_cap": 3}),
    '`lr_scaling="sqrt"`': Setting({"lr_scaling": "sqrt"}),
    '`lr_scaling="none"`': Setting({"lr_scaling": "none"}),
    "`max_batch_size` of 16 first batches": Setting({"test_every": 50}, cap=16),
}


def run_setting(job: Job, setting: Setting | None) -> dict[str, float]:
    if setting is None:
        return run(job, 0)
    cap = setting.cap and setting.cap * job.batch_size
    return run(job, 0, AdaptiveBatchCallback(**setting.options, max_batch_size=cap), **setting.arguments)


def table(results: dict) -> str:
    lines = [["setting", *(f"`{job}`" for job in results)], ["---"] * (len(results) + 1)]
    for name in SETTINGS:
        lines.append([name, *(_cell(runs, name) if name in runs else "not run" for runs in results.values())])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _cell(runs: dict, name: str) -> str:
    saving, loss, accuracy = against_stock([runs[name]["0"]], [runs["stock"]["0"]])
    return f"{saving:.1f}×, {accuracy or loss}"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=["cnn", "fine_tune"])
    parser.add_argument("--results", type=Path, default=Path("runs", "tuning.json"))
    args = parser.parse_args(argv)
    for job in args.jobs:
        for name, setting in {"stock": None, **SETTINGS}.items():
            if name not in read_results(args.results).get(job, {}):
                add_result(args.results, job, name, "0", run_setting(JOBS[job](args.data), setting))
    print(table(read_results(args.results)))


if __name__ == "__main__":
    main()
