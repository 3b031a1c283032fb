"""
Finding the Trainer on the call stack, and getting around its events. No other file inspects the stack.

A callback is not handed its Trainer, yet it has to get around the training loop before that fixes its step counts.
`Trainer.__init__` fires `on_init_end`, so the Trainer is among that event's callers. `Trainer.add_callback` fires no
event at all: the only thing that it does to a callback is to read `__class__`, which is therefore a property.
`callback.attach(trainer)` does without any of this.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from types import FrameType, SimpleNamespace
from typing import Any

from transformers import Trainer, TrainerControl

from ..utils.patching import patched

Handlers = Mapping[str, Callable[[TrainerControl], None]]
# For a callback and an event: what to surround the call with, or None to leave it out.
Surroundings = Callable[[Any, str], AbstractContextManager[Any] | None]


def _frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _trainer_of(frame: FrameType) -> Trainer | None:
    owner = frame.f_locals.get("self")
    return owner if issubclass(type(owner), Trainer) else None


def calling_trainer() -> Trainer | None:
    return next(filter(None, map(_trainer_of, _frames())), None)


def caller_of_caller() -> tuple[str, str]:
    """The module and the name of the function that has called the one that asks."""
    frame = next(islice(_frames(), 3, None))
    owner = frame.f_locals.get("self")
    prefix = "" if owner is None else f"{type(owner).__name__}."
    return frame.f_globals.get("__name__", ""), prefix + frame.f_code.co_name


def adding_trainer() -> Trainer | None:
    nearby = (frame for frame in islice(_frames(), 10) if frame.f_code.co_name == "add_callback")
    return next(filter(None, map(_trainer_of, nearby)), None)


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
