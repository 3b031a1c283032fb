"""What the Trainer's arguments mean for the length of a run, and the counts that its loop runs by."""

import sys
from dataclasses import replace

from transformers import TrainingArguments

from ..sizing.budget import Budget, ceil_div
from ..sizing.options import Options
from ..sizing.state import RunState


def budget_of(state: RunState, options: Options, args: TrainingArguments) -> Budget:
    max_steps = args.max_steps if args.max_steps > 0 else None
    first, length = state.first_batch_size, state.epoch_length
    counts_first_batches = bool(options.steps_as_samples or state.min_batch_size)
    epochs = float(args.num_train_epochs) if max_steps is None and options.max_samples is None else None
    budget = Budget(
        first, length, epochs, options.max_samples, max_steps, counts_first_batches, options.pinning.is_pinned
    )
    if state.min_batch_size and epochs is not None and not epochs.is_integer():  # the stock run ends on a whole step
        budget = replace(budget, epochs=None, max_steps=budget.stock_steps)
    return budget.with_max_steps_in_samples() if counts_first_batches else budget


def loop_counts(state: RunState, budget: Budget, accumulation_steps: int, has_stock_epochs: bool) -> dict[str, int]:
    """They only bound the loop: the run ends epochs and training itself."""
    cursor, length, first = state.cursor, state.epoch_length, state.first_batch_size
    if length is not None and has_stock_epochs:
        batches = ceil_div(length, first // accumulation_steps)
    else:
        batches = (length or budget.max_steps or budget.stock_steps * first) * accumulation_steps
    steps_per_epoch, epochs_left = ceil_div(batches, accumulation_steps), budget.stock_epochs - cursor.epoch
    if not (steps_left := budget.steps_left(cursor, state.batch_size, state.resized)):
        epochs_left = 0
    elif length is None or (budget.epochs is None and not has_stock_epochs):  # a stream may fall short of its length
        epochs_left = sys.maxsize
    elif budget.epochs is None:
        samples = budget.samples or cursor.samples_seen + steps_left * max(length, state.batch_size)
        epochs_left = max(ceil_div(cursor.offset + samples - cursor.samples_seen, length), epochs_left)
    epochs = min(cursor.step // steps_per_epoch + epochs_left, sys.maxsize)  # a resumed loop counts on from the first
    return {"epochs": epochs, "steps_per_epoch": steps_per_epoch, "batches_per_epoch": batches}
