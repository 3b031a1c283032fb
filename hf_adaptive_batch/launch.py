"""`hf-adaptive-batch run`: a script as `__main__` in this process, with the callback on each Trainer that trains."""

import os
import runpy
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_TRAINER_MODULE = "transformers.trainer"


class LaunchError(Exception):
    """Carries one line for the user."""


def launch(target: Sequence[str], keywords: Mapping[str, Any]) -> None:
    """`target` is `SCRIPT ARGUMENTS...` or `-m MODULE ARGUMENTS...`. What the script raises passes through."""
    is_module = target[:1] == ["-m"]
    if len(target) <= is_module:
        raise LaunchError("name a script to run, or a module with -m")
    name, *arguments = target[is_module:]
    if not is_module and not (os.path.isfile(name) or os.path.isfile(os.path.join(name, "__main__.py"))):
        raise LaunchError(f"there is no script {name!r}")
    # As Python itself would set them.
    sys.argv = [name, *arguments]
    sys.path.insert(0, os.getcwd() if is_module else os.path.dirname(os.path.realpath(name)))
    injector = _Injector(keywords)
    _when_imported(_TRAINER_MODULE, injector.patch)
    if is_module:
        _require_module(name)
    try:
        if is_module:
            runpy.run_module(name, run_name="__main__", alter_sys=True)
        else:
            runpy.run_path(name, run_name="__main__")
    except SystemExit as ending:
        if not ending.code:
            injector.warn_if_unused(name)
        raise
    injector.warn_if_unused(name)


def _require_module(name: str) -> None:
    """Without importing its packages, which may be slow."""
    parts = name.split(".")
    spec = find_spec(parts[0]) if parts[0] else None
    for depth in range(2, len(parts) + 1):
        path = spec and spec.submodule_search_locations
        found = (finder.find_spec(".".join(parts[:depth]), path) for finder in sys.meta_path if path)
        spec = next(filter(None, found), None)
    if spec is None:
        raise LaunchError(f"there is no module {name!r}")


class _Injector:
    def __init__(self, keywords: Mapping[str, Any]) -> None:
        self._keywords = keywords
        self._has_trained = False
        self._added: list[Any] = []

    def patch(self, module: ModuleType) -> None:
        train = module.Trainer.train

        @wraps(train)
        def train_with_callback(trainer: Any, *args: Any, **kwargs: Any) -> Any:
            self._add_callback(trainer)
            return train(trainer, *args, **kwargs)

        module.Trainer.train = train_with_callback

    def _add_callback(self, trainer: Any) -> None:
        from .callback import AdaptiveBatchCallback

        self._has_trained = True
        found = [c for c in trainer.callback_handler.callbacks if isinstance(c, AdaptiveBatchCallback)]
        if not found:
            self._added.append(AdaptiveBatchCallback(**self._keywords))
            self._added[-1].attach(trainer)
        elif self._keywords and found[0] not in self._added:
            flags = " and ".join(f"--{name}" for name in self._keywords)
            _warn(f"the script has an AdaptiveBatchCallback of its own, whose options hold in place of {flags}.")

    def warn_if_unused(self, name: str) -> None:
        if not self._has_trained:
            _warn(
                f"{name} trained no Trainer in this process, so nothing was adapted. If it starts other processes, put "
                "the command inside its launcher: `accelerate launch -m hf_adaptive_batch run ...`."
            )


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
            specs = (finder.find_spec(fullname, path, target) for finder in sys.meta_path if finder is not self)
            spec = next(filter(None, specs), None)
            if spec is not None and spec.loader is not None:
                execute = spec.loader.exec_module

                def exec_module(module: ModuleType) -> None:
                    execute(module)
                    action(module)

                spec.loader.exec_module = exec_module  # type: ignore[method-assign]
            return spec

    sys.meta_path.insert(0, Finder())
