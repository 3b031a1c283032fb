"""Holding a model's randomness still while it stays in training mode, where alone some terms of a loss exist."""

from typing import Any

import torch
from torch import Tensor

from ..utils.internals.torch import TorchDispatchMode, argument_names

# Nothing is dropped, and no noise is added. A uniform draw is high, since what lies below a rate gets dropped.
_HIGH, LOW = 0.99, 0.01
_CONSTANTS = {"rand": _HIGH, "randn": 0.0, "bernoulli": 1.0, "exponential": 1.0}


class ConstantDraws(TorchDispatchMode):
    """
    Gives each random operation that has a sensible constant that constant. Others, such as `randperm`, draw as usual.
    Unlike a function mode, it is also active while checkpointing recomputes a layer.
    """

    supports_higher_order_operators = True

    def __init__(self, coin: float = _HIGH) -> None:
        """A `coin` is a single uniform number, by which code may choose a branch."""
        super().__init__()
        self.has_tossed = False
        self._coin = coin

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.__name__.partition(".")[0]
        if "attention" in name or "attn" in name:  # fused kernels, whose backward pass is given the rate too
            names = argument_names(func)
            args = [0.0 if key == "dropout_p" else value for key, value in zip(names, args, strict=False)] or args
            return func(*args, **kwargs | ({"dropout_p": 0.0} if "dropout_p" in kwargs else {}))
        if torch.Tag.nondeterministic_seeded not in getattr(func, "tags", ()):
            return func(*args, **kwargs)
        given = dict(zip(argument_names(func), args, strict=False)) | kwargs
        constant = None if given.get("generator") is not None else _constant(name, given)
        if constant is None:
            return func(*args, **kwargs)
        if name == "rand" and constant.numel() == 1:
            self.has_tossed = True
            constant.fill_(self._coin)
        return constant


def _constant(name: str, given: dict[str, Any]) -> Any:
    settings = {key: given[key] for key in ("dtype", "device") if given.get(key) is not None}
    if given.get("out") is not None:
        return None
    if name == "uniform_":
        low, high = given.get("from", 0.0), given.get("to", 1.0)
        return given["self"].fill_(low + _HIGH * (high - low))
    if name == "normal_":
        return given["self"].fill_(given.get("mean", 0.0))
    if name == "normal":
        zeros = torch.zeros(given["size"], **settings) if "size" in given else 0 * given.get("std", 0.0)
        return given["mean"] + zeros
    if name == "native_dropout":
        x: Tensor = given["input"]
        kept = 1 - given["p"] if given.get("train") is not False else 1
        return x / kept, torch.ones_like(x, dtype=torch.bool)
    if (value := _CONSTANTS.get(name.removesuffix("_like").rstrip("_"))) is None:
        return None
    if name.endswith("_"):
        return given["self"].fill_(value)
    if "size" in given:
        return torch.full(given["size"], value, **settings)
    return torch.full_like(given["self"], value, **settings)
