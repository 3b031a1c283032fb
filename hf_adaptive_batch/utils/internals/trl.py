"""What is used of TRL's trainers, and of sentence-transformers', without being public. Neither is imported."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

_RUNNING_METRICS = ("_metrics", "accum_loss_components")


def running_metrics(trainer: Any) -> dict[str, Any]:
    """The attributes in which `compute_loss` collects figures for the next log row."""
    return {name: getattr(trainer, name) for name in _RUNNING_METRICS if hasattr(trainer, name)}


def activation_offloading(trainer: Any) -> AbstractContextManager[Any]:
    """The context that TRL's `training_step` puts around a forward and backward pass."""
    return getattr(trainer, "maybe_activation_offload_context", None) or nullcontext()
