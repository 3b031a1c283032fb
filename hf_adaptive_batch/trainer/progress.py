"""Keeping `TrainerState`, the progress bar and the Trainer's events true to a run whose steps change in size."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from transformers import Trainer, TrainerControl

from ..sizing.budget import Budget, Cursor, ceil_div, round_up
from ..sizing.cadence import Cadence
from ..sizing.options import Pinning
from ..sizing.state import RunState
from ..utils.collectives import Processes
from ..utils.patching import patched


class _Total(int):
    """`max_steps`, in a form that can be told from a number that only happens to equal it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return int, (int(self),)


class Progress:
    def __init__(self, trainer: Trainer, budget: Budget, state: RunState, pinning: Pinning) -> None:
        self._trainer = trainer
        self._budget = budget
        self._state = state
        self._keeps_stock_events = not pinning.is_pinned and not budget.is_in_steps
        self._processes = Processes(trainer.args.process_index, trainer.args.world_size, trainer.args.device)
        self._noted_totals: list[tuple[Any, str]] = []  # attributes in which callbacks have noted `max_steps`
        self._start = state.cursor  # of the latest step
        self._start_position = 0.0
        self._save_waits = False
        self._reported = state.cursor.stock_step  # the latest step that a search has been told of

    @property
    def steps_left(self) -> int:
        return self._budget.steps_left(self._state.cursor, self._state.batch_size, self._state.resized)

    def publish(self) -> None:
        """`max_steps` is the step at which the run ends if the batch stays as it is, and exact at the end."""
        trainer_state, cursor, length = self._trainer.state, self._state.cursor, self._state.epoch_length
        steps_left = self.steps_left
        trainer_state.epoch = self._epoch()
        if length is not None and self._state.resized:
            samples_left = steps_left * self._state.batch_size
            if self._budget.samples is not None:
                samples_left = max(min(samples_left, self._budget.samples - cursor.samples_seen), 0)
            trainer_state.num_train_epochs = cursor.epoch + ceil_div(cursor.offset + samples_left, length)
        self._set_max_steps(cursor.step + steps_left)

    def _set_max_steps(self, max_steps: int) -> None:
        if self._trainer.state.max_steps != max_steps:
            for holder, name in [(self._trainer.state, "max_steps"), *self._noted_totals]:
                setattr(holder, name, max_steps)

    @contextmanager
    def noting_totals(self, callback: Any) -> Iterator[None]:
        """For `on_train_begin`, in which a progress log notes `max_steps`, or gives it to a bar as its total."""
        state = self._trainer.state
        state.max_steps = total = _Total(state.max_steps)
        try:
            yield
        finally:
            state.max_steps = int(state.max_steps)
        for name, value in list(vars(callback).items()):
            holder, key = (value, "total") if "total" in getattr(value, "__dict__", ()) else (callback, name)
            if vars(holder)[key] is total:
                setattr(holder, key, int(total))
                self._noted_totals.append((holder, key))

    def _epoch(self) -> float:
        state, cursor = self._state, self._state.cursor
        if cursor.offset == 0:
            return float(cursor.epoch)
        if state.epoch_length is None:  # the Trainer counts a stream's epoch as a fraction of the run
            spent = self._budget.position(cursor, state.resized) / self._budget.stock_steps
            return cursor.epoch + spent * (cursor.offset / cursor.samples_seen)
        if state.resized:
            return cursor.epoch + cursor.offset / state.epoch_length
        per_pass = state.first_batch_size // state.first_accumulation_steps
        return cursor.epoch + math.ceil(cursor.offset / per_pass) / math.ceil(state.epoch_length / per_pass)

    def after_step(self, control: TrainerControl, start: Cursor, start_position: float) -> None:
        self._start, self._start_position = start, start_position
        self.publish()
        control.should_epoch_stop |= self._ends_epoch

    @property
    def _ends_epoch(self) -> bool:
        return self._state.cursor.epoch > self._start.epoch

    @contextmanager
    def default_flow(self) -> Iterator[None]:
        """It asks whether an interval divides the step. Give it one that does just when the event is due."""
        trainer, step = self._trainer, self._state.cursor.step
        intervals = {name: 1 if self._is_due(cadence) else step + 1 for name, cadence in self._cadences().items()}
        delay = step + 1 if self._delays_evaluation else step
        with patched(trainer.state, **intervals), patched(trainer.args, eval_delay=delay):
            yield

    def _cadences(self) -> dict[str, Cadence]:
        """The Trainer goes by the intervals in its state, which a callback may change at any time."""
        cadences = {}
        for name in ("logging_steps", "eval_steps", "save_steps"):
            interval, argument = getattr(self._trainer.state, name), getattr(self._trainer.args, name)
            if interval and interval > 0:
                cadence = Cadence.from_steps_argument(argument or interval, self._budget)
                cadences[name] = replace(cadence, interval=math.ceil(interval))
        return cadences

    def _is_due(self, cadence: Cadence) -> bool:
        cursor = self._state.cursor
        if not self._keeps_stock_events:
            return cadence.is_due(cursor.step, self._start_position, self._budget.position(cursor, resized=True))
        marks = self._start.stock_step, cursor.stock_step
        if self._trainer.state.is_hyper_param_search:  # whose trials are compared report by report
            return cadence.passes_a_mark(*marks)
        return cadence.is_due(cursor.step, *marks) or cadence.passes_a_mark(*marks)

    @property
    def _delays_evaluation(self) -> bool:
        cursor = self._state.cursor
        now = self._budget.position(cursor, self._state.resized) if self._budget.counts_first_batches else cursor.step
        return max(now, cursor.stock_step if self._keeps_stock_events else 0) < (self._trainer.args.eval_delay or 0)

    def after_default_flow(self, control: TrainerControl) -> None:
        args = self._trainer.args
        if self._state.resized and not self.steps_left:
            self._request_final_evaluation(control)
        # Evaluating draws random numbers. A checkpoint from before it would resume with other dropout masks.
        if self._ends_epoch and control.should_save and args.eval_strategy == "epoch" and not control.should_evaluate:
            control.should_save, self._save_waits = False, True

    def _request_final_evaluation(self, control: TrainerControl) -> None:
        control.should_evaluate |= self._trainer.args.eval_strategy == "steps" and not self._delays_evaluation

    def _steps_to_report(self, step: int) -> list[int]:
        """A search compares its trials at equal steps. These are the stock run's that an evaluation stands for."""
        cursor, args = self._state.cursor, self._trainer.args
        if not self._state.resized or self._budget.is_in_steps or not cursor.step:
            return [step]
        interval = self._cadences()["eval_steps"].interval if args.eval_strategy == "steps" else None
        if args.eval_strategy == "epoch" and self._state.epoch_length is not None:
            interval = ceil_div(self._state.epoch_length, self._state.first_batch_size)
        now = cursor.stock_step
        steps = list(range(round_up(self._reported + 1, interval), now + 1, interval)) if interval else [now]
        steps = [own for own in steps if own >= (args.eval_delay or 0) or args.eval_strategy != "steps"]
        return steps + ([now] if not self.steps_left and now not in steps else [])

    def report(self, report: Callable[..., None], trial: Any, step: int, *more: Any) -> None:
        """In place of the Trainer's `_report_to_hp_search`."""
        for own in self._steps_to_report(step) if trial is not None else [step]:
            self._reported = own
            report(trial, own, *more)

    def end_early(self, control: TrainerControl) -> None:
        """The data ran out before the budget did."""
        control.should_training_stop = True
        self._set_max_steps(self._state.cursor.step)
        history, step = self._trainer.state.log_history, self._state.cursor.step
        has_evaluated = any(row["step"] == step and any(key.startswith("eval_") for key in row) for row in history)
        if self._processes.any(not has_evaluated):  # a callback may have logged on the main process alone
            self._request_final_evaluation(control)
        control.should_save |= step > 0 and self._trainer.args.save_strategy == "steps"

    def on_epoch_end(self, control: TrainerControl) -> bool:
        """Returns whether another callback cut the epoch short."""
        control.should_save |= self._save_waits
        was_cut_short = not self._ends_epoch and not control.should_training_stop
        self._start, self._save_waits = self._state.cursor, False
        return was_cut_short
