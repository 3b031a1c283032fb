"""Operations and tokens, which the loop counts per slot and so would miss in a grown step."""

from typing import Any

import torch
from transformers import Trainer

from ..utils.collectives import Processes


def empty_slot(trainer: Trainer) -> dict[str, Any]:
    """What the loop is handed in place of a batch. It counts no tokens in it."""
    return {_main_input(trainer): torch.empty(0, dtype=torch.long)}


def _main_input(trainer: Trainer) -> str:
    return getattr(trainer.model, "main_input_name", "input_ids")


class Throughput:
    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        self._counted = trainer.args.include_num_input_tokens_seen
        self._operations = 0.0
        self._tokens = 0

    def add(self, inputs: Any) -> None:
        trainer = self._trainer
        self._operations += float(trainer.floating_point_ops(inputs))
        if self._counted in ("no", False) or _main_input(trainer) not in inputs:
            return
        tokens, padding = inputs[_main_input(trainer)], getattr(trainer.processing_class, "pad_token_id", None)
        if self._counted == "non_padding" and "attention_mask" in inputs:
            self._tokens += int(inputs["attention_mask"].sum())
        elif self._counted == "non_padding" and padding is not None:
            self._tokens += int((tokens != padding).sum())
        else:
            self._tokens += tokens.numel()

    def commit(self, processes: Processes) -> None:
        self._trainer.current_flos += self._operations
        if self._counted not in ("no", False):
            self._trainer.state.num_input_tokens_seen += int(processes.sum([self._tokens])[0])
