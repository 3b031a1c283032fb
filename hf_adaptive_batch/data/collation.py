"""From samples to micro-batches."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from operator import length_hint
from typing import Any

from torch import Tensor

from ..utils.internals.torch import pin_memory
from ..utils.rng import RandomState

_SEQUENCE_KEYS = ("input_ids", "input_values", "chosen_ids", "chosen_input_ids")


@dataclass(frozen=True)
class MicroBatch:
    """What one pass takes: it backpropagates `weight * loss(inputs, num_items)`."""

    inputs: Any
    # 0 for a filler, which keeps a process that was dealt nothing in line with the others and weighs nothing.
    samples: int
    num_items: Tensor | None = None  # the Trainer's `num_items_in_batch`
    weight: float = 1.0
    random_state: RandomState | None = None  # as its training pass found it, where a test will repeat that pass

    def pin_memory(self) -> "MicroBatch":
        return replace(self, inputs=pin_memory(self.inputs))


def sample_length(sample: Any) -> int:
    """The length that a collator would pad; 0 for a sample that is not a sequence."""
    if isinstance(sample, Mapping):
        sample = next((sample[key] for key in _SEQUENCE_KEYS if key in sample), None)
    return len(sample) if isinstance(sample, list) or getattr(sample, "ndim", None) == 1 else 0


def _layout_of(batch: Sequence[Any]) -> dict[Any, Any]:
    """For each field, the value or the shape that all samples share, as with one task to a batch. Otherwise None."""

    def summary(value: Any) -> Any:
        if hasattr(value, "shape"):
            return tuple(value.shape) or value.item()
        return value if isinstance(value, (str, int, float)) else length_hint(value)

    samples = [sample if isinstance(sample, Mapping) else {None: sample} for sample in batch]
    found = {key: {summary(sample.get(key)) for sample in samples} for key in samples[0]}
    return {key: values.pop() if len(values) == 1 < len(batch) else None for key, values in found.items()}


def layout_breaks(batches: Sequence[Sequence[Any]]) -> set[int]:
    """The indices of the batches that are laid out in another way than the one before."""
    return {
        index
        for index, (first, second) in enumerate(pairwise(map(_layout_of, batches)), 1)
        if first.keys() != second.keys() or any(len({first[key], second[key]} - {None}) > 1 for key in first)
    }


def collate(samples: Sequence[Any], collator: Callable[[list[Any]], Any]) -> MicroBatch:
    return MicroBatch(collator(list(samples)), len(samples))


def collate_window(
    samples: Sequence[Any],
    sizes: Sequence[int],
    by_length: bool,
    filler_size: int,
    collator: Callable[[list[Any]], Any],
) -> list[MicroBatch]:
    """Cut `samples` into micro-batches of `sizes`. A size of 0 makes a filler from the first samples."""
    spare = unshared(samples[:filler_size]) if 0 in sizes else []
    # Longest first: the first micro-batch then takes the most memory, and the rest reuse it.
    remaining = iter(sorted(samples, key=sample_length, reverse=True) if by_length else samples)
    return [
        collate(list(islice(remaining, size)), collator) if size else MicroBatch(collator(unshared(spare)), 0)
        for size in sizes
    ]


def unshared(samples: Sequence[Any]) -> list[Any]:
    """Copies for a collator, since some pop keys from their samples."""
    return [copy(sample) if isinstance(sample, Mapping) else sample for sample in samples]
