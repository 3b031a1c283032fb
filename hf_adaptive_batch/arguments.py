"""The options as fields of `TrainingArguments`."""

from dataclasses import dataclass, field, make_dataclass
from functools import wraps
from typing import Any

from transformers import TrainingArguments

from .callback import join_training_loop
from .sizing.options import ARGUMENT_PREFIX, OPTIONS, read_arguments
from .sizing.parsing import as_savable
from .sizing.recorded_run import RecordedRun
from .trainer.attach import calling_trainer

_Fields: Any = make_dataclass(
    "_Fields",
    [
        (
            ARGUMENT_PREFIX + name,
            option.metadata["type"],
            field(default=option.default, metadata={"help": option.metadata["help"], **option.metadata["argparse"]}),
        )
        for name, option in OPTIONS.items()
    ],
    namespace={"__module__": __name__},
    kw_only=True,
)


@dataclass(kw_only=True)
class AdaptiveBatchArguments(_Fields):
    """
    A dataclass mixin with every option of [`AdaptiveBatchCallback`] as an `adaptive_*` field.

    ```python
    @dataclass
    class AdaptiveSFTConfig(AdaptiveBatchArguments, SFTConfig):
        pass
    ```

    The fields only configure the callback, which still has to be passed to the Trainer. A run without it warns.
    """

    def __post_init__(self) -> None:
        for name, value in read_arguments(self).items():
            if name == "schedule":
                value = value.path if isinstance(value, RecordedRun) else as_savable(value)
            setattr(self, ARGUMENT_PREFIX + name, value)
        if post_init := getattr(super(), "__post_init__", None):
            post_init()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # Without a callback, this call from `Trainer.__init__` is the only chance to get into the loop and warn. It is
        # put on the subclass so that the order of its bases does not matter.
        super().__init_subclass__(**kwargs)
        if get_level := getattr(cls, "get_process_log_level", None):

            @wraps(get_level)
            def get_process_log_level(self: Any) -> int:
                join_training_loop(calling_trainer())
                return get_level(self)

            cls.get_process_log_level = get_process_log_level


@dataclass
class AdaptiveTrainingArguments(AdaptiveBatchArguments, TrainingArguments):
    """`TrainingArguments` with the fields of [`AdaptiveBatchArguments`]."""
