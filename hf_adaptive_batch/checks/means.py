"""What a loss is a mean of."""

from collections.abc import Mapping
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from ..cutting.padding import IGNORED
from ..data.collation import MicroBatch
from ..utils.rows import count_rows


class LossMean(Enum):
    ITEMS = "a sum divided by `num_items_in_batch`"
    SAMPLES = "a mean over the samples"
    LABELS = "a mean over the labels that are not -100"
    SHIFTED_LABELS = "a mean over those labels but each row's first"
    SUM = "a plain sum"
    BATCH = "a figure of the batch as a whole"

    @classmethod
    def candidates(cls, inputs: Any) -> list["LossMean"]:
        """For a loss that ignores `num_items_in_batch`, with the most usual first."""
        labels = class_labels(inputs)
        if labels is None:
            return [cls.SAMPLES, cls.SUM]
        if labels.dim() != 2 or labels.shape[1] == 1:
            return [cls.LABELS, cls.SAMPLES, cls.SUM]
        ids = inputs.get("input_ids")
        is_causal = isinstance(ids, Tensor) and ids.shape == labels.shape and ids.eq(labels)[labels != IGNORED].all()
        by_labels = [cls.SHIFTED_LABELS, cls.LABELS] if is_causal else [cls.LABELS, cls.SHIFTED_LABELS]
        return [*by_labels, cls.SAMPLES, cls.SUM]

    @classmethod
    def assumed(cls, name: str | None, inputs: Any) -> "LossMean":
        """The one that has been found, or the usual one until then."""
        return cls.candidates(inputs)[0] if name is None else cls[name]

    @property
    def counts_labels(self) -> bool:
        return self in (LossMean.LABELS, LossMean.SHIFTED_LABELS)

    def counts_tokens(self, inputs: Any) -> bool:
        labels = class_labels(inputs)
        return self.counts_labels and labels is not None and labels.shape[1:].numel() > 1

    def count(self, micro_batch: MicroBatch) -> float:
        """What the micro-batch's loss is divided by."""
        if not micro_batch.samples:
            return 0.0
        if self is LossMean.ITEMS and micro_batch.num_items is not None:
            copies = micro_batch.num_items  # nn.DataParallel has one for each GPU
            return float(copies.flatten()[0] if copies.dim() else copies)
        if self.counts_labels and class_labels(micro_batch.inputs) is not None:
            return float(self._labels_by_row(micro_batch.inputs).sum()) - micro_batch.filled_labels
        return 1.0 if self is LossMean.BATCH else float(micro_batch.samples)

    def divisor(self, micro_batch: MicroBatch) -> float:
        """As `count`, but for a step whose passes all get the same `num_items_in_batch`."""
        return 1.0 if self in (LossMean.ITEMS, LossMean.SUM) else self.count(micro_batch)

    def row_fractions(self, inputs: Any) -> Tensor:
        """The weight of each row's own loss in the batch's."""
        if self.counts_labels:
            counts = self._labels_by_row(inputs).cpu().double()
            return counts / counts.sum().clamp(min=1)
        rows = count_rows(inputs) or 1
        return torch.full([rows], 1 if self is LossMean.SUM else 1 / rows, dtype=torch.float64)

    def with_some_label(self, inputs: Any) -> Any:
        """For a micro-batch that weighs nothing: a mean over no labels is NaN, and stays so under a weight of zero."""
        if not self.counts_labels or class_labels(inputs) is None or self._labels_by_row(inputs).any():
            return inputs
        return {**inputs, "labels": inputs["labels"].clamp(min=0)}

    def _labels_by_row(self, inputs: Any) -> Tensor:
        labels = inputs["labels"][..., 1:] if self is LossMean.SHIFTED_LABELS else inputs["labels"]
        return labels.ne(IGNORED).reshape(len(labels), -1).sum(1)


def class_labels(inputs: Any) -> Tensor | None:
    labels = inputs.get("labels") if isinstance(inputs, Mapping) else None
    is_usable = isinstance(labels, Tensor) and labels.dtype in (torch.int32, torch.int64) and labels.dim()
    return labels if is_usable else None
