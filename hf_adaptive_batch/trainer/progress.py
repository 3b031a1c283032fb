"""Keeping `TrainerState`, the progress bar and the Trainer's events true to a run whose steps change in size."""

import math
from contextlib import ExitStack

from transformers import Trainer, TrainerControl

from ..sizing.budget import Budget, ceil_div
from ..sizing.cadence import Cadence
from ..sizing.state import RunState
from ..utils.patching import patched


class Progress:
    def __init__(self, trainer: Trainer, budget: Budget, state: RunState) -> None:
        self._trainer = trainer
        self._budget = budget
        self._state = state
        self._intervals = ExitStack()
        self._eval_delay = trainer.args.eval_delay or 0
        self._ends_epoch = False
        self._save_waits = False
        self._by_budget = {
            name: Cadence.from_steps_argument(steps, budget)
            for name in ("logging_steps", "eval_steps", "save_steps")
            if (steps := getattr(trainer.args, name)) and (0 < steps < 1 or budget.counts_first_batches)
        }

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
        if self._trainer.state.max_steps == max_steps:
            return
        self._trainer.state.max_steps = max_steps
        for callback in self._trainer.callback_handler.callbacks:
            for name in ("training_bar", "training_tracker"):  # in a terminal, and in a notebook
                if hasattr(bar := getattr(callback, name, None), "total"):
                    bar.total = max_steps  # type: ignore[union-attr]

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

    def before_default_flow(self, control: TrainerControl, ends_epoch: bool, position_before: float) -> None:
        self.publish()
        self._ends_epoch = ends_epoch
        control.should_epoch_stop |= ends_epoch
        if not self._state.resized:
            return
        # The default flow asks whether the interval divides the step. Give it one that does just when it is due.
        step, position = self._state.cursor.step, self._budget.position(self._state.cursor, resized=True)
        intervals = {
            name: 1 if cadence.is_due(step, position_before, position) else step + 1
            for name, cadence in self._by_budget.items()
        }
        self._intervals.enter_context(patched(self._trainer.state, **intervals))
        if self._trainer.args.eval_strategy == "steps":
            self._intervals.enter_context(
                patched(self._trainer.args, eval_delay=step + 1 if self._delays_evaluation else step)
            )

    @property
    def _delays_evaluation(self) -> bool:
        cursor = self._state.cursor
        now = self._budget.position(cursor, self._state.resized) if self._budget.counts_first_batches else cursor.step
        return now < self._eval_delay

    def after_default_flow(self, control: TrainerControl) -> None:
        self._intervals.close()
        args = self._trainer.args
        if self._state.resized and not self.steps_left:
            self._request_final_evaluation(control)
        # Evaluating draws random numbers. A checkpoint from before it would resume with other dropout masks.
        if self._ends_epoch and control.should_save and args.eval_strategy == "epoch" and not control.should_evaluate:
            control.should_save, self._save_waits = False, True

    def _request_final_evaluation(self, control: TrainerControl) -> None:
        control.should_evaluate |= self._trainer.args.eval_strategy == "steps" and not self._delays_evaluation

    def end_early(self, control: TrainerControl) -> None:
        """The data ran out before the budget did."""
        control.should_training_stop = True
        self._set_max_steps(self._state.cursor.step)
        history, step = self._trainer.state.log_history, self._state.cursor.step
        if not any(row["step"] == step and any(key.startswith("eval_") for key in row) for row in history):
            self._request_final_evaluation(control)
        control.should_save |= step > 0 and self._trainer.args.save_strategy == "steps"

    def on_epoch_end(self, control: TrainerControl) -> bool:
        """Returns whether another callback cut the epoch short."""
        control.should_save |= self._save_waits
        was_cut_short = not self._ends_epoch and not control.should_training_stop
        self._ends_epoch = self._save_waits = False
        return was_cut_short

    def close(self) -> None:
        self._intervals.close()
