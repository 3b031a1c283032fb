"""Grow the batch size of a Hugging Face `Trainer` run when the gradient's noise calls for it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .arguments import AdaptiveBatchArguments, AdaptiveTrainingArguments
    from .callback import AdaptiveBatchCallback
    from .optim import AdaGradNorm

__version__ = "0.5.0"
__all__ = ["AdaGradNorm", "AdaptiveBatchArguments", "AdaptiveBatchCallback", "AdaptiveTrainingArguments"]

# Imported on first use, so that the command line starts without torch.
_MODULES = dict(zip(__all__, ("optim", "arguments", "callback", "arguments"), strict=True))


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
