"""The one line that a user adds."""

from collections.abc import Callable, Mapping
from typing import Any

from transformers import Trainer, TrainerCallback, TrainerControl, TrainerState, TrainingArguments
from transformers.trainer_callback import ExportableState

from .sizing.options import parse_options, resolve_options
from .sizing.schedule import StagedSchedule
from .sizing.state import RunState
from .trainer.attach import calling_trainer, trainer_adding_a_callback, wrap_training_loop
from .trainer.resume import STATE_ATTRIBUTE
from .trainer.run import Run, running


class AdaptiveBatchCallback(TrainerCallback, ExportableState):
    """
    A [`TrainerCallback`] that grows the batch size when the gradient's noise calls for it (arXiv:2402.11215).

    The first batch is `per_device_train_batch_size` × `gradient_accumulation_steps` × processes. An option that is
    not given here is read from the `adaptive_*` field of the Trainer's arguments, if they have one.

    Args:
        eta (`float`, *optional*):
            Constant of the norm test; a smaller one grows the batch sooner. 0.1 where no other rule is given.
        theta (`float`, *optional*):
            Constant of the inner product test.
        nu (`float`, *optional*):
            With `theta`: constant of the augmented inner product test.
        coordinatewise (`bool`, *optional*):
            With `eta`: run the norm test on each coordinate.
        max_batch_size (`int`, *optional*):
            Cap on the samples in an optimizer step. By default it follows from the first batch and the run's length.
        max_micro_batch_size (`int`, *optional*):
            Most samples in one forward pass on one device. By default it comes from measured memory.
        test_every (`int`, *optional*):
            Optimizer steps between tests. By default, each logging step is tested.
        max_samples (`int`, *optional*):
            The run's budget in samples, in place of `num_train_epochs`.
        estimator (`str`, *optional*):
            `"auto"` (the default), `"func"`, `"layerwise"` or `"microbatch"`.
        lr_scaling (`str`, *optional*):
            How the learning rate follows the batch: `"auto"` (the default), `"none"`, `"sqrt"` or `"linear"`.
        schedule (`Mapping`, `str` or `Callable`, *optional*):
            A fixed schedule from samples seen to batch size, in place of a test, such as `"0:32 100K:128"`.
        monitor_only (`bool`, *optional*):
            Measure and log, but never resize.
    """

    def __init__(
        self,
        eta: float | None = None,
        *,
        theta: float | None = None,
        nu: float | None = None,
        coordinatewise: bool | None = None,
        max_batch_size: int | None = None,
        max_micro_batch_size: int | None = None,
        test_every: int | None = None,
        max_samples: int | None = None,
        estimator: str | None = None,
        lr_scaling: str | None = None,
        schedule: Mapping[int, int] | str | Callable[[int], int] | None = None,
        monitor_only: bool | None = None,
    ) -> None:
        self._keywords = parse_options(
            {
                "eta": eta,
                "theta": theta,
                "nu": nu,
                "coordinatewise": coordinatewise,
                "max_batch_size": max_batch_size,
                "max_micro_batch_size": max_micro_batch_size,
                "test_every": test_every,
                "max_samples": max_samples,
                "estimator": estimator,
                "lr_scaling": lr_scaling,
                "schedule": schedule,
                "monitor_only": monitor_only,
            }
        )
        self._run: Run | None = None
        self._state: RunState | None = None
        if trainer := trainer_adding_a_callback():  # it was given the class
            wrap_training_loop(trainer, _adaptive_loop)

    @property
    def batch_size(self) -> int | None:
        """The global batch size of the next step; None before the first `train()`."""
        return self._state.batch_size if self._state else None

    @property
    def samples_seen(self) -> int:
        return self._state.cursor.samples_seen if self._state else 0

    @property
    def history(self) -> list[dict[str, Any]]:
        """One record per test: `step`, `samples_seen`, `batch_size`, `next_batch_size` and the logged statistics."""
        return [dict(record) for record in self._state.history] if self._state else []

    def attach(self, trainer: Trainer) -> None:
        """Join `trainer`, before `train()`. `callbacks=[...]` and `trainer.add_callback(...)` do this by themselves."""
        if not any(callback is self for callback in trainer.callback_handler.callbacks):
            trainer.callback_handler.callbacks.append(self)
        resolve_options(_only_callback(trainer)[0]._keywords, trainer.args)  # fail early
        wrap_training_loop(trainer, _adaptive_loop)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # `Trainer.add_callback` fires no event, and `on_train_begin` comes after the loop has fixed its step counts.
        # Reading this attribute is all that it does to a callback.
        if trainer := trainer_adding_a_callback():
            wrap_training_loop(trainer, _adaptive_loop)
        return type(self)

    def on_init_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any) -> None:
        if trainer := calling_trainer():
            self.attach(trainer)

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        if self._run is None:
            raise ValueError(
                "AdaptiveBatchCallback could not reach the Trainer's loop. Call `callback.attach(trainer)` before "
                "`trainer.train()`. A Trainer that replaces the whole loop is not supported."
            )

    def state(self) -> dict[str, Any]:
        keywords = {
            name: str(value) if isinstance(value, StagedSchedule) else value for name, value in self._keywords.items()
        }
        return {
            "args": {name: value for name, value in keywords.items() if not callable(value)},
            "attributes": {STATE_ATTRIBUTE: self.run_state},
        }

    @property
    def run_state(self) -> dict[str, Any] | None:
        """What a checkpoint stores, as plain JSON."""
        if self._run is not None:
            self._run.note_order()
        return self._state.to_json() if self._state else None

    @run_state.setter
    def run_state(self, saved: dict[str, Any] | None) -> None:
        self._state = None if saved is None else RunState.from_json(saved)


def _only_callback(trainer: Trainer) -> list[AdaptiveBatchCallback]:
    """The Trainer's AdaptiveBatchCallback, in a list that is empty if it has been removed."""
    found = [callback for callback in trainer.callback_handler.callbacks if isinstance(callback, AdaptiveBatchCallback)]
    if len(found) > 1:
        raise ValueError(f"`callbacks` holds {len(found)} AdaptiveBatchCallbacks. Only one can set the batch size.")
    return found


def _adaptive_loop(trainer: Trainer, loop: Callable[..., Any], batch_size: int | None = None, **kwargs: Any) -> Any:
    found = _only_callback(trainer)
    if not found:
        return loop(batch_size=batch_size, **kwargs)
    callback = found[0]

    def on_start(run: Run) -> None:
        callback._run, callback._state = run, run.state

    options = resolve_options(callback._keywords, trainer.args)
    try:
        with running(trainer, callback, options, kwargs.get("resume_from_checkpoint"), on_start):
            return loop(batch_size=batch_size, **kwargs)
    finally:
        callback._run = None
