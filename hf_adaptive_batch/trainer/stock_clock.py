"""
`global_step` stops short in a run that grows. Code that counts on it is shown the stock run's steps, or is named in a
warning.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache, partial
from typing import Any, TypeVar

from transformers import Trainer, TrainerCallback, TrainerControl, TrainerState
from transformers.trainer_callback import ExportableState

from ..sizing.budget import Budget, ceil_div
from ..sizing.options import Options
from ..sizing.state import RunState
from ..utils.collectives import Processes
from ..utils.messages import Messages
from ..utils.patching import patched
from .attach import caller_of_caller
from .events import Context, Events, left_out

T = TypeVar("T")

_STEP_EVENTS = ("on_step_begin", "on_substep_end", "on_pre_optimizer_step", "on_optimizer_step", "on_step_end")
_UPDATE_EVENTS = ("on_pre_optimizer_step", "on_optimizer_step")
# In any other event, a callback reads the step to label a log or to find a checkpoint.
_ACTING_EVENTS = (*_STEP_EVENTS, "on_epoch_begin", "on_epoch_end")
# These add step-driven callbacks to their Trainers by themselves.
_LIBRARIES = ("trl", "sentence_transformers")
_OWN_PACKAGES = ("transformers", "hf_adaptive_batch")  # the Trainer's flow, bars, loggers and early stopping
_UNCHANGED = nullcontext()


def _comes_from(value: Any, packages: tuple[str, ...]) -> bool:
    kind: type = type(value)
    return _is_derived_from(kind, packages)


@lru_cache(maxsize=1024)
def _is_derived_from(kind: type, packages: tuple[str, ...]) -> bool:
    bases = (base for base in kind.__mro__ if base not in (TrainerCallback, ExportableState))
    return any(base.__module__.partition(".")[0] in packages for base in bases)


def _handler(callback: Any, event: str) -> Any:
    """None if the callback leaves the event alone."""
    function = getattr(getattr(callback, event), "__func__", getattr(callback, event))
    return None if function is getattr(TrainerCallback, event) else function


def _as_plain_state(state: TrainerState, protocol: int) -> tuple[Any, ...]:
    """What a callback pickles or copies is a plain `TrainerState`, which loads without this library."""
    return TrainerState, (), dict(vars(state))


class _AsClass(AbstractContextManager[None]):
    """A class, since every step enters it, and a generator's context takes several times as long."""

    def __init__(self, state: TrainerState, kind: type[TrainerState]) -> None:
        self._state = state
        self._kind = kind

    def __enter__(self) -> None:
        self._state.__class__ = self._kind

    def __exit__(self, *error: object) -> None:
        self._state.__class__ = TrainerState


class StockClock:
    def __init__(self, trainer: Trainer, options: Options, budget: Budget, state: RunState, messages: Messages) -> None:
        self._trainer = trainer
        self._budget = budget
        self._state = state
        self._messages = messages
        self._is_for_all = options.steps_as_samples == "all"
        self._is_for_libraries = not options.pinning.is_pinned and not budget.is_in_steps
        self._processes = Processes(trainer.args.process_index, trainer.args.world_size, trainer.args.device)
        self._real: dict[str, Any] | None = None  # while other values stand in for them
        self._replayed: int | None = None
        self._counters: dict[str, None] = {}  # the names of the user's code that counts steps
        self._counts_updates: dict[str, None] = {}  # of those that follow the stock run, but act at each update
        self._reader: str | None = None
        watched = {"global_step": property(self._read, self._write), "__reduce_ex__": _as_plain_state}
        self._watched_state = type("TrainerState", (TrainerState,), watched)
        self._trainer_has_read_step = False  # in this process
        self._trainer_reads_step = False
        self.is_within_stock_step = False  # the current step is smaller than the first batch, and ends no stock step

    @property
    def stock_step(self) -> int:
        return self._state.cursor.stock_step if self._replayed is None else self._replayed

    @property
    def trainer_reads_step(self) -> bool:
        """Every process must ask. Logging code reads the step on the main process alone, yet all have to cut alike."""
        if self._is_for_all and not self._trainer_reads_step:
            self._trainer_reads_step = self._processes.any(self._trainer_has_read_step)
        return self._trainer_reads_step

    @contextmanager
    def showing(self, stock_step: int | None) -> Iterator[None]:
        """Put a step of the stock run into the Trainer's state or, for None, the real one."""
        state = self._trainer.state
        if not self._state.resized or (stock_step is None and self._real is None):
            yield
            return
        real = self._real or {"global_step": state.global_step, "max_steps": state.max_steps, "epoch": state.epoch}
        shown = real
        if stock_step is not None:
            epoch = self._epoch_at(stock_step)
            shown = {"global_step": stock_step, "max_steps": self._budget.stock_steps, "epoch": epoch}
        with patched(self, _real=real), patched(state, **shown):
            yield

    def _epoch_at(self, stock_step: int) -> float:
        """`state.epoch` after that step of the stock run, which is the cursor's or a later one."""
        state, cursor = self._state, self._state.cursor
        steps_into_epoch = cursor.offset // state.first_batch_size + stock_step - cursor.stock_step
        if state.epoch_length is None:  # the Trainer counts a stream's epoch as a fraction of the run
            return cursor.epoch + steps_into_epoch / self._budget.stock_steps
        epochs, steps = divmod(steps_into_epoch, ceil_div(state.epoch_length, state.first_batch_size))
        batches_per_epoch = ceil_div(state.epoch_length, state.first_batch_size // state.first_accumulation_steps)
        return cursor.epoch + epochs + steps * state.first_accumulation_steps / batches_per_epoch

    @staticmethod
    def is_own(callback: Any) -> bool:
        """Ours and transformers', which always count the optimizer's steps."""
        return _comes_from(callback, _OWN_PACKAGES)

    def follows(self, callback: Any) -> bool:
        """Whether the callback is shown the stock run's steps."""
        if self.is_own(callback):
            return False
        is_library = self._is_for_libraries and _comes_from(callback, _LIBRARIES)
        return self._is_for_all or (is_library and any(_handler(callback, event) for event in _STEP_EVENTS))

    def around_callback(self, callback: Any, event: str) -> Context | None:
        if self.follows(callback):
            if not self._state.resized:
                return None
            if event in _STEP_EVENTS and self.is_within_stock_step:
                if event not in _UPDATE_EVENTS:
                    return left_out
                if _handler(callback, event):  # it may change the gradient or the weights, so no update can go without
                    self._counts_updates[type(callback).__name__] = None
            return partial(self.showing, None if event == "on_save" else self.stock_step)  # a checkpoint's is real
        if (
            event == "on_log"
            and self._trainer.state.is_hyper_param_search
            and type(callback).__name__ == "WandbCallback"
        ):
            return partial(self.showing, self.stock_step)  # a sweep compares its runs by their logs
        if self.is_own(callback) or event not in _ACTING_EVENTS:
            return None if self._real is None else partial(self.showing, None)
        if (handler := _handler(callback, event)) is None:
            return None
        if any(_comes_from(value, ("tqdm", "rich")) for value in vars(callback).values()):
            return None
        only_stops = "should_training_stop" in getattr(getattr(handler, "__code__", None), "co_names", ())
        # The libraries' schedules all read the step, which is noticed. Their other callbacks only tidy up.
        if event in _STEP_EVENTS and not only_stops and not _comes_from(callback, _LIBRARIES):
            self._counters[type(callback).__name__] = None
        is_known = type(callback).__name__ in self._counters
        return None if is_known else partial(self._watching, type(callback).__name__)

    def in_trainer(self, function: Callable[..., T], *args: Any, samples: int = 0) -> T:
        """Call one of the Trainer's own methods, or what calls them, after so many samples of the current step."""
        if self._is_for_all:
            with self.showing_in_trainer(samples), self._watching(None):
                return function(*args)
        with self._watching(None):
            return function(*args)

    @contextmanager
    def showing_in_trainer(self, samples: int = 0) -> Iterator[None]:
        cursor, first = self._state.cursor, self._state.first_batch_size
        stock_step = self.stock_step + (cursor.offset % first + samples) // first
        with self.showing(stock_step if self._is_for_all else None):
            yield

    def replay(
        self, events: Events, control: TrainerControl, ends_at: int, move_scheduler: Callable[[int], None]
    ) -> None:
        """
        Fire the events of the stock steps that this step has passed over. The optimizer has stepped and the gradient
        is still there, so a callback can read it, and what one does to it counts only once.
        """
        trainer = self._trainer
        if not any(map(self.follows, trainer.callback_handler.callbacks)):
            return

        def around(callback: Any, event: str) -> Context:
            return partial(self.showing, self._replayed) if self.follows(callback) else left_out

        gradients = {p: p.grad for p in trainer.model.parameters() if p.grad is not None}
        substeps = ["on_substep_end"] * (self._state.first_accumulation_steps - 1)
        for step in range(self._state.cursor.stock_step + 1, ends_at):
            move_scheduler(step)
            with patched(self, _replayed=step):
                events.fire(around, "on_step_end", trainer.args, trainer.state, control)
                for parameter, gradient in gradients.items():  # a callback may have cleared them
                    parameter.grad = gradient
                for event in ("on_step_begin", *substeps, "on_pre_optimizer_step", "on_optimizer_step"):
                    events.fire(around, event, trainer.args, trainer.state, control)

    def _watching(self, reader: str | None) -> AbstractContextManager[None]:
        state = self._trainer.state
        if type(state) is not TrainerState:  # it is being watched already
            return _UNCHANGED
        self._reader = reader
        return _AsClass(state, self._watched_state)

    def _read(self, state: TrainerState) -> int:
        module, function = caller_of_caller()
        if module.partition(".")[0] not in (*_OWN_PACKAGES, "dataclasses"):
            self._trainer_has_read_step |= self._reader is None and self._is_for_all
            self._counters[self._reader or function] = None
        return vars(state)["global_step"]

    @staticmethod
    def _write(state: TrainerState, value: int) -> None:
        vars(state)["global_step"] = value

    def warn_of_counters(self) -> None:
        cursor = self._state.cursor
        for name in self._counts_updates:
            self._messages.warn(
                f"`{name}` acts around the optimizer's step, which below your usual batch comes more often than in the "
                "stock run. If it runs a schedule or an average, move that to `on_step_end`."
            )
        if self._is_for_all or self._budget.is_in_steps or cursor.step == cursor.stock_step:
            return
        drift = "falls behind" if cursor.step < cursor.stock_step else "runs ahead of"
        for name in self._counters:
            self._messages.warn(
                f"`{name}` acts at each step or reads `global_step`, which now {drift} the stock run's. If it "
                'runs a schedule or an average, pass `steps_as_samples="all"`, and it counts as without the callback.',
                topic=f"counter {name}",
            )
