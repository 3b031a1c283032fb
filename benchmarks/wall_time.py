"""
The one-liner's time as a part of the stock run's: measured, and as its closing message and a forecast give it.

    python benchmarks/wall_time.py DATA [--jobs decoder] [--logging_steps 1] [--picture FILE] [--results FILE]

Run nothing beside it. The two runs of a job take turns, a hundredth of the samples each, so that both meet the same
machine. A test's cost is what its step took beyond the median of the untested steps before it. `--picture` draws the
last job, and `--results` adds both runs to those of `one_liner.py`.
"""

import argparse
import logging
import re
import subprocess
import sys
import tempfile
import time
from logging.handlers import BufferingHandler
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import torch
from greenlet import getcurrent, greenlet
from jobs import JOBS, TABLE_JOBS, Job
from one_liner import add_result, result_of
from transformers import TrainerCallback

from hf_adaptive_batch import AdaptiveBatchCallback
from hf_adaptive_batch.plot import Panel, draw

TURNS, EVALUATIONS, SEED = 100, 20, 4


class TimedRun(TrainerCallback):
    """Each call trains for one turn. The clock stands between turns, and during evaluations."""

    def __init__(self, job: Job, folder: str, callback: AdaptiveBatchCallback | None, **overrides: Any) -> None:
        self.callback = callback
        self.trainer = job.trainer(folder, SEED, [callback, self] if callback else [self], **overrides)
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


def draw_picture(runs: dict[str, TimedRun], job: str, output: Path) -> None:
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
    model = stock.trainer.model
    size = sum(parameter.numel() for parameter in model.parameters())
    draw(panels, "optimizer steps", output, f"{job}: a {type(model).__name__} of {size:,} parameters, on {hardware()}")


def hardware() -> str:
    if torch.cuda.is_available():
        return torch.cuda.get_device_name()
    info, threads = Path("/proc/cpuinfo"), torch.get_num_threads()
    name = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return f"{threads} thread{'s' if threads > 1 else ''} of a CPU" + (f" ({name[1]})" if name else "")


def forecast(data: Path, job: str) -> str:
    command = [
        sys.executable,
        "-m",
        "hf_adaptive_batch",
        "forecast",
        __file__,
        str(data),
        "--jobs",
        job,
        "--stock_only",
    ]
    said = subprocess.run(command, capture_output=True, text=True).stdout
    found = re.search(r"about (\S+) of the time. Expect (\S+ to \S+),", said)
    return f"{found[1]} ({found[2]})" if found else "none"


def share_in_closing_message(text: str) -> str:
    if not (found := re.search(r"growth (saved|added) (\d+)%", text)):
        return "none"
    return f"{1 + int(found[2]) / (100 if found[1] == 'added' else -100):.2f}"


def row(data: Path, name: str, logging_steps: int, picture: Path | None, results: Path | None) -> str:
    said = BufferingHandler(10**6)
    with mock.patch.multiple(logging.getLogger("transformers.hf_adaptive_batch"), handlers=[said], propagate=False):
        runs = compare(JOBS[name](data), picture is not None, logging_steps)
    if picture:
        draw_picture(runs, name, picture)
    stock, adaptive = runs.values()
    seconds = sum(adaptive.durations)
    for arm, run in (("stock", stock), ("one-liner", adaptive)) if results else ():
        add_result(results, name, arm, str(SEED), result_of(run.trainer, run.callback))
    cells = [
        f"`{name}`",
        f"{sum(stock.durations):.0f} s",
        f"{seconds / sum(stock.durations):.2f}",
        share_in_closing_message(said.buffer[-1].getMessage()),
        forecast(data, name),
        f"{adaptive.seconds_in_tests / seconds:.1%}",
    ]
    return f"| {' | '.join(cells)} |"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=[*TABLE_JOBS, "mlp", "tagger"])
    parser.add_argument("--logging_steps", type=int, default=500)
    parser.add_argument("--picture", type=Path)
    parser.add_argument("--results", type=Path)
    parser.add_argument("--stock_only", action="store_true", help="only train the first job, as a script to forecast")
    args = parser.parse_args(argv)
    if args.stock_only:
        JOBS[args.jobs[0]](args.data).trainer(tempfile.gettempdir(), SEED).train()
        return
    print("| job | stock | measured | closing message | forecast | in tests |")
    print("| --- " * 6 + "|")
    for name in args.jobs:
        picture = args.picture if name == args.jobs[-1] else None
        print(row(args.data, name, args.logging_steps, picture, args.results), flush=True)


if __name__ == "__main__":
    main()
