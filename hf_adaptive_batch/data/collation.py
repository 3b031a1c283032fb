"""From samples to micro-batches."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from torch.utils.data._utils.pin_memory import pin_memory

_SEQUENCE_KEYS = ("input_ids", "input_values", "chosen_ids", "chosen_input_ids")


@dataclass(frozen=True)
class MicroBatch:
    inputs: Any
    # 0 for a filler, which keeps a process with no share of the step in line with the others and weighs nothing.
    samples: int
    lengths: frozenset[int] = frozenset()

    def pin_memory(self) -> "MicroBatch":
        return replace(self, inputs=pin_memory(self.inputs))


def sample_length(sample: Any) -> int:
    """The length that a collator would pad; 0 for a sample that is not a sequence."""
    if isinstance(sample, Mapping):
        sample = next((sample[key] for key in _SEQUENCE_KEYS if key in sample), None)
    return len(sample) if isinstance(sample, list) or getattr(sample, "ndim", None) == 1 else 0


def collate(samples: Sequence[Any], collator: Callable[[list[Any]], Any]) -> MicroBatch:
    lengths = frozenset(map(sample_length, samples)) if sample_length(samples[0]) else frozenset()
    return MicroBatch(collator(list(samples)), len(samples), lengths)


def collate_window(
    samples: Sequence[Any], sizes: Sequence[int], by_length: bool, collator: Callable[[list[Any]], Any]
) -> list[MicroBatch]:
    """Cut `samples` into micro-batches of `sizes`. A size of 0 makes a filler from the first samples."""
    spare = unshared(samples[:2]) if 0 in sizes else []
    # Longest first: the first micro-batch then takes the most memory, and the rest reuse it.
    remaining = iter(sorted(samples, key=sample_length, reverse=True) if by_length else samples)
    return [
        collate(list(islice(remaining, size)), collator) if size else MicroBatch(collator(unshared(spare)), 0)
        for size in sizes
    ]


def unshared(samples: Sequence[Any]) -> list[Any]:
    """Copies for a collator, since some pop keys from their samples."""
    return [copy(sample) if isinstance(sample, Mapping) else sample for sample in samples]
