"""What differs between versions of transformers."""

import inspect
from typing import Any

import transformers
from packaging.version import Version
from transformers import Trainer

_OLDEST, _FIRST_UNKNOWN = (4, 57), (6, 0)
_METHODS = ("_inner_training_loop", "set_initial_training_values", "get_batch_samples", "training_step")
# What `set_initial_training_values` returns, by its parameters.
_LOOP_VALUES = {
    ("self", "args", "dataloader", "total_train_batch_size"): (
        *("epochs", "steps_per_epoch", "examples", "samples"),
        *("is_epoch_based", "batches_per_epoch", "steps"),
    ),
    ("self", "args", "dataloader"): (
        *("epochs", "steps_per_epoch", "examples", "samples"),
        *("batch_size", "batches_per_epoch", "steps"),
    ),
}


def require_supported_version(trainer: Trainer) -> None:
    version = Version(transformers.__version__).release[:2]
    is_known = _OLDEST <= version < _FIRST_UNKNOWN and all(hasattr(trainer, name) for name in _METHODS)
    if not is_known or _loop_value_names() is None:
        raise _unsupported_version()


def with_loop_values(stock: tuple[Any, ...], **changes: int) -> tuple[Any, ...]:
    names = _loop_value_names()
    if names is None or len(names) != len(stock):
        raise _unsupported_version()
    return tuple(changes.get(name, value) for name, value in zip(names, stock, strict=True))


def divides_by_accumulation(trainer: Trainer, has_num_items: bool) -> bool:
    """Whether `training_step` divides the loss by `current_gradient_accumulation_steps`."""
    declared = getattr(trainer, "loss_is_scaled_for_ga", None)
    if declared is not None:
        return not declared
    return not (trainer.model_accepts_loss_kwargs and has_num_items) and trainer.compute_loss_func is None


def _loop_value_names() -> tuple[str, ...] | None:
    return _LOOP_VALUES.get(tuple(inspect.signature(Trainer.set_initial_training_values).parameters))


def _unsupported_version() -> ValueError:
    return ValueError(
        f"hf-adaptive-batch does not know the training loop of transformers {transformers.__version__}. Install "
        "'transformers>=4.57,<5.28', or upgrade hf-adaptive-batch."
    )
