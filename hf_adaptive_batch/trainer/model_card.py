"""A section in the model card, whose list of hyperparameters has only the first batch size and rate."""

import re
from functools import update_wrapper
from pathlib import Path
from typing import Any

from transformers import Trainer

from ..sizing.recorded_run import REPEATS
from ..sizing.scaling import Scaling
from ..sizing.state import RunState

_HEADING = "### Adaptive batch size"
# The Trainer's card and TRL's both have one of these after their training procedure.
_NEXT_HEADING = re.compile(r"^### (Training results|Framework versions)", re.MULTILINE)


class ModelCardSection:
    """Stands in for a Trainer's `create_model_card`. It outlasts the run, since the card is written after it."""

    def __init__(self, trainer: Trainer, state: RunState, scaling: Scaling) -> None:
        self._trainer = trainer
        self.__wrapped__ = trainer.create_model_card
        self._state = state
        self._scaling = scaling
        update_wrapper(self, self.__wrapped__, updated=())

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        result = self.__wrapped__(*args, **kwargs)
        path = Path(self._trainer.args.output_dir, "README.md")
        if self._trainer.is_world_process_zero() and path.exists():
            path.write_text(_with_section(path.read_text(encoding="utf-8"), self._section()), encoding="utf-8")
        return result

    def _section(self) -> str:
        state, scaling = self._state, self._scaling
        options = state.options or {}
        shown = options.get(REPEATS, {}).get("options", {}) | options
        # A path says nothing to a card's readers, and may be private.
        hidden = (REPEATS, "schedule") if REPEATS in options else ()
        keywords = ", ".join(f"{name}={value!r}" for name, value in shown.items() if name not in hidden)
        source = "repeating the sizes of an earlier run with" if hidden else "with"
        stages = {0: (0, state.first_batch_size)} | {step: (seen, size) for step, seen, size in state.resizes}
        elsewhere = "those that the run started with"
        if state.min_batch_size:
            elsewhere = (
                f"the reference that the sizes and factors below refer to. The run started at {state.min_batch_size}"
            )
        lines = [
            _HEADING,
            "",
            f"The batch size was adapted during training by hf-adaptive-batch, {source} "
            f"`AdaptiveBatchCallback({keywords})`. Any batch size and learning rate given elsewhere on this card are "
            f"{elsewhere}. It took {state.cursor.step:,} optimizer steps on "
            f"{state.samples_seen:,} samples.",
            "",
            "| From step | Samples seen before | Total batch size | Factor on the learning rate |",
            "|:---:|:---:|:---:|:---:|",
            *(
                f"| {step + 1} | {seen} | {size} | {scaling.gain(state.growth_at(size)):.3g} |"
                for step, (seen, size) in stages.items()
                if step < state.cursor.step
            ),
            "",
            f"The factor multiplies the scheduler's rate.{self._notes()}",
        ]
        return "\n".join(lines) + "\n\n"

    def _notes(self) -> str:
        notes = ""
        if self._scaling.allows_for_lag:
            notes += (
                " After each growth it was higher for a while, to allow for the lag of Adam's second moment, and "
                f"was never above {self._state.largest_gain:.3g}."
            )
        if self._scaling.carries_adam:
            notes += " Adam's betas and weight decay were changed to keep their effect per sample."
        return notes


def remove_section(trainer: Trainer) -> None:
    """Each call of `train()` has its own record, or none."""
    if isinstance(section := vars(trainer).get("create_model_card"), ModelCardSection):
        del trainer.create_model_card
        if trainer.create_model_card != section.__wrapped__:  # the user had put their own on this Trainer
            trainer.create_model_card = section.__wrapped__


def add_section(trainer: Trainer, state: RunState, scaling: Scaling) -> None:
    if not isinstance(trainer.create_model_card, ModelCardSection):
        trainer.create_model_card = ModelCardSection(trainer, state, scaling)


def _with_section(card: str, section: str) -> str:
    card = re.sub(rf"^{_HEADING}\n.*?(?=^#|\Z)", "", card, flags=re.MULTILINE | re.DOTALL)
    if following := _NEXT_HEADING.search(card):
        return card[: following.start()] + section + card[following.start() :]
    return f"{card.rstrip()}\n\n{section}"
