"""Catching a bad index on the host. On a GPU it is an assertion that no handler survives."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..utils.internals.torch import TorchDispatchMode, argument_names

_ALONG_A_DIMENSION = ("gather", "scatter", "index_select", "index_add", "index_copy", "index_fill", "index_reduce")


class StrayIndex(IndexError):
    """Its text holds nothing of the data."""


class BoundsChecks(TorchDispatchMode):
    """For a pass whose padding is a guess. It waits for the device at each operation that takes an index."""

    supports_higher_order_operators = True

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.__name__.partition(".")[0].strip("_")
        if func.namespace == "aten" and "backward" not in name:
            for index, lowest, size in _indices(name, dict(zip(argument_names(func), args, strict=False)) | kwargs):
                if index.numel() and bool(((index < lowest) | (index >= size)).any()):
                    raise StrayIndex("the model takes a padded label for a class, or a padded token for a word")
        return func(*args, **kwargs)


def _indices(name: str, given: dict[str, Any]) -> Iterator[tuple[Tensor, int, int]]:
    """Each index that the operation takes, its lowest allowed value, and the size that it must stay below."""
    source: Any = given.get("self", given.get("log_probs"))
    if name.startswith("embedding") and "weight" in given:
        yield given["indices"], 0, len(given["weight"])
    elif name.startswith(("nll_loss", "multi_margin_loss")):
        target = given["target"]
        yield target.where(target != given.get("ignore_index", 0), 0), 0, source.shape[min(source.dim() - 1, 1)]
    elif name in ("take", "put"):
        yield given["index"], -source.numel(), source.numel()
    elif name.startswith(_ALONG_A_DIMENSION) and source.dim():
        size = source.shape[given["dim"]]
        yield given["index"], -size if name == "index_fill" else 0, size
    elif isinstance(given.get("indices"), (list, tuple)) and "index" in name:
        dimension = 0
        for index in given["indices"]:
            is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
            if index is not None and not is_mask:
                yield index, -source.shape[dimension], source.shape[dimension]
            dimension += index.dim() if is_mask else 1
