"""What the Trainer's arguments mean for a run: its first batch, its budget and the cadence of its logs."""

from transformers import TrainingArguments

from ..sizing.budget import Budget
from ..sizing.cadence import Cadence
from ..sizing.options import Options
from ..sizing.state import RunState
from .loader import TrainingData


def fresh_state(data: TrainingData, args: TrainingArguments) -> RunState:
    first = data.batching.device_batch_size * args.gradient_accumulation_steps * args.world_size
    return RunState(
        first_batch_size=first,
        first_device_batch_size=data.batching.device_batch_size,
        first_accumulation_steps=args.gradient_accumulation_steps,
        dataset_length=data.length,
        epoch_length=data.epoch_length,
        batch_size=first,
    )


def budget_of(state: RunState, options: Options, args: TrainingArguments) -> Budget:
    max_steps = args.max_steps if args.max_steps > 0 else None
    first, length, counts_first_batches = state.first_batch_size, state.epoch_length, bool(options.steps_as_samples)
    epochs = float(args.num_train_epochs) if max_steps is None and options.max_samples is None else None
    budget = Budget(
        first, length, epochs, options.max_samples, max_steps, counts_first_batches, options.pinning.steps_cross_epochs
    )
    return budget.with_max_steps_in_samples() if counts_first_batches else budget


def logging_cadence(args: TrainingArguments, budget: Budget) -> Cadence | None:
    if args.logging_strategy != "steps" or not budget.stock_steps:
        return None
    return Cadence.from_steps_argument(args.logging_steps, budget, args.logging_first_step)
