"""The cuts to compare where the collator makes the other passes, or where a batch is only taken apart by its rows."""

from collections.abc import Mapping
from numbers import Number
from typing import Any

from ..cutting.layouts import layout_of
from ..cutting.stack import lengths_vary
from ..data.collation import MicroBatch, sample_length
from ..data.feed import RawBatches
from ..utils.rows import comes_from, count_rows, take_rows, tensors_by_path, without_padding
from .comparison import Passes
from .means import class_labels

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


def cuts_to_compare(raw: RawBatches, width: int | None, in_whole_batches: bool) -> tuple[Passes, list[Passes]]:
    """
    The user's own cut and two others. With a `width`, they merge and sort, in passes of at most so many samples.
    Without one, they only split each batch.
    """
    samples = [sample for batch in raw.batches for sample in batch]
    original = [raw.collate(batch) for batch in raw.batches]
    if not comes_from(raw.collate(raw.batches[0], seed=1).inputs, tensors_by_path(original[0].inputs)):
        # A collator that masks or mixes at random gives no two cuts the same inputs. Passes what it has collated.
        if width is not None:
            original = [raw.collate(samples[start : start + width]) for start in range(0, len(samples), width)]
        return original, cuts_of_rows(original, trims=True)
    if max(width or 0, *map(len, raw.batches)) < 2:
        return original, []
    others: list[Passes] = []
    for fraction, key in ((2, sample_length), (3, _label)):
        if width is None:
            parts = [part for batch in raw.batches for part in _split(sorted(batch, key=key), fraction)]
        else:
            # Passes of unequal size, which show a loss that grows with the batch.
            ordered = sorted(samples, key=key, reverse=True)
            first = len(raw.batches[0]) if in_whole_batches else max(width // fraction, 1)
            parts = [ordered[:first], *(ordered[start : start + width] for start in range(first, len(ordered), width))]
        others.append([raw.collate(part) for part in parts])
    return original, others


def cuts_of_rows(cut: Passes, trims: bool) -> list[Passes]:
    """Two other cuts of batches that are already collated: their rows by label, and as they come. None without rows."""
    if any(count_rows(batch.inputs, allow_broadcast=True) != batch.samples for batch in cut):
        return []
    by_label: list[MicroBatch] = []
    as_given: list[MicroBatch] = []
    for batch in cut:
        labels, rows = class_labels(batch.inputs), list(range(batch.samples))
        keys = rows if labels is None or len(labels) != len(rows) else labels.reshape(len(rows), -1).sum(1).tolist()
        for other, order, fraction in ((by_label, sorted(rows, key=keys.__getitem__), 2), (as_given, rows, 3)):
            for part in _split(order, fraction):
                inputs = take_rows(batch.inputs, part)
                other.append(MicroBatch(without_padding(inputs) if trims else inputs, len(part)))
    return [by_label, as_given] if len(by_label) > len(cut) else []


def _split(items: list[Any], fraction: int) -> list[list[Any]]:
    """The first 1/`fraction` and the rest."""
    at = max(len(items) // fraction, 1)
    return [part for part in (items[:at], items[at:]) if part]


def has_varied_lengths(raw: RawBatches) -> bool:
    """Also behind a collator that tokenises."""
    layouts = (layout_of(batch.inputs, batch.samples) for batch in map(raw.collate, raw.batches))
    return raw.lengths_vary or lengths_vary([layout for layout in layouts if layout is not None])
