"""What is used of transformers without being public, and what differs between its versions."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import compress
from typing import Any

import transformers
from packaging.version import Version
from torch import nn
from transformers import Trainer

from ..messages import Messages
from ..patching import patched

_OLDEST, _NEWEST_TESTED, _FIRST_UNKNOWN = (4, 57), (5, 27), (6, 0)
_NEWEST = ".".join(map(str, _NEWEST_TESTED))
_METHODS = (
    *("_inner_training_loop", "_prepare_inputs", "_save_checkpoint", "_get_train_sampler", "_report_to_hp_search"),
    *("set_initial_training_values", "get_batch_samples", "training_step", "floating_point_ops"),
)
# What `set_initial_training_values` returns, by the parameters that it requires.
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


def require_known_loop(trainer: Trainer) -> None:
    has_names = all(hasattr(trainer, name) for name in _METHODS)
    if not (_OLDEST <= _version() < _FIRST_UNKNOWN and has_names and _loop_value_names()):
        raise _unknown_loop()


def warn_of_untested_version(messages: Messages) -> None:
    if _version() > _NEWEST_TESTED:
        messages.warn(
            f"transformers {transformers.__version__} is untested; the newest tested is {_NEWEST}. Its training loop "
            "looks as expected, so the run goes on."
        )


def with_loop_values(stock: tuple[Any, ...], **changes: int) -> tuple[Any, ...]:
    names = _loop_value_names()
    if names is None or len(names) != len(stock):
        raise _unknown_loop()
    return tuple(changes.get(name, value) for name, value in zip(names, stock, strict=True))


def wrap_training_loop(trainer: Trainer, around: Callable[..., Any]) -> None:
    """
    Have `train()` call `around(trainer, loop, ...)` in place of `loop(...)`. This change to the Trainer
    lasts. The inner loop runs once per attempt of `auto_find_batch_size`, with the checkpoint's path resolved.
    """
    loop = getattr(trainer, "_inner_training_loop", None)
    if loop is not None and getattr(loop, "func", None) is not around:
        trainer._inner_training_loop = partial(around, trainer, loop)


def around_saving(trainer: Trainer, decorator: Callable[[Any], Any]) -> AbstractContextManager[None]:
    return patched(trainer, _save_checkpoint=decorator(trainer._save_checkpoint))


def around_reporting(trainer: Trainer, around: Callable[..., None]) -> AbstractContextManager[None]:
    """Have each report to a hyperparameter search call `around(report, trial, step, metrics)`."""
    return patched(trainer, _report_to_hp_search=partial(around, trainer._report_to_hp_search))


def around_checkpointing(module: nn.Module, decorator: Callable[[Any], Any]) -> AbstractContextManager[None]:
    """Decorate the function that `module` checkpoints, if it does."""
    checkpoint = vars(module).get("_gradient_checkpointing_func")
    if checkpoint is None:
        return nullcontext()
    return patched(
        module,
        _gradient_checkpointing_func=lambda function, *args, **kwargs: checkpoint(decorator(function), *args, **kwargs),
    )


def prepare_inputs(trainer: Trainer, inputs: Any) -> Any:
    return trainer._prepare_inputs(inputs)


def around_prepare_inputs(trainer: Trainer, wrapper: Callable[..., Any]) -> AbstractContextManager[None]:
    """The `wrapper` gets the Trainer's own method and the batch."""
    return patched(trainer, _prepare_inputs=partial(wrapper, trainer._prepare_inputs))


def overrides_prepare_inputs(trainer: Trainer) -> bool:
    return not is_stock(trainer._prepare_inputs)


def counts_items_as_stock(trainer: Trainer) -> bool:
    count = getattr(trainer, "_get_num_items_in_batch", None)
    return trainer.args.n_gpu <= 1 and (count is None or is_stock(count))


def overrides_sampler(trainer: Trainer) -> bool:
    return not (is_stock(trainer._get_train_sampler) and is_stock(trainer.get_train_dataloader))


def is_stock(method: Callable[..., Any]) -> bool:
    """Whether a bound method of a Trainer is the base class's own."""
    function = getattr(method, "__func__", None)
    return function is not None and function is getattr(Trainer, function.__name__, None)


def created_its_scheduler(trainer: Trainer) -> bool:
    return trainer._created_lr_scheduler


def divides_by_accumulation(trainer: Trainer, has_num_items: bool) -> bool:
    """Whether `training_step` divides the loss by `current_gradient_accumulation_steps`."""
    declared = getattr(trainer, "loss_is_scaled_for_ga", None)
    if declared is not None:
        return not declared
    return not (trainer.model_accepts_loss_kwargs and has_num_items) and trainer.compute_loss_func is None


def _version() -> tuple[int, ...]:
    return Version(transformers.__version__).release[:2]


def _loop_value_names() -> tuple[str, ...] | None:
    parameters = inspect.signature(Trainer.set_initial_training_values).parameters.values()
    is_required = [own.default is own.empty and own.kind is own.POSITIONAL_OR_KEYWORD for own in parameters]
    return _LOOP_VALUES.get(tuple(own.name for own in compress(parameters, is_required)))


def _unknown_loop() -> ValueError:
    return ValueError(
        f"hf-adaptive-batch does not know the training loop of transformers {transformers.__version__}. Install "
        f"'transformers>=4.57,<={_NEWEST}.99', or upgrade hf-adaptive-batch."
    )
