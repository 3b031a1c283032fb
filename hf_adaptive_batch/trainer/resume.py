"""The state that a run starts from: a fresh one, a checkpoint's, or one worked out from a stock checkpoint."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from transformers import TrainingArguments
from transformers.trainer import TRAINER_STATE_NAME

from ..data.order import different_order_error
from ..sizing.budget import Cursor, ceil_div
from ..sizing.options import Options
from ..sizing.start import start_at, starting_size
from ..sizing.state import RunState, saved_callback
from ..sizing.timeline import TIMES_ATTRIBUTE, Timeline
from .loader import TrainingData


def initial_state(
    data: TrainingData, args: TrainingArguments, options: Options, checkpoint: str | None
) -> tuple[RunState, Timeline]:
    device_batch, accumulation = data.batching.device_batch_size, args.gradient_accumulation_steps
    first = device_batch * accumulation * args.world_size
    fresh = RunState(first, device_batch, accumulation, data.length, data.epoch_length, batch_size=first)
    if checkpoint is None:
        if (size := starting_size(options, first, device_batch * args.world_size)) is not None:
            start_at(fresh, size)
        return fresh, Timeline()
    path = Path(checkpoint) / TRAINER_STATE_NAME
    trainer_state = json.loads(path.read_text(encoding="utf-8"))
    try:
        state = _read(trainer_state) or _from_stock(trainer_state, fresh)
    except ValueError as error:
        raise ValueError(
            f"Cannot resume the adaptive batch state from {path}: {error}. Resume from another checkpoint, or load "
            "this one's weights and start a new run."
        ) from error
    state.lacks_memory_to_grow = False  # the device or the device batch may be another one now
    callback = saved_callback(trainer_state)
    timeline = Timeline(callback and callback.attributes.get(TIMES_ATTRIBUTE))
    if args.ignore_data_skip:
        cursor = replace(state.cursor, offset=0)
        state = replace(state, cursor=cursor, order=None, dataset_length=data.length, epoch_length=data.epoch_length)
    if state.dataset_length != fresh.dataset_length:
        raise different_order_error(f"the data set had {state.dataset_length} samples and has {fresh.dataset_length}")
    return state, timeline


def _read(trainer_state: dict[str, Any]) -> RunState | None:
    if callback := saved_callback(trainer_state):
        state = RunState.from_json(callback.run_state)
        if (step := state.cursor.step) != trainer_state["global_step"]:
            raise ValueError(f"it is from step {step}, but the checkpoint from step {trainer_state['global_step']}")
        return state
    if any("samples_seen" in row and "batch_size" in row for row in trainer_state.get("log_history") or []):
        raise ValueError("it is missing, although the checkpoint's logs show an adaptive run")
    return None


def _from_stock(trainer_state: dict[str, Any], fresh: RunState) -> RunState:
    step, batch_size, length = trainer_state["global_step"], fresh.first_batch_size, fresh.epoch_length
    if length is None:
        if (trainer_state.get("epoch") or 0) > 1:  # the first pass counts up to 1 at `max_steps`
            raise ValueError("it is a stock checkpoint from a later pass over a stream, whose position is unknown")
        return replace(fresh, cursor=Cursor(step, step * batch_size, 0, step * batch_size, step), scheduler_steps=step)
    steps_per_epoch = ceil_div(length, batch_size)
    epoch, steps_in_epoch = divmod(step, steps_per_epoch)
    offset = steps_in_epoch * batch_size
    per_pass = batch_size // fresh.first_accumulation_steps
    expected_epoch = epoch + offset / per_pass / ceil_div(length, per_pass)
    if abs(expected_epoch - (trainer_state.get("epoch") or 0)) > 0.5 / steps_per_epoch:
        raise ValueError(
            f"it is a stock checkpoint whose global batch or data set differs from this run's (step {step} was at "
            f"epoch {trainer_state.get('epoch'):.4g}, but a batch of {batch_size} puts it at {expected_epoch:.4g})"
        )
    return replace(fresh, cursor=Cursor(step, epoch * length + offset, epoch, offset, step), scheduler_steps=step)
