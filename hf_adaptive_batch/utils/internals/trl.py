"""What is used of TRL's trainers without being public. TRL is never imported."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any


def activation_offloading(trainer: Any) -> AbstractContextManager[Any]:
    """The context that TRL's `training_step` puts around a forward and backward pass."""
    return getattr(trainer, "maybe_activation_offload_context", None) or nullcontext()
