"""
The one-liner's time as a part of the stock run's, and the part of it that its tests take. Run nothing beside it.

    python benchmarks/wall_time.py DATA [--jobs decoder] [--logging_steps 1] [--picture FILE]

The two runs of a job take turns, a hundredth of the samples each, so that both meet the same machine. A test's cost is
what its step took beyond the median of the untested steps before it. `--picture` draws the last job.
"""

import argparse
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

from greenlet import getcurrent, greenlet
from jobs import JOBS, Job
from transformers import TrainerCallback

from hf_adaptive_batch import AdaptiveBatchCallback
from hf_adaptive_batch.plot import Panel, draw

TURNS, EVALUATIONS = 100, 20


class TimedRun(TrainerCallback):
    """Each call trains for one turn. The clock stands between turns, and during evaluations."""

    def __init__(self, job: Job, folder: str, callback: AdaptiveBatchCallback | None, **overrides: Any) -> None:
        self.callback = callback
        self.trainer = job.trainer(folder, 2, [callback, self] if callback else [self], log_level="error", **overrides)
        self.durations: list[float] = []
        self.curve: list[tuple[int, float, float]] = []  # step, seconds, validation loss
        self._turn = 0
        self._loop = greenlet(self.trainer.train)

    def __call__(self) -> bool:
        self._loop.parent, self._started = getcurrent(), time.perf_counter()
        self._loop.switch()
        return not self._loop.dead

    def evaluate(self) -> None:
        loss = self.trainer.evaluate()["eval_loss"]
        self.curve.append((self.trainer.state.global_step, sum(self.durations), loss))

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.durations.append(time.perf_counter() - self._started)
        if (turn := int(TURNS * state.epoch / args.num_train_epochs)) > self._turn:
            self._turn = turn
            self._loop.parent.switch()
        self._started = time.perf_counter()

    @property
    def seconds_in_tests(self) -> float:
        tested = [test["step"] - 1 for test in self.callback.history]
        return sum(self.durations[step] - median(self.durations[max(step - 10, 0) : step] or [0]) for step in tested)


def compare(job: Job, evaluates: bool, logging_steps: int) -> dict[str, TimedRun]:
    with tempfile.TemporaryDirectory() as folder:
        callbacks = {"stock": None, "with the callback": AdaptiveBatchCallback(eta=0.1)}
        runs = {name: TimedRun(job, folder, cb, logging_steps=logging_steps) for name, cb in callbacks.items()}
        running, turn = list(runs.values()), 0
        while running := [run for run in running if run()]:
            turn += 1
            for run in running if evaluates and turn % (TURNS // EVALUATIONS) == 0 else ():
                run.evaluate()
    return runs


def draw_picture(runs: dict[str, TimedRun], output: Path) -> None:
    (stock_name, stock), (name, adaptive) = runs.items()
    history, first = adaptive.callback.history, stock.trainer.args.train_batch_size
    end = adaptive.callback.samples_seen
    sizes = [(0, first), *((test["samples_seen"], test["next_batch_size"]) for test in history)]
    noise = [(test["samples_seen"], test["smoothed_noise_scale"]) for test in history]
    panels = [
        Panel("validation loss", {name: [(x, y) for x, _, y in run.curve] for name, run in runs.items()}),
        Panel(
            "validation loss",
            {name: [(x, y) for _, x, y in run.curve] for name, run in runs.items()},
            x_label="seconds",
        ),
        Panel(
            "batch size",
            {stock_name: [(0, first), (end, first)], name: [*sizes, (end, sizes[-1][1])]},
            is_batch_size=True,
            noise_scales={name: noise},
            x_label="samples seen",
        ),
    ]
    draw(panels, "optimizer steps", output)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=["cnn", "fine_tune", "decoder"])
    parser.add_argument("--logging_steps", type=int, default=500)
    parser.add_argument("--picture", type=Path)
    args = parser.parse_args(argv)
    print("| job | stock | one-liner ÷ stock | tests ÷ one-liner |\n" + "| --- " * 4 + "|")
    for name in args.jobs:
        runs = compare(JOBS[name](args.data), bool(args.picture) and name == args.jobs[-1], args.logging_steps)
        stock, adaptive = (sum(run.durations) for run in runs.values())
        tests = runs["with the callback"].seconds_in_tests
        print(f"| `{name}` | {stock:.0f} s | {adaptive / stock:.2f} | {tests / adaptive:.1%} |", flush=True)
    if args.picture:
        draw_picture(runs, args.picture)


if __name__ == "__main__":
    main()
