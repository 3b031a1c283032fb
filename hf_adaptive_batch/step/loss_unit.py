"""
What the loss is a mean of, found by trying it.

`model_accepts_loss_kwargs` does not tell: many heads accept `num_items_in_batch` and ignore it.
"""

import math
from collections.abc import Callable, Mapping
from enum import Enum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..estimators.base import Objective, evaluation_mode
from ..estimators.batch_norm import fixed_batch_norm
from ..utils.memory import unless_it_fails
from ..utils.rows import count_rows, take_rows

IGNORED = -100


class LossUnit(Enum):
    ITEMS = "a sum divided by `num_items_in_batch`"
    SAMPLES = "a mean over the samples"
    LABELS = "a mean over the labels that are not -100"
    SHIFTED_LABELS = "a mean over those labels but each row's first"
    NONE = "a plain sum"

    @property
    def counts_labels(self) -> bool:
        return self in (LossUnit.LABELS, LossUnit.SHIFTED_LABELS)

    def labels_by_row(self, inputs: Any) -> Tensor:
        labels = inputs["labels"][..., 1:] if self is LossUnit.SHIFTED_LABELS else inputs["labels"]
        return labels.ne(IGNORED).reshape(len(labels), -1).sum(1)

    def with_some_label(self, inputs: Any) -> Any:
        """For a micro-batch that weighs nothing: a mean over no labels is NaN, and stays so under a weight of zero."""
        return {**inputs, "labels": inputs["labels"].clamp(min=0)} if self.counts_labels else inputs

    def row_fractions(self, inputs: Any) -> Tensor:
        """How the batch's loss is made up of its rows' own losses."""
        if self.counts_labels:
            counts = self.labels_by_row(inputs).cpu().double()
            return counts / counts.sum().clamp(min=1)
        rows = count_rows(inputs) or 1
        return torch.full([rows], 1 if self is LossUnit.NONE else 1 / rows, dtype=torch.float64)


class Finding(NamedTuple):
    unit: LossUnit
    is_assumed: bool = False  # the loss could not be tried on single rows


def class_labels(inputs: Any) -> Tensor | None:
    labels = inputs.get("labels") if isinstance(inputs, Mapping) else None
    is_usable = isinstance(labels, Tensor) and labels.dtype in (torch.int32, torch.int64) and labels.dim()
    return labels if is_usable else None


def usual_unit(inputs: Any) -> LossUnit:
    """By convention, for a loss that cannot be tried."""
    return LossUnit.SAMPLES if class_labels(inputs) is None else LossUnit.LABELS


def has_labels_by_sample(inputs: Any) -> bool:
    """Without such labels, what passes for a mean over the samples may be one over tokens that nothing marks."""
    labels = inputs.get("labels") if isinstance(inputs, Mapping) else None
    return isinstance(labels, Tensor) and labels.shape[1:].numel() == 1


@torch.no_grad()
def find_loss_unit(objective: Objective, inputs: Any, num_items: Tensor | None, is_stock_loss: bool) -> Finding | None:
    """None if this batch cannot tell. Each question is put so that the answers differ by a factor of about two."""

    def loss(inputs: Any, num_items: Tensor | None = num_items) -> float:
        with objective.isolated():
            return objective.loss(inputs, num_items).mean().item()

    if num_items is not None:
        # A small count, so that the term it divides outweighs any auxiliary loss.
        one = torch.ones_like(num_items)
        once, twice = loss(inputs, one), loss(inputs, 2 * one)
        if not math.isfinite(once) or once == 0:
            return None
        if abs(once - twice) > 0.05 * abs(once):
            return Finding(LossUnit.ITEMS)
    labels = class_labels(inputs)
    # On an accelerator, a label that the loss does not expect is a fatal assertion and not an exception.
    may_ignore = labels is not None and bool(
        labels.is_cpu or (labels == IGNORED).any() or (is_stock_loss and labels.dim() <= 2)
    )
    with evaluation_mode(objective.model), fixed_batch_norm(objective.model):
        if count_rows(inputs, allow_broadcast=True) is not None:
            with unless_it_fails():  # a model may take no batch but a real one
                unit = _unit_from_rows(loss, inputs, may_ignore)
                return None if unit is None else Finding(unit)
        if may_ignore:
            with unless_it_fails():
                return Finding(_label_unit(loss, inputs), is_assumed=True)
    return Finding(usual_unit(inputs), is_assumed=True)


def _unit_from_rows(loss: Callable[[Any], float], inputs: Any, may_ignore: bool) -> LossUnit | None:
    labels = class_labels(inputs)
    row = 0 if labels is None else int(LossUnit.LABELS.labels_by_row(inputs).argmax())

    def repeated(times: int) -> dict[str, Any]:
        return take_rows(inputs, [row] * times)

    single = loss(repeated(1))
    if not math.isfinite(single):
        return None
    double = loss(repeated(2))
    if single != 0 and _is_close(double, 2 * single) and _is_close(loss(repeated(3)), 3 * single):
        return LossUnit.NONE
    if labels is None or single == 0:
        return LossUnit.SAMPLES
    if not may_ignore:
        return LossUnit.LABELS
    with unless_it_fails():  # a loss that takes no ignored label cannot be a mean over the others
        pair = repeated(2)
        pair["labels"][1] = IGNORED
        if _is_close(loss(pair), double):
            return _label_unit(loss, repeated(1))
    return LossUnit.SAMPLES


def _label_unit(loss: Callable[[Any], float], inputs: Any) -> LossUnit:
    """For a mean over the labels: whether each row's first one counts."""
    labels = inputs["labels"]
    if labels.dim() != 2:
        return LossUnit.LABELS
    first_only = torch.full_like(labels, IGNORED)
    first_only[:, 0] = labels.max().clamp(min=0)
    remainder = loss({**inputs, "labels": first_only})
    return LossUnit.SHIFTED_LABELS if remainder == 0 or math.isnan(remainder) else LossUnit.LABELS


def _is_close(found: float, expected: float) -> bool:
    return abs(found - expected) <= 0.2 * abs(expected)
