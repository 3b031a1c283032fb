"""What is used of accelerate without being public."""

from accelerate import Accelerator


def set_sync_gradients(accelerator: Accelerator, value: bool) -> None:
    """As the Trainer's loop does before each micro-batch. DeepSpeed takes its optimizer step where this is set."""
    accelerator.gradient_state._set_sync_gradients(value)
