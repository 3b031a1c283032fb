"""Finding the Trainer, which a callback is not handed, and getting around its training loop."""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from types import FrameType
from typing import Any

from transformers import Trainer

from .compat import require_supported_version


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


def trainer_adding_a_callback() -> Trainer | None:
    nearby = (frame for frame in islice(_frames(), 8) if frame.f_code.co_name == "add_callback")
    return next(filter(None, map(_trainer_of, nearby)), None)


def wrap_training_loop(trainer: Trainer, around: Callable[..., Any]) -> None:
    """
    Have `train()` call `around(trainer, loop, ...)` in place of `loop(...)`. This is the only lasting change to the
    Trainer. The inner loop runs once per attempt of `auto_find_batch_size`, with the checkpoint's path resolved.
    """
    require_supported_version(trainer)
    loop = trainer._inner_training_loop
    if getattr(loop, "func", None) is not around:
        trainer._inner_training_loop = partial(around, trainer, loop)
