"""
Finding code that counts its own passes, as a temperature does that falls with each call of `training_step`.

Merged batches would make fewer passes, and such code would stop short of where it ends in the stock run.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from transformers import Trainer

from ..data.collation import MicroBatch
from ..estimators.gradients import call_with, detached_parameters
from ..utils.errors import failure_of
from ..utils.internals.torch import MODULE_TABLES, BatchNorm, storage_key, unobserved
from ..utils.patching import patched
from ..utils.rng import forked_rng
from ..utils.rows import count_rows, take_rows
from .attributes import Path, name_of, reachable
from .engines import Engine
from .objective import TrainerObjective

# Of a larger tensor, so many evenly spread elements are read.
_MOST_ELEMENTS = 1024
# A counter may start late, as an average of the weights does, which moves only once the weights have.
_WATCHED_PASSES = 4
# Two changes are the same if they differ by less than this part of their size.
_SAME_CHANGE = 0.01
# ZeRO 3 keeps these on each module. They fall again in the backward pass.
_DEEPSPEED_COUNTS = ("applied_pre_backward_ref_cnt", "ds_grads_remaining")

Numbers = dict[Path, np.ndarray]


def counter_in_loss(engine: Engine, objective: TrainerObjective, micro_batch: MicroBatch) -> str | None:
    """
    The name of something that `compute_loss` or the model moves on at every pass, if a process finds one.

    In passes over one batch, a cache or a lazy start settles, and a counter or a running average does not. A sum
    over the samples, such as a count of tokens, does not either, but it ends the same however they are batched.
    Every process must call this, and all make the same passes.
    """
    processes = engine.processes

    def change_in_second_pass(inputs: Any) -> Numbers:
        readings: list[Numbers] = []

        def run_twice() -> None:
            for _ in range(2):
                with forked_rng(objective.devices):
                    _run_forward(engine, partial(objective.loss, inputs, micro_batch.num_items))
                readings.append(_read(engine.trainer, engine.is_sharded))

        with objective.isolated():
            failure = failure_of(run_twice)
        return {} if failure else _changes(*readings)

    changes = change_in_second_pass(micro_batch.inputs)
    if not processes.any(bool(changes)):
        return None
    repeated = change_in_second_pass(micro_batch.inputs)  # which leaves out the readings of a clock
    changes = {path: change for path, change in changes.items() if _is_same(change, repeated.get(path))}
    can_take_one_row = micro_batch.samples > 1 and count_rows(micro_batch.inputs) == micro_batch.samples
    by_one_row: Numbers = {}
    if not processes.any(not can_take_one_row):
        by_one_row = change_in_second_pass(take_rows(micro_batch.inputs, [0]))
    counters = (
        path for path, change in changes.items() if not _is_tally(change) or _is_same(change, by_one_row.get(path))
    )
    return next(filter(None, processes.gather(_first_name(counters))), None)


def _run_forward(engine: Engine, loss: Callable[[], Tensor]) -> None:
    """Some code counts only passes with a gradient. A sharded engine would then wait for the backward pass."""
    model = engine.trainer.model
    with torch.set_grad_enabled(not engine.is_sharded):
        call_with(model, {} if engine.is_sharded else detached_parameters(model), loss)


class TrainingStepWatch:
    """
    Looks for a counter in what an override of `training_step` does outside of `compute_loss`. Only real passes may
    call that method, so this watches the first few. They are over different batches, so a number is a counter only if
    it moves by a rule: by one in the first pass, or twice by the same amount or factor.
    """

    def __init__(self, engine: Engine, is_overridden: bool) -> None:
        self._engine = engine
        self._passes_left = _WATCHED_PASSES if is_overridden else 0
        self._last_moves: dict[Path, tuple[np.ndarray, np.ndarray]] = {}
        self._found: str | None = None
        self._is_settled = not is_overridden

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Surround each call of `training_step`."""
        if not self._passes_left or self._found:
            yield
            return
        trainer = self._engine.trainer
        compute_loss, changed_by_loss = trainer.compute_loss, set[Path]()

        def watched_loss(*args: Any, **kwargs: Any) -> Any:
            before = self._read()
            result = compute_loss(*args, **kwargs)
            changed_by_loss.update(_changes(before, self._read()))
            return result

        before = self._read()
        with patched(trainer, compute_loss=watched_loss):
            yield
        after = self._read()
        moves = {path: (before[path], after[path]) for path in _changes(before, after) if path not in changed_by_loss}
        self._found = _first_name(path for path, move in moves.items() if self._follows_a_rule(path, *move))
        self._last_moves = moves
        self._passes_left -= 1

    def take_counter(self) -> str | None:
        """The counter's name, once, if a process has found one. Every process must call this, between steps."""
        if self._is_settled:
            return None
        answers = self._engine.processes.gather((self._found, self._passes_left))
        found = next((name for name, _ in answers if name), None)
        self._is_settled = found is not None or not any(passes_left for _, passes_left in answers)
        return found

    def _read(self) -> Numbers:
        return _read(self._engine.trainer, self._engine.is_sharded)

    def _follows_a_rule(self, path: Path, before: np.ndarray, after: np.ndarray) -> bool:
        change = after - before
        if self._passes_left == _WATCHED_PASSES and np.abs(change).sum() == 1 and _is_whole(change):
            return True
        if path not in self._last_moves or _is_tally(change) or self._last_moves[path][0].shape != before.shape:
            return False
        if _is_in_a_module(path):  # such as a teacher's weights, which follow the student's
            return True
        earlier, later = self._last_moves[path]
        is_by_same_amount = np.allclose(change, later - earlier, rtol=1e-6, atol=0)
        return is_by_same_amount or bool(earlier.all() and np.allclose(after * earlier, before * later, 1e-6, 0))


def _read(trainer: Trainer, is_sharded: bool) -> Numbers:
    """The numbers that the Trainer and the model hold, but for trained weights and BatchNorm's statistics."""
    numbers: Numbers = {}
    statistics: set[int] = set()
    with unobserved():
        for path, value in reachable(trainer, is_sharded):
            if isinstance(value, BatchNorm):
                statistics.update(map(id, value.buffers()))
            elif isinstance(value, (dict, list)):
                entries = value.items() if isinstance(value, dict) else enumerate(value)
                if len(value) <= _MOST_ELEMENTS:
                    numbers |= {(path, key): _spread(entry) for key, entry in entries if type(entry) in (int, float)}
            elif id(value) not in statistics and _is_readable(value):
                numbers[path] = _spread(value)
    return {path: value for path, value in numbers.items() if path[1] not in _DEEPSPEED_COUNTS}


def _is_readable(value: Any) -> bool:
    if isinstance(value, (np.ndarray, np.generic)):
        return value.dtype.kind in "iuf"
    if not isinstance(value, Tensor) or (isinstance(value, nn.Parameter) and value.requires_grad):
        return False
    return storage_key(value) is not None and not (value.is_meta or value.is_complex() or value.is_quantized)


def _spread(value: Any) -> np.ndarray:
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        return array.flat[:: max(array.size // _MOST_ELEMENTS, 1)].astype(np.float64)
    flat = value.detach().as_strided([_extent(value)], [1])  # its memory, since flattening could copy all of it
    some = flat[:: max(len(flat) // _MOST_ELEMENTS, 1)]
    return some.to("cpu", copy=True).double().numpy()


def _extent(tensor: Tensor) -> int:
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return last + 1 if tensor.numel() else 0


def _changes(before: Numbers, after: Numbers) -> Numbers:
    """A list that only grows collects figures for a log, so what was not there before is left out."""
    return {
        path: after[path] - value
        for path, value in before.items()
        if path in after and after[path].shape == value.shape and not np.array_equal(after[path], value, equal_nan=True)
    }


def _is_same(change: np.ndarray, other: np.ndarray | None) -> bool:
    if other is None or other.shape != change.shape:
        return False
    return bool(np.abs(other - change).sum() <= _SAME_CHANGE * np.abs(change).sum())


def _is_whole(change: np.ndarray) -> bool:
    return bool((change == change.round()).all())


def _is_tally(change: np.ndarray) -> bool:
    """Whether it may be a count of the batch's samples or tokens."""
    return _is_whole(change) and np.abs(change).sum() > 1


def _is_in_a_module(path: Path) -> bool:
    holder, _ = path
    return holder is not None and holder[1] in MODULE_TABLES


def _first_name(paths: Iterable[Path]) -> str | None:
    return next(map(name_of, paths), None)
