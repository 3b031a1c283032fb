"""The counts that the Trainer's loop runs by. They only bound it: the run ends epochs and training itself."""

import sys
from dataclasses import dataclass

from ..sizing.budget import Budget, ceil_div
from ..sizing.state import RunState


@dataclass(frozen=True)
class LoopShape:
    epochs: int
    steps_per_epoch: int
    batches_per_epoch: int
    stock_epochs: int  # what `TrainerState.num_train_epochs` says until the batch changes

    @classmethod
    def of(cls, state: RunState, budget: Budget, accumulation_steps: int, has_stock_epochs: bool) -> "LoopShape":
        cursor, length, first = state.cursor, state.epoch_length, state.first_batch_size
        if length is not None and has_stock_epochs:
            batches = ceil_div(length, first // accumulation_steps)
        else:
            batches = (length or budget.max_steps or budget.stock_steps * first) * accumulation_steps
        steps_per_epoch = ceil_div(batches, accumulation_steps)
        if length is None:
            stock_epochs = epochs_left = sys.maxsize
        else:
            stock_epochs = ceil_div(budget.stock_steps, ceil_div(length, first))
            steps_left = budget.steps_left(cursor, state.batch_size, state.resized)
            samples_left = steps_left * max(length, state.batch_size)
            if budget.samples is not None:
                samples_left = budget.samples - cursor.samples_seen
            epochs_left = max(ceil_div(cursor.offset + samples_left, length), stock_epochs - cursor.epoch)
            if budget.epochs is not None:
                epochs_left = stock_epochs - cursor.epoch
            elif not has_stock_epochs:  # a stream may fall short of its length
                epochs_left = sys.maxsize
        if not budget.steps_left(cursor, state.batch_size, state.resized):
            epochs_left = 0
        # A resumed loop starts counting epochs at global_step // steps_per_epoch.
        return cls(
            min(cursor.step // steps_per_epoch + epochs_left, sys.maxsize), steps_per_epoch, batches, stock_epochs
        )
