"""Keeping a signal's handler from running at a moment when its work would be undone."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Those by which a scheduler, a timer or a person asks a job to save or to stop.
_NAMES = ("SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGCONT", "SIGBREAK")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


@contextmanager
def deferred_signals() -> Iterator[None]:
    """The user's handlers run when it ends. Ctrl-C still interrupts at once, unless they handle that too."""
    is_main = threading.current_thread() is threading.main_thread()
    found = {number: signal.getsignal(number) for number in _SIGNALS if is_main}
    handlers = {number: own for number, own in found.items() if callable(own) and own is not signal.default_int_handler}
    received: list[tuple[Any, Any]] = []
    try:
        for number in handlers:
            signal.signal(number, lambda number, frame: received.append((number, frame)))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number, frame in received:
            handlers[number](number, frame)
