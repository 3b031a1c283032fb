"""Grow the batch size of a Hugging Face `Trainer` run when the gradient's noise calls for it."""

from .arguments import AdaptiveBatchArguments, AdaptiveTrainingArguments
from .callback import AdaptiveBatchCallback
from .optim import AdaGradNorm

__version__ = "0.1.0"
__all__ = ["AdaGradNorm", "AdaptiveBatchArguments", "AdaptiveBatchCallback", "AdaptiveTrainingArguments"]
