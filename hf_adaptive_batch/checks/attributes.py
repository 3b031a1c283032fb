"""All that a pass can change through the attributes of the Trainer and its model, found by walking them."""

import site
import sys
import sysconfig
import threading
import weakref
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers import PretrainedConfig, Trainer, TrainerState, TrainingArguments

from ..utils.internals.torch import MODULE_PARAMETERS, MODULE_STATE_DICT_HOOKS, MODULE_TABLES

# The way to a value: the path of what holds it, and its name or key there. The start has no holder.
Path = tuple[Any, Any]

CONTAINERS = (dict, list, deque, set)
_STANDARD_CONTAINERS = {*CONTAINERS, tuple, OrderedDict, defaultdict, Counter}
_DEAD_ENDS = {type(None), bool, int, float, str, bytes, FunctionType, *weakref.ProxyTypes}
# Not `TrainerControl`: what is written there is a request to the loop, as from a handler of pre-emption.
_RECORDS = (PretrainedConfig, TrainerState, TrainingArguments, SimpleNamespace)
# Their objects mirror something outside of Python, such as a process group or a shard, which cannot be put back.
_MACHINERY = {"torch", "transformers", "accelerate", "deepspeed", "hf_adaptive_batch"}
_NEVER_ENTERED = (type, torch.optim.Optimizer, torch.autograd.graph.saved_tensors_hooks)
_SIGNS_OF_THREADS = (threading.Thread, threading.Event, type(threading.Lock()), type(threading.RLock()))
_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
# A container with more entries holds data, and its entries are not visited.
_MOST_VISITED_ENTRIES = 1024
# So does an attribute that leads to more entries than this, where each container counts as so many of them.
_ENTRIES_PER_ATTRIBUTE, _ENTRIES_PER_CONTAINER = 2**15, 32


class Found(NamedTuple):
    path: Path
    value: Any
    outermost: Any  # the container that an object holds, in which the value lies. None for an object's attributes


def reachable(trainer: Trainer, is_sharded: bool) -> Iterator[Found]:
    """
    Each value that the Trainer leads to, once, but for numbers and strings. The walk enters containers, modules and
    the objects of the user's own classes, and yields the dictionary of each such object's attributes as well.

    It leaves out the data sets, the objects of other libraries, and the parameters of a sharded model.
    """
    return _Walk(trainer, is_sharded).values()


def nested_containers(container: Any) -> Iterator[Any]:
    """With the container itself."""
    waiting, seen, allowance = deque([container]), {id(container)}, _Allowance()
    while waiting and allowance.take(current := waiting.popleft()):
        yield current
        for _, value in _entries(current):
            if type(value) in _STANDARD_CONTAINERS and id(value) not in seen:
                seen.add(id(value))
                waiting.append(value)


@dataclass
class _Allowance:
    entries: int = _ENTRIES_PER_ATTRIBUTE

    def take(self, container: Any) -> bool:
        """False once it is used up."""
        had_some = self.entries > 0
        self.entries -= _ENTRIES_PER_CONTAINER + len(container)
        return had_some


def name_of(path: Path) -> str:
    holder, key = path
    if holder is None:
        return str(key)
    if key in MODULE_TABLES:
        return name_of(holder)
    return f"{name_of(holder)}.{key}" if isinstance(key, str) else f"{name_of(holder)}[{key!r}]"


class _Walk:
    def __init__(self, trainer: Trainer, is_sharded: bool) -> None:
        self._is_sharded = is_sharded
        self._skipped_in_modules = {*MODULE_STATE_DICT_HOOKS, *([MODULE_PARAMETERS] if is_sharded else [])}
        # A package that the model or the Trainer comes from counts as the user's, even if it is installed.
        classes = {*type(trainer).__mro__, *map(type, trainer.model.modules())}
        self._own_packages = set(map(_package_of, classes)) - _MACHINERY - sys.stdlib_module_names
        self._seen = {id(trainer.train_dataset), id(trainer.eval_dataset)}
        self._waiting: deque[tuple[Path, Any, Any, _Allowance | None]] = deque()
        self._add(None, [("model", trainer.model), (type(trainer).__name__, trainer)])

    def values(self) -> Iterator[Found]:
        while self._waiting:
            path, value, outermost, allowance = self._waiting.popleft()
            kind = type(value)
            if kind in _STANDARD_CONTAINERS or (issubclass(kind, (*CONTAINERS, tuple)) and self._is_own(kind)):
                outermost = value if outermost is None else outermost
                if not value:  # most are a module's empty tables of hooks
                    yield Found(path, value, outermost)
                elif isinstance(path[1], str) and path[1] in MODULE_TABLES:
                    yield Found(path, value, outermost)
                    self._add(path, value.items())
                elif (allowance := allowance or _Allowance()).take(value):
                    yield Found(path, value, outermost)
                    self._add(path, _entries(value), outermost, allowance)
            elif kind is MethodType:  # such as a hook, which records in the object that it belongs to
                self._add(path, [("__self__", value.__self__)])
            elif not issubclass(kind, CONTAINERS) and not (self._is_sharded and issubclass(kind, nn.Parameter)):
                yield Found(path, value, outermost)
                yield from self._enter(path, value, None if issubclass(kind, nn.Module) else allowance)

    def _enter(self, path: Path, value: Any, allowance: _Allowance | None) -> Iterator[Found]:
        kind = type(value)
        if issubclass(kind, nn.Module) and _is_engine(kind):
            self._add(path, value.named_children())
        elif self._has_own_attributes(value) and (allowance is None or allowance.take(vars(value))):
            attributes = vars(value)
            yield Found(path, attributes, None)
            skipped = self._skipped_in_modules if issubclass(kind, nn.Module) else ()
            self._add(path, [entry for entry in attributes.items() if entry[0] not in skipped], None, allowance)
            if id(kind) not in self._seen:
                self._seen.add(id(kind))
                self._add(path, self._class_attributes(kind))

    def _add(
        self,
        path: Path | None,
        entries: Iterable[tuple[Any, Any]],
        outermost: Any = None,
        allowance: _Allowance | None = None,
    ) -> None:
        seen, waiting = self._seen, self._waiting
        for key, value in entries:
            if type(value) not in _DEAD_ENDS and id(value) not in seen:
                seen.add(id(value))
                waiting.append(((path, key), value, outermost, allowance))

    def _has_own_attributes(self, value: Any) -> bool:
        kind = type(value)
        if issubclass(kind, (nn.Module, Tensor, Trainer, *_RECORDS)):
            return True
        if not self._is_own(kind) or issubclass(kind, _NEVER_ENTERED) or not kind.__dictoffset__:
            return False
        # What another thread does to an object in the meantime must not be undone.
        return not any(isinstance(attribute, _SIGNS_OF_THREADS) for attribute in vars(value).values())

    def _class_attributes(self, kind: type) -> list[tuple[str, Any]]:
        """A list that is declared in the class's body is changed through its instances."""
        bases = filter(self._is_own, kind.__mro__)
        return [(name, value) for base in bases for name, value in vars(base).items() if not name.startswith("__")]

    def _is_own(self, kind: type) -> bool:
        return _is_local(kind.__module__) or _package_of(kind) in self._own_packages


def _entries(container: Any) -> Iterable[tuple[Any, Any]]:
    if len(container) > _MOST_VISITED_ENTRIES or isinstance(container, set):
        return ()
    return container.items() if isinstance(container, dict) else enumerate(container)


def _package_of(kind: type) -> str:
    return str(kind.__module__).partition(".")[0]


def _is_engine(kind: type) -> bool:
    """Whether the module is a wrapper that keeps the books of distributed training."""
    wrappers = (nn.DataParallel, nn.parallel.DistributedDataParallel)
    return issubclass(kind, wrappers) or kind.__module__.startswith("deepspeed.runtime")


@cache
def _is_local(module_name: str) -> bool:
    """Whether the module is a script, a notebook or another file that is not installed."""
    package = str(module_name).partition(".")[0]
    if package == "__main__":
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or getattr(sys.modules.get(module_name), "__file__", "")
    return package not in _MACHINERY and package not in sys.stdlib_module_names and not str(file).startswith(_INSTALLED)
