"""Whether the loss stays the same when real samples are cut into batches in another way."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import torch
import torch.nn.functional as F
from torch.overrides import TorchFunctionMode

from ..data.collation import MicroBatch, sample_length
from ..data.feed import RawBatches
from ..utils.rows import comes_from, count_rows, take_rows, tensors_by_path, without_padding
from .passes import TrainingPasses
from .weights import LossMean, class_labels

Cut = Sequence[MicroBatch]
# A match counts only if the passes' losses lie this many roundings apart. Otherwise any weights would match.
_LEAST_SPREAD = 4
# The comparison takes about so many samples, in at most so many batches.
_COMPARED_SAMPLES = 32
_MOST_COMPARED_BATCHES = 8


@dataclass(frozen=True)
class Evidence:
    """`adds_up` is None where the batches could not tell."""

    adds_up: bool | None
    mean: LossMean | None = None
    reason: str = ""


def weigh_evidence(passes: TrainingPasses, original: Cut, others: Sequence[Cut]) -> Evidence:
    """Compare the loss of the `original` cut with that of `others` of the same samples, under each kind of mean."""
    cuts = [[passes.counted(micro_batch) for micro_batch in cut] for cut in (original, *others)]
    first = max(cuts[0], key=LossMean.ITEMS.count)
    objective, precision = passes.objective, passes.objective.precision

    def loss(micro_batch: MicroBatch) -> float:
        nonlocal precision
        with objective.isolated():
            value = objective.loss(micro_batch.inputs, micro_batch.num_items)
        precision = max(precision, torch.finfo(value.dtype).eps)  # each of two losses is rounded by half of that
        return value.mean().item()

    with torch.no_grad(), objective.steady(first):
        with ClassWeights() as class_weights:
            divides = divides_by_count(loss, first)
        if divides is None:
            return Evidence(None, reason="its loss is zero or not finite")
        fallback = LossMean.ITEMS if divides else LossMean.BATCH
        if class_weights.found:
            return Evidence(False, fallback, "the loss has class weights")
        if not others:
            return Evidence(False, fallback, "its batches cannot be cut in another way")
        losses = [[loss(micro_batch) for micro_batch in cut] for cut in cuts]
    errors = {}
    for mean in [LossMean.ITEMS] if divides else LossMean.candidates(first.inputs):
        expected, *found = (_loss_of_cut(mean, cut, values) for cut, values in zip(cuts, losses, strict=True))
        if math.isfinite(expected) and expected:
            errors[mean] = max(abs(value / expected - 1) if math.isfinite(value) else math.inf for value in found)
    if not errors:
        return Evidence(None, reason="its loss is zero or not finite")
    # The most usual kind wins a tie, as between tokens and samples of equal length.
    best = next(mean for mean, error in errors.items() if error <= min(errors.values()) + 1e-12)
    if errors[best] > precision:
        return Evidence(False, fallback, "the loss depends on which samples share a batch, or on their padding")
    finite = [value for values in losses for value in values if math.isfinite(value)]
    if not divides and max(finite) - min(finite) <= _LEAST_SPREAD * precision * max(map(abs, finite)):
        return Evidence(None, reason="all its samples have about the same loss so far")
    return Evidence(True, best)


def divides_by_count(loss: Callable[[MicroBatch], float], micro_batch: MicroBatch) -> bool | None:
    """`model_accepts_loss_kwargs` does not tell: many heads accept `num_items_in_batch` and ignore it."""
    if micro_batch.num_items is None:
        loss(micro_batch)  # for the watch on class weights
        return False
    # A small count, so that the term it divides outweighs any auxiliary loss.
    one = torch.ones_like(micro_batch.num_items)
    once, twice = (loss(replace(micro_batch, num_items=count)) for count in (one, 2 * one))
    return abs(once - twice) > 0.05 * abs(once) if math.isfinite(once) and once else None


def _loss_of_cut(mean: LossMean, cut: Cut, losses: list[float]) -> float:
    if mean is LossMean.SUM:
        return sum(losses)
    counts = [mean.count(micro_batch) for micro_batch in cut]
    return sum(count * loss for count, loss in zip(counts, losses, strict=True) if count) / (sum(counts) or math.nan)


class ClassWeights(TorchFunctionMode):
    """A comparison misses the weight of a class that is too rare to be among its samples. This does not."""

    found = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in (F.cross_entropy, F.nll_loss) and kwargs.get("reduction", "mean") == "mean":
            weight = kwargs.get("weight")
            self.found |= weight is not None and not args[1].is_floating_point() and bool((weight != weight[0]).any())
        return func(*args, **kwargs)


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


def cuts_to_compare(raw: RawBatches, width: int | None, in_whole_batches: bool) -> tuple[Cut, list[Cut]]:
    """
    The user's own cut and two others. With a `width`, they merge and sort, in passes of at most so many samples.
    Without one, they only split each batch.
    """
    samples = [sample for batch in raw.batches for sample in batch]
    original = [raw.collate(batch) for batch in raw.batches]
    if not comes_from(raw.collate(raw.batches[0], seed=1).inputs, tensors_by_path(original[0].inputs)):
        # A collator that masks or mixes at random gives no two cuts the same inputs. Cut what it has collated.
        if width is not None:
            original = [raw.collate(samples[start : start + width]) for start in range(0, len(samples), width)]
        return original, cuts_of_rows(original, trims=True)
    if max(width or 0, *map(len, raw.batches)) < 2:
        return original, []
    others: list[Cut] = []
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


def cuts_of_rows(cut: Cut, trims: bool) -> list[Cut]:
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
