"""Temporary changes to one object. No class or global is ever patched."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from inspect import ismethod
from typing import Any


@contextmanager
def patched(target: Any, **attributes: Any) -> Iterator[None]:
    with ExitStack() as undo:
        for name, value in attributes.items():
            previous = getattr(target, name, None)
            is_inherited = name not in vars(target) and (ismethod(previous) or not hasattr(target, name))
            setattr(target, name, value)
            if is_inherited:
                undo.callback(delattr, target, name)
            else:
                undo.callback(setattr, target, name, previous)
        yield
