"""Two listeners, one on each side of all other callbacks, so that those see a true state and cannot undo it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from transformers import Trainer, TrainerCallback, TrainerControl

Handlers = Mapping[str, Callable[[TrainerControl], None]]


class _Listener(TrainerCallback):
    def __init__(self, handlers: Handlers) -> None:
        for event, handler in handlers.items():
            setattr(self, event, partial(_call, handler))


def _call(handler: Callable[[TrainerControl], None], args: Any, state: Any, control: TrainerControl, **_: Any) -> None:
    handler(control)


@contextmanager
def listening(trainer: Trainer, before: Handlers, after: Handlers) -> Iterator[None]:
    callbacks = trainer.callback_handler.callbacks
    callbacks[:] = [_Listener(before), *callbacks, _Listener(after)]
    try:
        yield
    finally:
        callbacks = trainer.callback_handler.callbacks
        callbacks[:] = [callback for callback in callbacks if not isinstance(callback, _Listener)]
