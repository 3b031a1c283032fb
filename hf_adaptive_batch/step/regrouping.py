"""Other cuts of the user's batches, made as a grown step would make them, to compare the loss on."""

from collections.abc import Mapping
from numbers import Number
from typing import Any

from ..data.collation import MicroBatch, collate, sample_length, unshared
from ..data.feed import RawBatches
from ..utils.errors import failure_of
from ..utils.rng import seeded_rng
from ..utils.rows import comes_from, tensors_by_path
from .evidence import Cut, cuts_of_rows, split

# The comparison takes about so many samples, in at most so many batches.
_COMPARED_SAMPLES = 32
_MOST_COMPARED_BATCHES = 8


def most_varied(raw: RawBatches) -> RawBatches:
    """The batch with the longest sample first, then those that add most labels."""
    rest = sorted(raw.batches, key=lambda batch: max(map(sample_length, batch)), reverse=True)
    count = min(max(_COMPARED_SAMPLES // len(rest[0]), 2), _MOST_COMPARED_BATCHES, len(rest))
    chosen = [rest.pop(0)]
    rest.reverse()  # the shortest next, where the labels do not decide
    while len(chosen) < count:
        seen = {_label(sample) for batch in chosen for sample in batch}
        chosen.append(rest.pop(max(range(len(rest)), key=lambda at: len(set(map(_label, rest[at])) - seen))))
    return RawBatches(chosen, raw.collator)


def _label(sample: Any) -> float:
    label = sample.get("labels", sample.get("label")) if isinstance(sample, Mapping) else None
    return float(label) if isinstance(label, Number) or getattr(label, "ndim", None) == 0 else 0.0  # type: ignore[arg-type]


def collated(raw: RawBatches, samples: list[Any], seed: int = 0) -> MicroBatch:
    with seeded_rng(seed):
        return collate(unshared(samples), raw.collator)


def collator_pads(raw: RawBatches) -> bool:
    """Whether it takes a text together with a shorter one."""
    sample = raw.batches[0][0]
    length = sample_length(sample)

    def shortened(value: Any) -> Any:
        return value[:-1] if sample_length(value) == length else value

    if length < 2:
        return False
    other = {key: shortened(value) for key, value in sample.items()} if isinstance(sample, Mapping) else sample[:-1]
    return failure_of(lambda: collated(raw, [sample, other])) is None


def cuts_to_compare(raw: RawBatches, width: int | None, in_whole_batches: bool) -> tuple[Cut, list[Cut]]:
    """
    The user's own cut and two others. With a `width`, they merge and sort, in passes of at most so many samples.
    Without one, they only split each batch.
    """
    samples = [sample for batch in raw.batches for sample in batch]
    original = [collated(raw, batch) for batch in raw.batches]
    if not comes_from(collated(raw, raw.batches[0], seed=1).inputs, tensors_by_path(original[0].inputs)):
        # A collator that masks or mixes at random gives no two cuts the same inputs. Cut what it has collated.
        if width is not None:
            original = [collated(raw, samples[start : start + width]) for start in range(0, len(samples), width)]
        return original, cuts_of_rows(original, trims=True)
    if max(width or 0, *map(len, raw.batches)) < 2:
        return original, []
    others: list[Cut] = []
    for fraction, key in ((2, sample_length), (3, _label)):
        if width is None:
            parts = [part for batch in raw.batches for part in split(sorted(batch, key=key), fraction)]
        else:
            # Passes of unequal size, which show a loss that grows with the batch.
            ordered = sorted(samples, key=key, reverse=True)
            first = len(raw.batches[0]) if in_whole_batches else max(width // fraction, 1)
            parts = [ordered[:first], *(ordered[start : start + width] for start in range(first, len(ordered), width))]
        others.append([collated(raw, part) for part in parts])
    return original, others
