"""Two listeners, one on each side of all other callbacks, so that those see a true state and cannot undo it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from transformers import Trainer, TrainerCallback, TrainerControl

if TYPE_CHECKING:
    from .run import Run


class _Listener(TrainerCallback):
    def __init__(self, run: "Run") -> None:
        self.run = run


class BeforeOtherCallbacks(_Listener):
    def on_train_begin(self, args: Any, state: Any, control: TrainerControl, **kwargs: Any) -> None:
        self.run.begin()

    def on_step_begin(self, args: Any, state: Any, control: TrainerControl, **kwargs: Any) -> None:
        self.run.before_step()

    def on_step_end(self, args: Any, state: Any, control: TrainerControl, **kwargs: Any) -> None:
        self.run.end_step(control)

    def on_train_end(self, args: Any, state: Any, control: TrainerControl, **kwargs: Any) -> None:
        self.run.end()


class AfterOtherCallbacks(_Listener):
    def on_optimizer_step(self, args: Any, state: Any, control: TrainerControl, **kwargs: Any) -> None:
        self.run.after_optimizer_step()

    def on_step_end(self, args: Any, state: Any, control: TrainerControl, **kwargs: Any) -> None:
        self.run.after_default_flow(control)

    def on_epoch_end(self, args: Any, state: Any, control: TrainerControl, **kwargs: Any) -> None:
        self.run.end_epoch(control)


@contextmanager
def listening(trainer: Trainer, run: "Run") -> Iterator[None]:
    callbacks = trainer.callback_handler.callbacks
    callbacks[:] = [BeforeOtherCallbacks(run), *callbacks, AfterOtherCallbacks(run)]
    try:
        yield
    finally:
        callbacks = trainer.callback_handler.callbacks
        callbacks[:] = [callback for callback in callbacks if not isinstance(callback, _Listener)]
