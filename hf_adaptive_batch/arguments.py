"""The options as fields of `TrainingArguments`."""

from dataclasses import dataclass, field
from typing import Any

from transformers import TrainingArguments

from .sizing.options import ARGUMENT_PREFIX, read_arguments
from .sizing.schedule import as_savable


def _option(description: str, default: Any = None) -> Any:
    return field(default=default, metadata={"help": description})


@dataclass(kw_only=True)
class AdaptiveBatchArguments:
    """
    A dataclass mixin with every option of [`AdaptiveBatchCallback`] as an `adaptive_*` field.

    ```python
    @dataclass
    class AdaptiveSFTConfig(AdaptiveBatchArguments, SFTConfig):
        pass
    ```

    The fields only configure the callback, which still has to be passed to the Trainer.
    """

    # Counts admit `str` so that the command line takes 6e6 and 100K. They are integers after `__post_init__`.
    adaptive_eta: float | None = _option("Constant of the norm test. 0.1 where no other rule is given.")
    adaptive_theta: float | None = _option("Constant of the inner product test.")
    adaptive_nu: float | None = _option("With theta: constant of the augmented inner product test.")
    adaptive_coordinatewise: bool = _option("With eta: run the norm test on each coordinate.", False)
    adaptive_max_batch_size: int | str | None = _option("Cap on the global batch, in samples per optimizer step.")
    adaptive_max_micro_batch_size: int | str | None = _option("Most samples in one forward pass on one device.")
    adaptive_test_every: int | str | None = _option("Optimizer steps between tests. By default, each logging step.")
    adaptive_max_samples: int | str | None = _option("The run's budget in samples, in place of num_train_epochs.")
    adaptive_estimator: str = _option("auto, func, layerwise or microbatch.", "auto")
    adaptive_lr_scaling: str = _option("How the learning rate follows the batch: auto, none, sqrt or linear.", "auto")
    adaptive_schedule: dict | str | None = _option("A fixed schedule in place of a test, such as '0:32 100K:128'.")
    adaptive_monitor_only: bool = _option("Measure and log, but never resize.", False)

    def __post_init__(self) -> None:
        for name, value in read_arguments(self).items():
            setattr(self, ARGUMENT_PREFIX + name, as_savable(value) if name == "schedule" else value)
        if post_init := getattr(super(), "__post_init__", None):
            post_init()


@dataclass
class AdaptiveTrainingArguments(AdaptiveBatchArguments, TrainingArguments):
    """`TrainingArguments` with the fields of [`AdaptiveBatchArguments`]."""
