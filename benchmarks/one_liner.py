"""
The bare one-liner against the stock run and two hand-set baselines, on three ordinary jobs.

    python benchmarks/one_liner.py DATA [--jobs cnn] [--arms stock one-liner] [--seeds 3] [--results FILE]
    python benchmarks/one_liner.py DATA --tune

DATA holds `cifar10/` and `tinyshakespeare/input.txt`. Finished runs are skipped. The stock run and the one-liner of a
seed run back to back and are compared in time, so run nothing beside them.
"""

import argparse
import json
import math
import time
from pathlib import Path
from statistics import mean

from jobs import JOBS, Job

from hf_adaptive_batch import AdaptiveBatchCallback

ARMS = ("stock", "one-liner", "constant", "ramp")
RUNS = Path("runs", "one_liner")
TIMED = ("stock", "one-liner")


def run(job: Job, folder: Path, seed: int, callback: AdaptiveBatchCallback | None = None, **overrides: object) -> dict:
    trainer = job.trainer(str(folder), seed, [callback] if callback else [], log_level="error", **overrides)
    start = time.perf_counter()
    trainer.train()
    seconds = time.perf_counter() - start
    metrics = trainer.evaluate()
    trainer.save_state()  # for `hf-adaptive-batch plot`
    result = {"steps": trainer.state.global_step, "seconds": round(seconds, 1), "loss": round(metrics["eval_loss"], 4)}
    return result | ({"accuracy": metrics["eval_accuracy"]} if job.reports_accuracy else {})


def run_arm(job: Job, folder: Path, arm: str, seed: int, one_liner_steps: int | None) -> dict[str, float]:
    """The baselines take as many steps as the one-liner, with the learning rate scaled by √growth as well."""
    if arm in TIMED:
        return run(job, folder, seed, AdaptiveBatchCallback(eta=0.1) if arm == "one-liner" else None)
    if one_liner_steps is None:
        raise SystemExit(f"The {arm} arm needs the one-liner's steps. Run that arm first.")
    samples = 3 * len(job.train)
    if arm == "constant":
        size = round(samples / one_liner_steps)
        rate = job.learning_rate * math.sqrt(size / job.batch_size)
        return run(job, folder, seed, per_device_train_batch_size=size, learning_rate=rate)
    # As in OLMo's warm-up, the batch doubles twice, here at a third and two thirds of the samples.
    first = round(samples / 3 * (1 + 1 / 2 + 1 / 4) / one_liner_steps)
    schedule = {0: first, samples // 3: 2 * first, 2 * samples // 3: 4 * first}
    return run(job, folder, seed, AdaptiveBatchCallback(schedule=schedule, lr_scaling="sqrt"))


def read_results(path: Path) -> dict:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def write_results(path: Path, results: dict) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(results, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


def table(results: dict) -> str:
    lines = ["| job | arm | seeds | steps | fewer steps | time | validation loss | accuracy |", "| --- " * 8 + "|"]
    for job, arms in results.items():
        for arm in (arm for arm in ARMS if arms.get(arm) and arms.get("stock")):
            runs, stock = arms[arm], arms["stock"]
            steps, loss = (mean(result[key] for result in runs.values()) for key in ("steps", "loss"))
            stock_steps, stock_loss = (mean(result[key] for result in stock.values()) for key in ("steps", "loss"))
            ratios = [runs[seed]["seconds"] / stock[seed]["seconds"] for seed in runs.keys() & stock.keys()]
            accuracies = [result["accuracy"] for result in runs.values() if "accuracy" in result]
            cells = [job, arm, len(runs), f"{steps:.0f}", f"{stock_steps / steps:.2f}×"]
            cells.append(f"{mean(ratios):.2f}×" if arm in TIMED and ratios else "")
            cells.append(f"{loss:.4f} ({loss / stock_loss - 1:+.1%})")
            cells.append(f"{mean(accuracies):.2%}" if accuracies else "")
            lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=ARMS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--results", type=Path, default=RUNS / "results.json")
    parser.add_argument("--tune", action="store_true", help="try half and double of each stock learning rate")
    args = parser.parse_args()
    results = read_results(args.results)
    for name in args.jobs:
        if args.tune:
            job = JOBS[name](args.data)
            for rate in (job.learning_rate * factor for factor in (0.5, 1, 2)):
                print(name, rate, run(job, RUNS / name / "tuning", 0, learning_rate=rate), flush=True)
            continue
        arms = results.setdefault(name, {})
        for seed, arm in ((str(seed), arm) for seed in range(args.seeds) for arm in args.arms):
            if seed not in arms.setdefault(arm, {}):
                steps = arms.get("one-liner", {}).get(seed, {}).get("steps")
                arms[arm][seed] = run_arm(JOBS[name](args.data), RUNS / name / seed / arm, arm, int(seed), steps)
                write_results(args.results, results)
    print(table(results))


if __name__ == "__main__":
    main()
