"""`hf-adaptive-batch run` and `forecast`: a command, with the callback on each Trainer in any of its processes."""

import json
import math
import os
import runpy
import shutil
import signal
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial, wraps
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any
from uuid import uuid4

_TRAINER_MODULE = "transformers.trainer"
# Child processes find the command's settings here, and a `sitecustomize` that reads them in this folder.
_SETTINGS = "HF_ADAPTIVE_BATCH_LAUNCH"
_STARTUP = Path(__file__).with_name("startup")


def launch(start: Callable[[], Any], name: str, keywords: dict[str, Any], forecasts: bool) -> None:
    """What the script raises passes through."""
    marker = Path(tempfile.gettempdir(), f"hf-adaptive-batch-{uuid4()}")
    injector, has_succeeded = _Injector(keywords, forecasts, str(marker), os.getpid()), False
    os.environ[_SETTINGS] = json.dumps(vars(injector), default=str)
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(_STARTUP), os.environ.get("PYTHONPATH")]))
    _when_imported(_TRAINER_MODULE, injector.patch)
    try:
        start()
        has_succeeded = True
    except SystemExit as ending:
        has_succeeded = not ending.code
        raise
    finally:
        if has_succeeded and not injector.has_trained and not marker.exists():
            _warn(f"{name} trained no Trainer, so nothing was adapted.")
        marker.unlink(missing_ok=True)
        os.environ.pop(_SETTINGS, None)


def join_launch() -> None:
    """In a Python process that the command has started."""
    if settings := os.environ.get(_SETTINGS):
        _when_imported(_TRAINER_MODULE, _Injector(**json.loads(settings)).patch)


def find_target(target: list[str]) -> tuple[Callable[[], Any], str]:
    """How to start a script, `-m MODULE` or a command with its arguments, and its name."""
    is_module = target[:1] == ["-m"]
    if not (words := target[1:] if is_module else target):
        raise ValueError("name a script to run, a module with -m, or a command")
    name = words[0]
    if not is_module and not (os.path.isfile(name) or os.path.isfile(os.path.join(name, "__main__.py"))):
        if command := shutil.which(name) or shutil.which(name, path=os.path.dirname(sys.executable)):
            return partial(_run_command, [command, *words[1:]]), name
        raise ValueError(f"there is no script {name!r}, and no such command")
    if not is_module and _is_program(name):
        return partial(_run_command, [os.path.abspath(name), *words[1:]]), name
    # As Python itself would set them.
    sys.argv = words
    sys.path.insert(0, os.getcwd() if is_module else os.path.dirname(os.path.realpath(name)))
    if is_module:
        _require_module(name)
        return partial(runpy.run_module, name, run_name="__main__", alter_sys=True), name
    return partial(runpy.run_path, name, run_name="__main__"), name


def _is_program(file: str) -> bool:
    """Such as a shell script or an interpreter, given by its path."""
    if not (os.path.isfile(file) and os.access(file, os.X_OK)) or file.endswith((".py", ".pyz", ".zip")):
        return False
    with open(file, "rb") as opened:
        line = opened.readline(200)
    return b"\0" in line or (line.startswith(b"#!") and b"python" not in line)


def _run_command(command: list[str]) -> None:
    with subprocess.Popen(command) as child:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the terminal sends it to the child too
        for name in {"SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2"} & set(dir(signal)):
            signal.signal(getattr(signal, name), lambda number, frame: child.send_signal(number))
    sys.exit(child.returncode if child.returncode >= 0 else 128 - child.returncode)


def _require_module(name: str) -> None:
    """Without importing its packages, which may be slow."""
    parts = name.split(".")
    spec = find_spec(parts[0]) if parts[0] else None
    for depth in range(2, len(parts) + 1):
        path = spec and spec.submodule_search_locations
        found = (finder.find_spec(".".join(parts[:depth]), path) for finder in sys.meta_path if path)
        spec = next(filter(None, found), None)
    if spec is None:
        raise ValueError(f"there is no module {name!r}")


@dataclass
class _Injector:
    keywords: dict[str, Any]
    forecasts: bool
    marker: str  # a file that a child process makes when it trains
    root: int  # the command's own process
    has_trained: bool = False
    added: list[Any] = field(default_factory=list)

    def patch(self, module: ModuleType) -> None:
        train = module.Trainer.train

        @wraps(train)
        def train_with_callback(trainer: Any, *args: Any, **kwargs: Any) -> Any:
            self.has_trained = True
            if os.getpid() != self.root:
                with suppress(OSError):  # this may be another machine
                    Path(self.marker).touch()
            if self.forecasts:
                from .forecast import forecast_and_exit

                forecast_and_exit(trainer, train, self.keywords)
            self._add_callback(trainer)
            return train(trainer, *args, **kwargs)

        module.Trainer.train = train_with_callback
        if self.forecasts:  # also before the script trains
            for name in ("init_hf_repo", "push_to_hub", "save_model", "save_state", "save_metrics", "evaluate"):
                setattr(module.Trainer, name, lambda *args, **kwargs: defaultdict(lambda: math.nan))

    def _add_callback(self, trainer: Any) -> None:
        from .callback import AdaptiveBatchCallback

        found = [c for c in trainer.callback_handler.callbacks if isinstance(c, AdaptiveBatchCallback)]
        if not found:
            self.added.append(AdaptiveBatchCallback(**self.keywords))
            self.added[-1].attach(trainer)
        elif self.keywords and found[0] not in self.added:
            flags = " and ".join(f"--{name}" for name in self.keywords)
            _warn(f"the script has an AdaptiveBatchCallback of its own, whose options hold in place of {flags}.")


def _warn(text: str) -> None:
    if os.environ.get("RANK", "0") == "0":
        print(f"Adaptive batch: {text}", file=sys.stderr)


def _when_imported(name: str, action: Callable[[ModuleType], None]) -> None:
    """Importing it here would get ahead of a script that sets environment variables, or patches transformers, first."""
    if name in sys.modules:
        action(sys.modules[name])
        return

    class Finder(MetaPathFinder):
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
