"""Getting around the Trainer's events: before all callbacks, around each one, and after all."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

from transformers import Trainer, TrainerControl

from ..utils.patching import patched

Handlers = Mapping[str, Callable[[TrainerControl], None]]
Context = Callable[[], AbstractContextManager[Any]]
# For a callback and an event: what to surround the call with, `left_out`, or None for a plain call.
Surroundings = Callable[[Any, str], Context | None]


def left_out() -> AbstractContextManager[None]:
    """Stands for a call that is not made."""
    return nullcontext()


class Events:
    """Each event goes once through the handler's own `call_event`, which a framework or a script may have replaced."""

    def __init__(self, trainer: Trainer) -> None:
        self._handler = trainer.callback_handler
        self._call_event = trainer.callback_handler.call_event

    @contextmanager
    def listening(
        self,
        before: Handlers,
        around: Surroundings,
        after: Handlers,
        always: Callable[[], None],
        is_steady: Callable[[], bool],
    ) -> Iterator[None]:
        """While `is_steady`, callbacks that needed no surroundings for an event are not asked about again."""
        handler = self._handler
        plain: dict[str, list[Any]] = {}

        def call_event(event: str, args: Any, state: Any, control: TrainerControl, **kwargs: Any) -> TrainerControl:
            if event in before:
                before[event](control)
            if is_steady() and (plain.get(event) == handler.callbacks or self._is_plain(around, event)):
                plain[event] = handler.callbacks.copy()
                control = self._call_event(event, args, state, control, **kwargs)
            else:
                control = self.fire(around, event, args, state, control, **kwargs)
            always()
            if event in after:
                after[event](control)
            return control

        with patched(self._handler, call_event=call_event):
            yield

    def _is_plain(self, around: Surroundings, event: str) -> bool:
        return all(around(callback, event) is None for callback in self._handler.callbacks)

    def fire(self, around: Surroundings, event: str, *args: Any, **kwargs: Any) -> TrainerControl:
        if self._is_plain(around, event):
            return self._call_event(event, *args, **kwargs)
        stand_ins = _StandIns(self._handler.callbacks, around, event)
        stand_ins.put_in()
        try:
            return self._call_event(event, *args, **kwargs)
        finally:
            stand_ins.take_out()


class _StandIns:
    """They are in the handler's list only between calls, so a callback that looks at it, or changes it, finds none."""

    def __init__(self, callbacks: list[Any], around: Surroundings, event: str) -> None:
        self.event = event
        self._callbacks = callbacks
        self._around = around

    def put_in(self) -> None:
        self._callbacks[:] = [_StandIn(callback, self) for callback in self._callbacks]

    def take_out(self) -> None:
        self._callbacks[:] = [own.__wrapped__ if type(own) is _StandIn else own for own in self._callbacks]

    def call(self, callback: Any, *args: Any, **kwargs: Any) -> Any:
        if (surroundings := self._around(callback, self.event)) is left_out:
            return None
        self.take_out()
        try:
            with (surroundings or nullcontext)():
                return getattr(callback, self.event)(*args, **kwargs)
        finally:
            self.put_in()


class _StandIn:
    def __init__(self, callback: Any, stand_ins: _StandIns) -> None:
        self.__wrapped__ = callback
        self._stand_ins = stand_ins

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.__wrapped__)

    def __getattr__(self, name: str) -> Any:
        if name == self._stand_ins.event:
            return partial(self._stand_ins.call, self.__wrapped__)
        return getattr(self.__wrapped__, name)
