"""`hf-adaptive-batch forecast`: time a few steps of several sizes, and say what the callback would gain."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from statistics import mean, median
from typing import Any

import numpy as np
import torch
from accelerate.utils import broadcast_object_list
from transformers import DefaultFlowCallback, Trainer, TrainerControl, TrainerState, TrainingArguments

from .callback import AdaptiveBatchCallback
from .sizing.strategies import FEWEST_STEPS, FEWEST_STEPS_SO_FAR
from .trainer.optimizer_scaling import kind_of
from .utils.internals.transformers import around_saving
from .utils.messages import logger

# The steps that are timed at each growth. Before them come a few that allocate, compile and check.
_TIMED = {1: 30, 2: 6, 4: 5, 8: 3}
_UNTIMED = {1: 10, 2: 1, 4: 1, 8: 1}
# Quick steps are timed up to so many times as often, until those of the first batch take this long.
_MOST_REPEATS, _ENOUGH_SECONDS = 8, 4.0
# Where the default cap has taken the batch on the benchmark jobs, and what the tests add to a run.
_USUAL_GROWTH, _TESTS = 4.5, 1.02
_WORTH_IT = 0.9


class _Finished(BaseException):
    """No handler of the script's is meant to catch it."""


def _growth_of_each_step(repeats: int) -> list[int]:
    return [growth for growth, steps in _TIMED.items() for _ in range(_UNTIMED[growth] + repeats * steps)]


class _Stopwatch(AdaptiveBatchCallback):
    def __init__(self, keywords: Mapping[str, Any]) -> None:
        super().__init__(**keywords, schedule=self._size, monitor_only=False)
        self.seconds: defaultdict[int, list[float]] = defaultdict(list)  # of each full step, by its growth
        self.first_batch_size = self.stock_steps = 0
        self._last_end = 0.0
        self._growths = _growth_of_each_step(repeats=1)

    def _size(self, samples_seen: int) -> int:
        assert self._state is not None
        return self._state.first_batch_size * self._growths[min(self._state.cursor.step, len(self._growths) - 1)]

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self.first_batch_size, self.stock_steps = self._size(0), state.max_steps

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        assert self._state is not None
        if args.device.type != "cpu":
            torch.get_device_module(args.device).synchronize()
        growth, now = self._growths[state.global_step - 1], time.perf_counter()
        fullness = self._state.last_step_size / (growth * self.first_batch_size)
        if abs(fullness - 1) < 0.25:
            self.seconds[growth].append((now - self._last_end) / fullness)
        self._last_end = now
        if state.global_step == _UNTIMED[1] and self.seconds[1]:
            wanted = _ENOUGH_SECONDS / (_TIMED[1] * median(self.seconds[1]))
            repeats = int(min(wanted, _MOST_REPEATS, self.stock_steps / sum(self._growths)))
            self._growths = _growth_of_each_step(max(broadcast_object_list([repeats])[0], 1))
        if state.global_step >= min(len(self._growths), state.max_steps):
            raise _Finished


def print_forecast(trainer: Trainer, train: Callable[[Trainer], Any], keywords: Mapping[str, Any]) -> None:
    args, handler, stopwatch = trainer.args, trainer.callback_handler, _Stopwatch(keywords)
    args.eval_strategy = args.save_strategy = args.logging_strategy = "no"
    args.eval_on_start = False
    handler.callbacks[:] = [DefaultFlowCallback()]  # any other may log, save or evaluate
    stopwatch.attach(trainer)
    logger.setLevel(logging.ERROR)
    with suppress(_Finished), around_saving(trainer, lambda save: lambda *args, **kwargs: None):
        train(trainer)
    if trainer.is_world_process_zero():
        timed = {growth: seconds[_UNTIMED[growth] :] for growth, seconds in stopwatch.seconds.items()}
        obstacle = "its optimizer counts steps by itself" if kind_of(trainer.optimizer).has_own_clock else None
        print(describe(timed, stopwatch.first_batch_size, stopwatch.stock_steps, obstacle), flush=True)
    trainer.accelerator.wait_for_everyone()


def describe(seconds: Mapping[int, list[float]], first_batch_size: int, stock_steps: int, obstacle: str | None) -> str:
    """`seconds` has the steps' times by their growth."""
    # Single batches differ in length, so they are averaged. Among the few grown steps, one may hold a check.
    paces = {growth: (mean if growth == 1 else median)(each) / growth for growth, each in seconds.items() if each}
    lines = ["growth   samples a second   time against stock"]
    for growth, pace in paces.items() if 1 in paces else ():
        lines.append(f"{growth:>5}× {first_batch_size / pace:>18,.1f} {pace / paces[1]:>20.2f}")
    if not obstacle and (stock_steps < 2 * FEWEST_STEPS or len(paces) < 2 or 1 not in paces):
        obstacle = f"a run of {stock_steps:,} steps, or its epoch, is too short"
    if obstacle:
        return "\n".join([*lines, f"The callback is not worth adding here, at any `eta`: {obstacle}."])

    def run_time(usual_growth: float) -> float:
        allowed = np.linspace(0, stock_steps, 1000) // FEWEST_STEPS_SO_FAR
        growths, timed = allowed.clip(1, min(usual_growth, stock_steps // FEWEST_STEPS)), sorted(paces, reverse=True)
        return _TESTS * np.interp(1 / growths, [1 / k for k in timed], [paces[k] for k in timed]).mean() / paces[1]

    usual, bolder = run_time(_USUAL_GROWTH), run_time(2 * _USUAL_GROWTH)
    verdict = "is worth adding" if usual < _WORTH_IT else "is not worth adding"
    pays = "would pay" if bolder < _WORTH_IT * usual else "would not pay"
    lines.append(
        f"The callback {verdict} here: with the usual growth, the same samples would take about {usual:.2f} of the "
        f"time, and a smaller `eta` {pays} ({bolder:.2f} at eta=0.05)."
    )
    return "\n".join(lines)
