"""
Finding the Trainer on the call stack. No other file inspects the stack.

A callback is not handed its Trainer, yet it has to get around the training loop before that fixes its step counts.
`Trainer.__init__` fires `on_init_end`, so the Trainer is among that event's callers. `Trainer.add_callback` fires no
event at all: the only thing that it does to a callback is to read `__class__`, which is therefore a property.
`callback.attach(trainer)` does without any of this.
"""

import inspect
from collections.abc import Iterator
from itertools import islice
from types import FrameType

from transformers import Trainer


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
