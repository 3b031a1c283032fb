"""
`min_batch_size="auto"` against a stock run whose batch is large, on the same samples and at the same rate.

    python benchmarks/large_batches.py DATA [--jobs cnn] [--arms sweep stock option share] [--seeds 5 6 7]

DATA is as for `one_liner.py`. Finished runs are skipped. `sweep` doubles and halves the stock run's rate on seed 0
until the best has a worse one on either side, and the other arms take that rate. `share` gives the option ever fewer
samples, on the first seed, until it no longer reaches the stock run's loss.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from statistics import mean
from typing import NamedTuple

from jobs import JOBS, Job
from one_liner import add_result, read_results, run

from hf_adaptive_batch import AdaptiveBatchCallback

ARMS = ("sweep", "stock", "option", "share")
SHARES = (0.8, 0.6, 0.4)


class Setting(NamedTuple):
    job: str
    device_batch: int
    accumulation: int
    epochs: int
    first_rate: float  # where the sweep starts

    def build(self, data: Path) -> Job:
        job = JOBS[self.job](data)
        settings = {"gradient_accumulation_steps": self.accumulation, "num_train_epochs": self.epochs}
        return replace(job, batch_size=self.device_batch, warmup_share=0.05, arguments=job.arguments | settings)


MAIN_SETTINGS = {
    "decoder": Setting("decoder", 8, 16, 1, 4e-3),
    "fine_tune": Setting("fine_tune", 4, 16, 2, 1.6e-2),
    "cnn": Setting("cnn", 32, 16, 2, 8e-3),
    "resnet": Setting("resnet", 32, 16, 1, 4e-3),
}
SETTINGS = MAIN_SETTINGS | {
    "pretrained_gpt2": Setting("pretrained_gpt2", 4, 8, 1, 1.2e-2),
    "small batch": Setting("short_fine_tune", 2, 4, 1, 4e-3),
}


class Study:
    def __init__(self, name: str, data: Path, results: Path) -> None:
        self._name = name
        self._data = data
        self._results = results

    def _loss(self, arm: str, key: float, seed: int, rate: float, share: float | None = None) -> float:
        """With a `share` of the samples, the run has the option."""
        if str(key) not in read_results(self._results).get(self._name, {}).get(arm, {}):
            setting = SETTINGS[self._name]
            callback = None if share is None else AdaptiveBatchCallback(min_batch_size="auto")
            epochs = setting.epochs * (share or 1)
            result = run(setting.build(self._data), seed, callback, learning_rate=rate, num_train_epochs=epochs)
            add_result(self._results, self._name, arm, str(key), result)
            print(self._name, arm, key, result, flush=True)
        return read_results(self._results)[self._name][arm][str(key)]["loss"]

    def best_rate(self) -> float:
        best, tried = SETTINGS[self._name].first_rate, None
        while best != tried:
            tried = best
            best = min((tried, tried / 2, tried * 2), key=lambda rate: self._loss("sweep", rate, 0, rate))
        return best

    def run(self, arm: str, seeds: list[int]) -> None:
        rate = self.best_rate()
        for seed in seeds if arm in ("stock", "option") else ():
            self._loss(arm, seed, seed, rate, 1 if arm == "option" else None)
        for share in SHARES if arm == "share" else ():
            if self._loss(arm, share, seeds[0], rate, share) > self._loss("stock", seeds[0], seeds[0], rate):
                break


def table(results: dict) -> str:
    columns = [
        "job",
        "usual batch",
        "rate",
        "seeds",
        "stock loss",
        "with the option",
        "steps",
        "samples to match",
    ]
    lines, changes = [columns, ["---"] * len(columns)], {}
    for name, setting in SETTINGS.items():
        arms = results.get(name, {})
        if not (seeds := sorted(arms.get("stock", {}).keys() & arms.get("option", {}).keys())):
            continue
        stock, own = ([arms[arm][seed] for seed in seeds] for arm in ("stock", "option"))
        stock_loss, own_loss = (mean(result["loss"] for result in runs) for runs in (stock, own))
        changes[name] = own_loss / stock_loss - 1
        shorter = {1.0: own[0], **{float(share): result for share, result in arms.get("share", {}).items()}}
        enough = [share for share, result in shorter.items() if result["loss"] <= stock[0]["loss"]]
        lines.append(
            [
                f"`{name}`",
                f"{setting.device_batch} × {setting.accumulation}",
                min(arms["sweep"], key=lambda rate: arms["sweep"][rate]["loss"]),
                str(len(seeds)),
                f"{stock_loss:.4f}",
                f"{changes[name]:+.1%}",
                f"{stock[0]['steps']} → {mean(result['steps'] for result in own):.0f}",
                f"{min(enough):.0%}" if enough and "share" in arms else "",
            ]
        )
    if changes.keys() >= MAIN_SETTINGS.keys():
        lines.append(["the first four", "", "", "", "", f"{mean(map(changes.get, MAIN_SETTINGS)):+.1%}", "", ""])
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--jobs", nargs="+", choices=SETTINGS, default=list(MAIN_SETTINGS))
    parser.add_argument("--arms", nargs="*", choices=ARMS, default=ARMS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[5, 6, 7])
    parser.add_argument("--results", type=Path, default=Path("runs", "large_batches.json"))
    args = parser.parse_args(argv)
    for name in args.jobs:
        for arm in args.arms:
            Study(name, args.data, args.results).run(arm, args.seeds)
    print(table(read_results(args.results)))


if __name__ == "__main__":
    main()
