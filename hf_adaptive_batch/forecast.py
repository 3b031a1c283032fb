"""`hf-adaptive-batch forecast`: time a few steps of several sizes, and say what the callback would gain."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from statistics import mean, median
from typing import Any

import torch
from accelerate.utils import broadcast_object_list
from transformers import DefaultFlowCallback, Trainer, TrainerControl, TrainerState, TrainingArguments

from .callback import AdaptiveBatchCallback
from .data.plan import Planner
from .forecast_report import Regrouped, describe
from .sizing.options import read_arguments
from .trainer.optimizer_scaling import kind_of
from .utils.internals.transformers import around_saving
from .utils.messages import logger


@dataclass(frozen=True)
class _Kind:
    growth: float
    regroups: bool = True


_STOCK = _Kind(1, regroups=False)
_REGROUPED = _Kind(1)
_SMALL = _Kind(0)  # one device batch on each process, as under `min_batch_size="auto"`
# How many steps of each kind a round has. The kinds take turns, so that a machine whose speed drifts slows all alike.
_ROUND = {_STOCK: 5, _REGROUPED: 3, _SMALL: 4, _Kind(2): 1, _Kind(4): 1, _Kind(8): 1}
_ROUNDS = 5
# These are not timed: they allocate, compile and check.
_FIRST_STOCK_STEPS = 6
_WARM_UP = [*[_STOCK] * _FIRST_STOCK_STEPS, *[_REGROUPED] * 3, _Kind(2)]
# Where steps are quick, a round has up to so many times as many, until all the stock steps take this long.
_MOST_REPEATS = 8
_ENOUGH_SECONDS = 4.0

_Plan = list[tuple[_Kind, int | None]]  # each step's kind, and its round if it is timed


class _Finished(BaseException):
    """No handler of the script's is meant to catch it."""


def _plan(repeats: int, accumulates: bool) -> _Plan:
    plan: _Plan = [(kind, None) for kind in _WARM_UP]
    for at in range(_ROUNDS):
        for kind, steps in _ROUND.items():
            if kind == _SMALL and not accumulates:
                continue
            if kind == _REGROUPED:
                plan.append((kind, None))  # it runs any check that has fallen due during the stock steps
            plan += [(kind, at)] * repeats * steps
    return plan


class _Stopwatch(AdaptiveBatchCallback):
    planner: Planner  # from `on_train_begin` on

    def __init__(self, keywords: Mapping[str, Any]) -> None:
        super().__init__(**keywords, schedule=self._size, monitor_only=False)
        self.first_batch_size = 0
        self.stock_steps = 0
        self._seconds: defaultdict[tuple[_Kind, int | None], list[float]] = defaultdict(list)
        self._last_end = 0.0
        self._plan = _plan(repeats=1, accumulates=False)
        self._seconds_in_checks = 0.0

    def rounds(self, kind: _Kind) -> list[float]:
        return [mean(self._seconds[kind, at] or [math.nan]) for at in range(_ROUNDS)]

    def regrouped(self) -> Regrouped:
        has_own_sampler = self.planner.batching.order in ("sampler", "batch_sampler")
        return Regrouped(
            self.rounds(_REGROUPED), self.planner.vetoes.obstacle, has_own_sampler, self._seconds_in_checks
        )

    def _prepare_step(self, step: int) -> None:
        assert self._run is not None
        self.planner = self._run._parts.feed.planner  # noqa: SLF001
        self.planner.vetoes.is_paused = not self._plan[step][0].regroups
        self._last_end = time.perf_counter()

    def _size(self, samples_seen: int) -> int:
        assert self._state is not None
        kind, _ = self._plan[min(self._state.cursor.step, len(self._plan) - 1)]
        return round(self._state.first_batch_size * self.growth(kind))

    def growth(self, kind: _Kind) -> float:
        assert self._state is not None
        return kind.growth or 1 / self._state.first_accumulation_steps

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self.first_batch_size = self._size(0)
        self.stock_steps = state.max_steps
        self._prepare_step(0)

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        assert self._state is not None and self._run is not None
        if args.device.type != "cpu":
            torch.get_device_module(args.device).synchronize()
        seconds = time.perf_counter() - self._last_end
        kind, at = self._plan[state.global_step - 1]
        if kind == _STOCK:  # it stands for a step without the callback
            seconds -= self._run.timer.overhead
        if state.global_step < len(_WARM_UP):  # until the first growth
            self._seconds_in_checks = self._run.timer.seconds_in_checks
        fullness = self._state.last_step_size / (self.growth(kind) * self.first_batch_size)
        if abs(fullness - 1) < 0.25:
            self._seconds[kind, at].append(seconds / fullness)
        if state.global_step == _FIRST_STOCK_STEPS:
            self._plan = _plan(broadcast_object_list([self._repeats()])[0], args.gradient_accumulation_steps > 1)
        if state.global_step >= min(len(self._plan), state.max_steps):
            raise _Finished
        self._prepare_step(state.global_step)

    def _repeats(self) -> int:
        wanted = _ENOUGH_SECONDS / (_ROUNDS * _ROUND[_STOCK] * median(self._seconds[_STOCK, None] or [math.inf]))
        available = self.stock_steps / sum(self.growth(kind) for kind, _ in self._plan)
        return max(int(min(wanted, available, _MOST_REPEATS)), 1)


def print_forecast(trainer: Trainer, train: Callable[[Trainer], Any], keywords: Mapping[str, Any]) -> None:
    args, handler = trainer.args, trainer.callback_handler
    may_regroup = (read_arguments(args) | dict(keywords)).get("regroup") is not False
    args.adaptive_min_batch_size = None  # the forecast chooses its own sizes
    stopwatch = _Stopwatch({**keywords, "regroup": may_regroup})
    args.eval_strategy = args.save_strategy = args.logging_strategy = "no"
    args.eval_on_start = False
    handler.callbacks[:] = [DefaultFlowCallback()]  # any other may log, save or evaluate
    stopwatch.attach(trainer)
    logger.setLevel(logging.ERROR)
    with suppress(_Finished), around_saving(trainer, lambda save: lambda *args, **kwargs: None):
        train(trainer)
    if trainer.is_world_process_zero():
        kinds = [kind for kind in _ROUND if kind != _REGROUPED and (kind == _STOCK or stopwatch.growth(kind) != 1)]
        timed = {stopwatch.growth(kind): stopwatch.rounds(kind) for kind in kinds}
        regrouped = stopwatch.regrouped() if may_regroup else None
        obstacle = "its optimizer counts steps by itself" if kind_of(trainer.optimizer).has_own_clock else None
        print(describe(timed, stopwatch.first_batch_size, stopwatch.stock_steps, obstacle, regrouped), flush=True)
    trainer.accelerator.wait_for_everyone()
