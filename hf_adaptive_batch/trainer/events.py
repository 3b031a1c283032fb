"""Getting around the Trainer's events: before all callbacks, around each one, and after all."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from types import SimpleNamespace
from typing import Any

from transformers import Trainer, TrainerControl

from ..utils.patching import patched

Handlers = Mapping[str, Callable[[TrainerControl], None]]
# For a callback and an event: what to surround the call with, or None to leave it out.
Surroundings = Callable[[Any, str], AbstractContextManager[Any] | None]


def call_each(trainer: Trainer, around: Surroundings, event: str, *args: Any, **kwargs: Any) -> TrainerControl:
    """The handler's own `call_event`, for one callback at a time. `args` end with the `TrainerControl`."""
    handler, (*given, control) = trainer.callback_handler, args
    view = SimpleNamespace(**vars(handler))
    for callback in handler.callbacks:
        if (surroundings := around(callback, event)) is not None:
            view.callbacks = [callback]
            with surroundings:
                control = type(handler).call_event(view, event, *given, control, **kwargs)
    return control


@contextmanager
def listening(trainer: Trainer, before: Handlers, around: Surroundings, after: Handlers) -> Iterator[None]:
    def call_event(event: str, args: Any, state: Any, control: TrainerControl, **kwargs: Any) -> TrainerControl:
        if event in before:
            before[event](control)
        control = call_each(trainer, around, event, args, state, control, **kwargs)
        if event in after:
            after[event](control)
        return control

    with patched(trainer.callback_handler, call_event=call_event):
        yield
