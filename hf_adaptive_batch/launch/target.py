"""What the user has asked to start: a script, a module or another program."""

import builtins
import os
import pkgutil
import runpy
import shutil
import sys
from dataclasses import dataclass
from enum import Enum, auto
from importlib.machinery import SourceFileLoader, SourcelessFileLoader
from importlib.util import find_spec, module_from_spec
from types import CodeType, ModuleType
from typing import Any


class Kind(Enum):
    SCRIPT = auto()
    MODULE = auto()
    PROGRAM = auto()


@dataclass(frozen=True)
class Target:
    kind: Kind
    name: str  # as it was typed
    arguments: list[str]
    command: list[str]  # starts it as a child process

    def run_in_this_process(self) -> None:
        """A script or a module, with the `sys.argv`, `sys.path` and `__file__` that Python would give it."""
        sys.argv = [self.name, *self.arguments]
        if self.kind is Kind.MODULE:
            runpy.run_module(self.name, run_name="__main__", alter_sys=True)
            return
        # `runpy.run_path` cannot make `__file__` absolute and leave `sys.argv[0]` as it was typed.
        module, code, folder = _load_script(os.path.join(os.getcwd(), self.name))
        sys.path.insert(0, folder)
        sys.modules["__main__"] = module
        vars(module)["__builtins__"] = builtins
        exec(code, vars(module))


def find_target(words: list[str]) -> Target:
    """`words` are a script, `-m MODULE` or a command, and then its arguments."""
    is_module = words[:1] == ["-m"]
    if len(words) <= is_module:
        raise ValueError("name a script to run, a module with -m, or a command")
    name, *arguments = words[1:] if is_module else words
    if is_module:
        sys.path.insert(0, os.getcwd())  # as `python -m` does
        _require_module(name)
        return Target(Kind.MODULE, name, arguments, [sys.executable, *words])
    if _is_program(name):
        return Target(Kind.PROGRAM, name, arguments, [os.path.abspath(name), *arguments])
    if os.path.isfile(name) or os.path.isfile(os.path.join(name, "__main__.py")):
        return Target(Kind.SCRIPT, name, arguments, [sys.executable, "--", *words])
    if program := shutil.which(name) or shutil.which(name, path=os.path.dirname(sys.executable)):
        return Target(Kind.PROGRAM, name, arguments, [program, *arguments])
    raise ValueError(f"there is no script {name!r}, and no such command")


def _load_script(path: str) -> tuple[ModuleType, CodeType, str]:
    """Its empty module, its code, and the folder that it imports from."""
    archive: Any = pkgutil.get_importer(path)  # a folder or a zip file
    if archive is not None:
        if (spec := archive.find_spec("__main__")) is None:
            raise SystemExit(f"{path} holds no __main__.py")
        return module_from_spec(spec), spec.loader.get_code("__main__"), path
    loader: Any
    if path.endswith(".pyc"):
        loader = SourcelessFileLoader("__main__", path)
        code = loader.get_code("__main__")
    else:
        loader = SourceFileLoader("__main__", path)
        code = loader.source_to_code(loader.get_data(path), path)  # `get_code` would write to __pycache__
    module = ModuleType("__main__")
    vars(module).update(__file__=path, __cached__=None, __loader__=loader)
    return module, code, os.path.dirname(os.path.realpath(path))


def _is_program(file: str) -> bool:
    """Such as a shell script or an interpreter, given by its path."""
    if not (os.path.isfile(file) and os.access(file, os.X_OK)) or file.endswith((".py", ".pyc", ".pyz", ".zip")):
        return False
    with open(file, "rb") as opened:
        line = opened.readline(200)
    return b"\0" in line or (line.startswith(b"#!") and b"python" not in line)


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
