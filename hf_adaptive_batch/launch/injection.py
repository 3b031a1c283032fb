"""What happens inside each Python process of the command. This is imported as Python starts, so it has to be light."""

import ctypes
import json
import math
import mmap
import os
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import wraps
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

SETTINGS_VARIABLE = "HF_ADAPTIVE_BATCH_LAUNCH"  # startup/hf_adaptive_batch.pth names it too
FORECAST_IS_DONE = "done"


@dataclass(frozen=True)
class Settings:
    keywords: dict[str, Any]
    forecasts: bool
    # A file for each launch that this process is a part of, since one may start another, with the id of the launch's
    # own process. Another process makes the file when it trains, and writes `FORECAST_IS_DONE` after a forecast.
    markers: dict[str, int]

    @classmethod
    def inherited(cls) -> "Settings | None":
        text = os.environ.get(SETTINGS_VARIABLE)
        return cls(**json.loads(text)) if text else None

    def export(self) -> None:
        os.environ[SETTINGS_VARIABLE] = json.dumps(vars(self), default=str)


@dataclass
class _Injector:
    settings: Settings | None = None
    has_trained: bool = False
    added: list[Any] = field(default_factory=list)

    def join(self, settings: Settings) -> None:
        earlier, self.settings = self.settings, settings
        for marker in set(settings.markers) - set(earlier.markers if earlier else ()):
            _show_as_reached(Path(marker))
        if earlier is None:
            _when_imported("transformers.trainer", self._patch_trainer)
            if settings.forecasts:
                _when_imported("torch.optim.optimizer", self._forbid_other_loops)

    def _patch_trainer(self, module: ModuleType) -> None:
        assert self.settings is not None
        train = module.Trainer.train

        @wraps(train)
        def train_with_callback(trainer: Any, *args: Any, **kwargs: Any) -> Any:
            assert self.settings is not None
            self.has_trained = True
            self._write_markers("")
            if self.settings.forecasts:
                from ..forecast import print_forecast

                print_forecast(trainer, train, self.settings.keywords)
                self._write_markers(FORECAST_IS_DONE)
                _exit_at_once(0)
            self._add_callback(trainer, self.settings.keywords)
            return train(trainer, *args, **kwargs)

        module.Trainer.train = train_with_callback
        if self.settings.forecasts:  # also before the script trains
            for name in ("init_hf_repo", "push_to_hub", "save_model", "save_state", "save_metrics", "evaluate"):
                setattr(module.Trainer, name, lambda *args, **kwargs: defaultdict(lambda: math.nan))

    def _forbid_other_loops(self, module: ModuleType) -> None:
        def before_step(*_: Any) -> None:
            if not self.has_trained:
                warn(
                    f"there is no forecast, because {sys.argv[0]} trains in a loop of its own, and only "
                    "`Trainer.train()` can be timed. It was stopped before its first optimizer step."
                )
                self._write_markers("")
                _exit_at_once(1)

        module.register_optimizer_step_pre_hook(before_step)

    def _write_markers(self, text: str) -> None:
        assert self.settings is not None
        for marker, launcher in self.settings.markers.items():
            if launcher != os.getpid():
                with suppress(OSError), open(marker, "a") as file:  # this may be another machine
                    file.write(text)

    def _add_callback(self, trainer: Any, keywords: dict[str, Any]) -> None:
        from ..callback import AdaptiveBatchCallback

        found = [c for c in trainer.callback_handler.callbacks if isinstance(c, AdaptiveBatchCallback)]
        if not found:
            self.added.append(AdaptiveBatchCallback(**keywords))
            self.added[-1].attach(trainer)
        elif keywords and found[0] not in self.added:
            flags = " and ".join(f"--{name}" for name in keywords)
            warn(f"the script has an AdaptiveBatchCallback of its own, so {flags} had no effect. Set that there.")


injector = _Injector()


def join_launch() -> None:
    """In a Python process that the command has started. Calling it again changes nothing."""
    if settings := Settings.inherited():
        injector.join(settings)


def warn(text: str) -> None:
    if os.environ.get("RANK", "0") == "0":
        print(f"Adaptive batch: {text}", file=sys.stderr, flush=True)


def _exit_at_once(status: int) -> NoReturn:
    """Even a script that saves in a `finally` must not get to it."""
    sys.stdout.flush()
    os._exit(status)


def _show_as_reached(marker: Path) -> None:
    """
    Map a file that is named after the launch, for `processes.unreached` to see. Like the patch of the Trainer, a
    mapping passes to a forked process and ends with an `exec`, which a list of process ids would not.
    """
    with suppress(OSError), tempfile.NamedTemporaryFile(prefix=marker.name, dir=marker.parent, buffering=0) as file:
        file.write(b"\0")
        mapping = mmap.mmap(file.fileno(), 1, access=mmap.ACCESS_READ)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(mapping))  # it has to outlast the interpreter's slow shutdown


def _when_imported(name: str, action: Callable[[ModuleType], None]) -> None:
    """Importing it here would get ahead of a script that sets environment variables, or patches transformers, first."""
    if name in sys.modules:
        action(sys.modules[name])
        return

    class Finder:
        def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
            if fullname != name:
                return None
            later = sys.meta_path[sys.meta_path.index(self) + 1 :]
            specs = (finder.find_spec(fullname, path, target) for finder in later)
            spec = next(filter(None, specs), None)
            if spec is not None and spec.loader is not None:
                execute = spec.loader.exec_module

                def exec_module(module: ModuleType) -> None:
                    execute(module)
                    action(module)

                spec.loader.exec_module = exec_module  # type: ignore[method-assign]
            return spec

    sys.meta_path.insert(0, Finder())
