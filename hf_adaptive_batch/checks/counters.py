"""
Finding code that counts its own passes, as a temperature does that falls with each call of `training_step`.

Merged batches would make fewer passes, and such code would stop short of where it ends in the stock run.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import Tensor, nn

from ..utils.engines import Engine
from ..utils.internals.torch import MODULE_TABLES, BatchNorm, storage_key, unobserved
from ..utils.patching import patched
from ..utils.tensors import on_host
from .attributes import Path, name_of, reachable

# Of a larger tensor, so many evenly spread elements are read.
_MOST_ELEMENTS = 1024
# A counter may start late, as an average of the weights does, which moves only once the weights have.
_WATCHED_PASSES = 4
# Two changes are the same if they differ by less than this part of their size.
_SAME_CHANGE = 0.01
# ZeRO 3 keeps these on each module. They fall again in the backward pass.
_DEEPSPEED_COUNTS = ("applied_pre_backward_ref_cnt", "ds_grads_remaining")

Numbers = dict[Path, np.ndarray]


def counter_among(changes: Numbers, repeated: Numbers, by_one_row: Numbers) -> str | None:
    """From what a pass changes, what it changes when it is `repeated`, and what a pass of one row changes."""
    steady = {path: change for path, change in changes.items() if _is_same(change, repeated.get(path))}  # no clock
    return _first_name(
        path for path, change in steady.items() if not _is_tally(change) or _is_same(change, by_one_row.get(path))
    )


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

    @property
    def is_looking(self) -> bool:
        return self._passes_left > 0 and self._found is None

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Surround each call of `training_step`, while it `is_looking`."""
        trainer = self._engine.trainer
        compute_loss, changed_by_loss = trainer.compute_loss, set[Path]()

        def watched_loss(*args: Any, **kwargs: Any) -> Any:
            before = read_numbers(self._engine)
            result = compute_loss(*args, **kwargs)
            changed_by_loss.update(changes_between(before, read_numbers(self._engine)))
            return result

        before = read_numbers(self._engine)
        with patched(trainer, compute_loss=watched_loss):
            yield
        after = read_numbers(self._engine)
        moves = {
            path: (before[path], after[path]) for path in changes_between(before, after) if path not in changed_by_loss
        }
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


def read_numbers(engine: Engine) -> Numbers:
    """Those that the Trainer and the model hold, but for trained weights and BatchNorm's statistics."""
    numbers: Numbers = {}
    tensors: dict[Path, Tensor] = {}
    statistics: set[int] = set()
    with unobserved():
        for path, value, _ in reachable(engine.trainer, engine.is_sharded):
            if isinstance(value, BatchNorm):
                statistics.update(map(id, value.buffers()))
            elif isinstance(value, (dict, list)):
                entries = value.items() if isinstance(value, dict) else enumerate(value)
                if len(value) <= _MOST_ELEMENTS:
                    numbers |= {
                        (path, key): np.array([own], float) for key, own in entries if type(own) in (int, float)
                    }
            elif id(value) not in statistics and _is_readable(value):
                if isinstance(value, Tensor):  # its memory, since flattening could copy all of it
                    tensors[path] = _spread(value.detach().as_strided([_extent(value)], [1]))
                else:
                    numbers[path] = _spread(np.asarray(value).flat).astype(np.float64)
        numbers.update(zip(tensors, map(Tensor.numpy, on_host(list(tensors.values()))), strict=True))
    return {path: value for path, value in numbers.items() if path[1] not in _DEEPSPEED_COUNTS}


def _is_readable(value: Any) -> bool:
    if isinstance(value, (np.ndarray, np.generic)):
        return value.dtype.kind in "iuf"
    if not isinstance(value, Tensor) or (isinstance(value, nn.Parameter) and value.requires_grad):
        return False
    return storage_key(value) is not None and not (value.is_meta or value.is_complex() or value.is_quantized)


def _spread(flat: Any) -> Any:
    return flat[:: max(len(flat) // _MOST_ELEMENTS, 1)]


def _extent(tensor: Tensor) -> int:
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return last + 1 if tensor.numel() else 0


def changes_between(before: Numbers, after: Numbers) -> Numbers:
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
