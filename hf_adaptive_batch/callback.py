"""The one line that a user adds."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from os import PathLike
from typing import Any

from transformers import Trainer, TrainerCallback, TrainerControl, TrainerState, TrainingArguments
from transformers.trainer_callback import ExportableState

from .sizing.options import ARGUMENT_PREFIX, OPTIONS, parse_options, read_arguments, resolve_options
from .sizing.parsing import StagedSchedule
from .sizing.state import STATE_ATTRIBUTE, RunState
from .sizing.timeline import TIMES_ATTRIBUTE, Timeline
from .trainer.attach import adding_trainer, calling_trainer
from .trainer.loader import LoopLoader
from .trainer.model_card import remove_section
from .trainer.run import Run, is_evaluation
from .trainer.support import require_supported_setup
from .utils.internals.transformers import require_known_loop, wrap_training_loop
from .utils.messages import Messages
from .utils.patching import patched


class AdaptiveBatchCallback(TrainerCallback, ExportableState):
    """
    A [`TrainerCallback`] that grows the batch size when the gradient's noise calls for it (arXiv:2402.11215).

    The first batch is `per_device_train_batch_size` × `gradient_accumulation_steps` × processes. An option that is
    not given here is read from the `adaptive_*` field of the Trainer's arguments, if they have one.

    Args:
        eta (`float`, *optional*):
            Constant of the norm test; a smaller one gives a larger batch. 0.1 where no other rule is given.
        theta (`float`, *optional*):
            Constant of the inner product test.
        nu (`float`, *optional*):
            With `theta`: constant of the augmented inner product test.
        coordinatewise (`bool`, *optional*):
            With `eta`: run the norm test on each coordinate.
        noise_cap (`float` or `bool`, *optional*):
            Holds the batch near the measured noise scale: `True` as far as `eta` says, and a number at most at that
            multiple of it. The default is `True`, or `False` if `max_batch_size` is given.
        max_batch_size (`int`, *optional*):
            Cap on the samples in an optimizer step.
        max_micro_batch_size (`int`, *optional*):
            Most samples in one forward pass on one device. By default it comes from measured memory.
        test_every (`int`, *optional*):
            Optimizer steps between tests. By default each logging step is tested, and under `noise_cap` others too.
        max_samples (`int`, *optional*):
            The run's budget in samples, in place of `num_train_epochs`.
        steps_as_samples (`bool` or `"all"`, *optional*):
            Count `max_steps`, `logging_steps`, `eval_steps` and `save_steps` in first batches, so that the run sees the
            same data as without the callback. With `"all"`, your own callbacks and Trainer methods count so too.
        estimator (`str`, *optional*):
            `"auto"` (the default), `"func"`, `"layerwise"` or `"microbatch"`.
        lr_scaling (`str`, *optional*):
            How the optimizer follows the batch: `"auto"` (the default), `"none"`, `"sqrt"` or `"linear"`.
        schedule (`Mapping`, `str`, `os.PathLike` or `Callable`, *optional*):
            A fixed schedule from samples seen to batch size, in place of a test, such as `"0:32 100K:128"`. The
            folder, a checkpoint or the `trainer_state.json` of a finished run repeats that run's sizes and rates.
        monitor_only (`bool`, *optional*):
            Measure and log, but never resize. The closing message gives settings for a constant batch.
        regroup (`bool`, *optional*):
            Whether a step's samples are regrouped into fuller passes, where that leaves the gradient as it is. By
            default this starts when the batch first grows. `True` starts at step 1, and `False` keeps your batches
            whole.
        max_micro_batch_tokens (`int`, *optional*):
            Most tokens in one regrouped pass, padding included. A longer text runs alone. By default it comes from
            what has fitted so far and from measured memory.
        min_batch_size (`int` or `"auto"`, *optional*):
            Start at this size, below your usual batch, and grow from there. `"auto"` is one device batch on each
            process. Your batch and rate stay the reference, and `max_steps` and the intervals count usual steps.
    """

    def __init__(
        self,
        eta: float | None = None,
        *,
        theta: float | None = None,
        nu: float | None = None,
        coordinatewise: bool | None = None,
        noise_cap: float | bool | None = None,
        max_batch_size: int | None = None,
        max_micro_batch_size: int | None = None,
        test_every: int | None = None,
        max_samples: int | None = None,
        steps_as_samples: bool | str | None = None,
        estimator: str | None = None,
        lr_scaling: str | None = None,
        schedule: Mapping[int, int] | str | PathLike | Callable[[int], int] | None = None,
        monitor_only: bool | None = None,
        regroup: bool | None = None,
        max_micro_batch_tokens: int | None = None,
        min_batch_size: int | str | None = None,
    ) -> None:
        keywords = locals()
        self._keywords = parse_options({name: keywords[name] for name in OPTIONS})
        self._run: Run | None = None
        self._state: RunState | None = None
        self._timeline = Timeline()
        join_training_loop(adding_trainer())  # `trainer.add_callback` may have been given the class

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        join_training_loop(adding_trainer())  # given an instance, it reads this
        return type(self)

    @property
    def batch_size(self) -> int | None:
        """The global batch size of the next step; None before the first `train()`."""
        return self._state.batch_size if self._state else None

    @property
    def samples_seen(self) -> int:
        return self._state.samples_seen if self._state else 0

    @property
    def stock_step(self) -> int:
        """The `global_step` that the run would be at without the callback, after the same samples."""
        if self._run is not None:
            return self._run.clock.stock_step
        return self._state.cursor.stock_step if self._state else 0

    @property
    def history(self) -> list[dict[str, Any]]:
        """
        One record per test: `step`, `samples_seen`, `batch_size`, `next_batch_size` and the logged statistics.

        Where the batch came down, the record's `retreat` is `"loss_jump"`, `"noise_scale"` or `"gradient_spikes"`. A
        retreat between two tests has a record of its own, which repeats the statistics of the latest test.
        """
        return self._state.history_with_retreats() if self._state else []

    def attach(self, trainer: Trainer) -> None:
        """Join `trainer`, before `train()`. `callbacks=[...]` and `trainer.add_callback(...)` do this by themselves."""
        if not any(callback is self for callback in trainer.callback_handler.callbacks):
            trainer.callback_handler.callbacks.append(self)
        _only_callback(trainer)
        resolve_options(self._keywords, trainer.args)  # fail early
        require_known_loop(trainer)
        join_training_loop(trainer)

    @contextmanager
    def _running(self, trainer: Trainer, checkpoint: str | None) -> Iterator[None]:
        """Surround the training loop. The run starts when the loop asks for its data, and leaves nothing behind."""
        options = resolve_options(self._keywords, trainer.args)
        require_supported_setup(trainer, options)
        with ExitStack() as cleanup, ExitStack() as waiting:

            def start() -> LoopLoader:
                waiting.close()
                run = Run(trainer, self, options, checkpoint, cleanup)
                cleanup.enter_context(patched(self, _run=run))
                self._state, self._timeline = run.state, run.timeline
                return run.loop_loader

            waiting.enter_context(patched(trainer, get_train_dataloader=start))
            yield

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

    def on_log(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any) -> None:
        # An evaluation after `train()` has returned.
        if self._state and state.log_history and is_evaluation(row := state.log_history[-1]):
            row.setdefault("samples_seen", self._state.samples_seen)

    def state(self) -> dict[str, Any]:
        keywords = dict(self._keywords)
        if isinstance(keywords.get("schedule"), StagedSchedule):
            keywords["schedule"] = str(keywords["schedule"])
        return {
            "args": {name: value for name, value in keywords.items() if not callable(value)},
            "attributes": {STATE_ATTRIBUTE: self.run_state, TIMES_ATTRIBUTE: self._seconds_at_steps},
        }

    @property
    def _seconds_at_steps(self) -> list[list[float]]:
        return self._timeline.to_json()

    @_seconds_at_steps.setter
    def _seconds_at_steps(self, saved: Any) -> None:
        self._timeline = Timeline(saved)

    @property
    def run_state(self) -> dict[str, Any] | None:
        """What a checkpoint stores, as plain JSON."""
        if self._run is not None:
            self._run.save_place()
        return self._state.to_json() if self._state else None

    @run_state.setter
    def run_state(self, saved: dict[str, Any] | None) -> None:
        self._state = None if saved is None else RunState.from_json(saved)


def join_training_loop(trainer: Trainer | None) -> None:
    if trainer is not None:
        wrap_training_loop(trainer, _adaptive_loop)


def _only_callback(trainer: Trainer) -> AdaptiveBatchCallback | None:
    found = [callback for callback in trainer.callback_handler.callbacks if isinstance(callback, AdaptiveBatchCallback)]
    if len(found) > 1:
        raise ValueError(f"`callbacks` holds {len(found)} AdaptiveBatchCallbacks. Only one can set the batch size.")
    return found[0] if found else None


def _adaptive_loop(trainer: Trainer, loop: Callable[..., Any], batch_size: int | None = None, **kwargs: Any) -> Any:
    remove_section(trainer)
    if (callback := _only_callback(trainer)) is not None:
        with callback._running(trainer, kwargs.get("resume_from_checkpoint")):  # noqa: SLF001
            return loop(batch_size=batch_size, **kwargs)
    if unused := [name for name, value in read_arguments(trainer.args).items() if value != OPTIONS[name].default]:
        Messages(trainer.is_world_process_zero(), False).warn(
            f"`{ARGUMENT_PREFIX}{unused[0]}` is set, but this Trainer has no AdaptiveBatchCallback, so the batch will "
            "not change. Pass `callbacks=[AdaptiveBatchCallback()]`, or start the script with `hf-adaptive-batch run`."
        )
    return loop(batch_size=batch_size, **kwargs)
