"""Undoing changes to tensors without holding a copy of each, for which a full device has no room."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .internals.torch import storage_key, tree_leaves, unobserved

_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor", "lshift", "rshift")
_WRITING_OPERATORS = {"__setitem__", *(f"__i{name}__" for name in _OPERATORS)}
# A copy of a larger tensor is kept on the host.
_LARGEST_COPY_ON_DEVICE_BYTES = 2**18


class TensorBackup(TorchFunctionMode):
    """While it is entered, it copies a tensor that it knows just before the first write to it, or to a view of it."""

    def __init__(self) -> None:
        super().__init__()
        # Each tensor with a second handle on its memory, which outlasts an assignment to `.data`.
        self._tensors: list[tuple[Tensor, Tensor, bool]] = []
        self.copied: list[Tensor] = []
        self._not_copied: defaultdict[int | None, list[tuple[Tensor, Tensor]]] = defaultdict(list)
        self._copies: list[tuple[Tensor, Tensor]] = []

    def add(self, tensor: Tensor) -> None:
        key = storage_key(tensor)
        if key is not None and not tensor.is_inference() and not tensor.is_meta:
            data = tensor.data
            self._tensors.append((tensor, data, tensor.requires_grad))
            self._not_copied[key].append((tensor, data))

    def copy_values(self, tensor: Tensor) -> None:
        """Copy the known tensors that share their memory with `tensor`, unless that has been done."""
        for known, data in self._not_copied.pop(storage_key(tensor), ()):
            self.copied.append(known)
            values = _without_repeats(data)
            device = values.device if values.nbytes <= _LARGEST_COPY_ON_DEVICE_BYTES else "cpu"
            self._copies.append((values, values.to(device, copy=True)))

    def restore(self) -> None:
        for values, copy in self._copies:
            values.copy_(copy)
        for tensor, data, requires_grad in self._tensors:
            if storage_key(tensor) != storage_key(data) or tensor.shape != data.shape:
                tensor.data = data
            if tensor.requires_grad != requires_grad:
                # Writing an activation into a buffer draws the buffer into that pass's graph. A view cannot leave it.
                with suppress(RuntimeError):
                    (tensor if tensor.is_leaf else tensor.detach_()).requires_grad_(requires_grad)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if not torch.compiler.is_compiling() and (written := _written_by(func, args, kwargs)) is not None:
            with unobserved():
                for tensor in tree_leaves(written):
                    if isinstance(tensor, Tensor):
                        self.copy_values(tensor)
        return func(*args, **kwargs)


def _written_by(func: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """The tensor or tensors that a call changes in place, if any."""
    name = getattr(func, "__name__", "")
    if name.endswith("_") and (name in _WRITING_OPERATORS or not name.endswith(("__", "requires_grad_"))):
        return args[0] if args else list(kwargs.values())
    if func in (F.embedding, F.embedding_bag) and kwargs.get("max_norm") is not None:
        return args[1]
    return args[0] if kwargs.get("inplace") else kwargs.get("out")


def _without_repeats(tensor: Tensor) -> Tensor:
    """An expanded tensor shows one element in several places, and torch refuses to write to it."""
    if 0 not in tensor.stride():
        return tensor
    shape = [size if stride else min(size, 1) for size, stride in zip(tensor.shape, tensor.stride(), strict=True)]
    return torch.as_strided(tensor, shape, tensor.stride())
