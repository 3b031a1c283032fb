"""
The bare one-liner against the stock run and a constant batch with as many steps.

    python benchmarks/one_liner.py DATA [--jobs cnn] [--arms stock one-liner] [--seeds 5 6 7] [--results FILE]
    python benchmarks/one_liner.py DATA --tune stock|constant

DATA holds `cifar10/`, `gsm8k/train.jsonl` and `tinyshakespeare/input.txt`. Finished runs are skipped. `--tune` tries
rates on seed 0. The arm `advised` follows the closing message of the arm `monitored`. Each result notes its process's
CPU time, as a guide to what it costs; `wall_time.py` compares times.
"""

import argparse
import json
import logging
import math
import re
import tempfile
from logging.handlers import BufferingHandler
from pathlib import Path
from statistics import geometric_mean, mean
from time import process_time
from typing import Any
from unittest import mock

from jobs import JOBS, TABLE_JOBS, Job
from transformers import Trainer

from hf_adaptive_batch import AdaptiveBatchCallback

ARMS = ("stock", "one-liner", "constant", "eta=0.05", "eta=0.2", "ramp", "monitored", "advised", "tuned constant")
RESULTS = Path("runs", "one_liner.json")
_COLUMNS = (
    "job",
    "arm",
    "seeds",
    "steps",
    "fewer steps",
    "batch at mid-run",
    "retreats",
    "validation loss",
    "accuracy",
)


def run(job: Job, seed: int, callback: AdaptiveBatchCallback | None = None, **overrides: Any) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        trainer = job.trainer(folder, seed, [callback] if callback else [], **{"log_level": "error"} | overrides)
        start = process_time()
        trainer.train()
        seconds = round(process_time() - start, 1)
        return result_of(trainer, callback) | {"cpu_seconds": seconds}


def result_of(trainer: Trainer, callback: AdaptiveBatchCallback | None) -> dict[str, float]:
    metrics = trainer.evaluate()
    result = {"steps": trainer.state.global_step, "loss": round(metrics["eval_loss"], 4)}
    if callback and (early := [test for test in callback.history if 2 * test["samples_seen"] <= callback.samples_seen]):
        result["mid_batch"] = early[-1]["next_batch_size"]
    if callback:
        result["retreats"] = sum("retreat" in record for record in callback.history)
    return result | ({"accuracy": metrics["eval_accuracy"]} if "eval_accuracy" in metrics else {})


def run_constant(job: Job, seed: int, runs: dict, factor: float) -> dict[str, float]:
    """One batch size throughout, with as many steps as the one-liner, at `factor` times the rate of the usual rule."""
    if "one-liner" not in runs:
        raise SystemExit("A constant batch needs the one-liner's steps. Run that arm first.")
    steps = runs["one-liner"].get(str(seed), next(iter(runs["one-liner"].values())))["steps"]
    size = round(job.arguments.get("num_train_epochs", 3) * len(job.train) / steps)
    rate = factor * job.learning_rate * (size / job.batch_size) ** job.rate_power
    return run(job, seed, per_device_train_batch_size=size, learning_rate=rate)


def run_monitored(job: Job, seed: int) -> dict[str, Any]:
    """The result holds the settings that the closing message gives."""
    said, logger = BufferingHandler(10**6), logging.getLogger("transformers.hf_adaptive_batch")
    with mock.patch.multiple(logger, handlers=[said], propagate=False):
        result = run(job, seed, AdaptiveBatchCallback(monitor_only=True), logging_steps=25, log_level="info")
    settings = re.findall(r"(\w+)=([\d.e+-]+)", said.buffer[-1].getMessage().splitlines()[-1])
    return result | {"advice": {name: json.loads(value) for name, value in settings}}


def run_arm(job: Job, arm: str, seed: int, runs: dict) -> dict[str, float]:
    if arm == "stock":
        return run(job, seed)
    if arm == "one-liner" or arm.startswith("eta="):
        return run(job, seed, AdaptiveBatchCallback(eta=float(arm.partition("=")[2] or 0.1)))
    if arm == "monitored":
        return run_monitored(job, seed)
    if arm == "advised":
        if "monitored" not in runs:
            raise SystemExit("The advice comes from a monitored run. Run that arm first.")
        return run(job, seed, **next(iter(runs["monitored"].values()))["advice"])
    if arm == "ramp":  # a cap that rises with the run, whatever the noise
        return run(job, seed, AdaptiveBatchCallback(eta=0.1, noise_cap=False, lr_scaling="sqrt", test_every=50))
    factor = 1.0
    if arm == "tuned constant":
        if "constant rates" not in runs:
            raise SystemExit("Run `--tune constant` first.")
        factor = float(min(runs["constant rates"], key=lambda factor: runs["constant rates"][factor]["loss"]))
    if factor == 1 and str(seed) in runs.get("constant", {}):
        return runs["constant"][str(seed)]
    return run_constant(job, seed, runs, factor)


def read_results(path: Path) -> dict:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def add_result(path: Path, job: str, arm: str, key: str, result: dict) -> None:
    """The file is read again first, so that several processes can share it."""
    results = read_results(path)
    results.setdefault(job, {}).setdefault(arm, {})[key] = result
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = (f" {json.dumps(name)}: {json.dumps(runs, ensure_ascii=False)}" for name, runs in results.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def against_stock(runs: list[dict], stock: list[dict]) -> tuple[float, str, str]:
    """How many times fewer steps, and the changes in validation loss and accuracy."""

    def means(key: str) -> tuple[float, float]:
        return mean(result.get(key, math.nan) for result in runs), mean(result.get(key, math.nan) for result in stock)

    (steps, stock_steps), (loss, stock_loss), (accuracy, stock_accuracy) = map(means, ("steps", "loss", "accuracy"))
    if runs == stock:
        return 1, f"{loss:.4f}", "" if math.isnan(accuracy) else f"{accuracy:.2%}"
    points = "" if math.isnan(accuracy) else f"{100 * (accuracy - stock_accuracy):+.2f} points"
    return stock_steps / steps, f"{loss / stock_loss - 1:+.2%}", points


def table(results: dict) -> str:
    lines, against = [_COLUMNS, ["---"] * len(_COLUMNS)], {arm: [] for arm in ARMS}
    for job, arm in ((job, arm) for job in JOBS for arm in ARMS):
        arms = results.get(job, {})
        if not (seeds := sorted(arms.get(arm, {}).keys() & arms.get("stock", {}).keys())):
            continue
        runs, stock = ([arms[name][seed] for seed in seeds] for name in (arm, "stock"))
        saving, loss, accuracy = against_stock(runs, stock)
        if job in TABLE_JOBS:
            against[arm].append((saving, mean(run["loss"] for run in runs) / mean(run["loss"] for run in stock) - 1))
        middle = f"{mean(result['mid_batch'] for result in runs):.0f}" if "mid_batch" in runs[0] else ""
        steps = f"{mean(result['steps'] for result in runs):.0f}"
        retreats = str(sum(result["retreats"] for result in runs)) if "retreats" in runs[0] else ""
        lines.append([f"`{job}`", arm, str(len(seeds)), steps, f"{saving:.1f}×", middle, retreats, loss, accuracy])
    for arm, found in list(against.items())[1:]:
        if len(found) == len(TABLE_JOBS):
            savings, losses = zip(*found, strict=True)
            lines.append(
                ["all five", arm, "", "", f"{geometric_mean(savings):.1f}×", "", "", f"{mean(losses):+.2%}", ""]
            )
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=TABLE_JOBS)
    parser.add_argument("--arms", nargs="*", choices=ARMS, default=ARMS[:3])
    parser.add_argument("--seeds", nargs="+", type=int, default=[5, 6, 7])
    parser.add_argument("--results", type=Path, default=RESULTS)
    parser.add_argument("--tune", choices=("stock", "constant"))
    parser.add_argument("--factors", nargs="+", type=float, default=[0.5, 1, 2], help="on the rate, for --tune")
    args = parser.parse_args(argv)
    wanted = [(name, arm, seed) for seed in args.seeds for name in args.jobs for arm in args.arms]
    if args.tune:
        wanted = [(name, f"{args.tune} rates", float(factor)) for name in args.jobs for factor in args.factors]
    for name, arm, key in wanted:
        runs = read_results(args.results).get(name, {})
        if str(key) in runs.get(arm, {}):
            continue
        job = JOBS[name](args.data)
        if args.tune == "stock":
            result = run(job, 0, learning_rate=key * job.learning_rate)
        else:
            result = run_constant(job, 0, runs, key) if args.tune else run_arm(job, arm, key, runs)
        add_result(args.results, name, arm, str(key), result)
        print(name, arm, key, result, flush=True)
    print(table(read_results(args.results)))


if __name__ == "__main__":
    main()
