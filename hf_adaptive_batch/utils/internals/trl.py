"""What is used of TRL's trainers without being public. TRL is never imported."""

import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

# What a metric is a mean over.
UNITS = SAMPLES, TOKENS, CHOSEN, REJECTED = ("samples", "tokens", "chosen tokens", "rejected tokens")


def activation_offloading(trainer: Any) -> AbstractContextManager[Any]:
    """The context that TRL's `training_step` puts around a forward and backward pass."""
    return getattr(trainer, "maybe_activation_offload_context", None) or nullcontext()


def metrics(trainer: Any) -> dict[str, list[Any]] | None:
    """The lists in which each training pass notes its metrics, and which `log` averages."""
    found = vars(trainer).get("_metrics", vars(trainer).get("_stored_metrics"))
    has_modes = isinstance(found, defaultdict) and isinstance(found.default_factory and found.default_factory(), dict)
    return found["train"] if has_modes or (type(found) is dict and isinstance(found.get("train"), dict)) else None


def unit_of(metric: str, is_in_pairs: bool) -> str:
    accuracy = CHOSEN if is_in_pairs else TOKENS
    units = {"entropy": TOKENS, "mean_token_accuracy": accuracy, "logits/chosen": CHOSEN, "logits/rejected": REJECTED}
    return units.get(metric, SAMPLES)


def is_a_mean(metric: str) -> bool:
    return not {"min", "max", "std"} & set(re.split("[_/]", metric))


def token_counts(inputs: Any) -> dict[str, int]:
    """Of the tokens that are predicted. DPO has its chosen texts in the first half of the rows."""
    fields = inputs if isinstance(inputs, Mapping) else {}
    if getattr(mask := fields.get("completion_mask"), "ndim", 0) == 2 and "labels" not in fields:
        by_row = mask[:, 1:].sum(1).tolist()  # type: ignore[index]
        half = len(by_row) // 2
        return {TOKENS: sum(by_row), CHOSEN: sum(by_row[:half]), REJECTED: sum(by_row[half:])}
    if getattr(labels := fields.get("labels"), "ndim", 0) == 2:
        return {TOKENS: int((labels[:, 1:] != -100).sum())}  # type: ignore[index]
    return {}
