"""Batches with a row for each sample, or with two blocks of rows as in DPO. Their rows have one size, or are padded."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..cut import Counts
from ..padding import IGNORED, Facts, Padding, multiple_fact, side_fact, value_fact
from .base import Fields, Layout, Rows, concatenated, empty_like, is_plain_tensor, is_setting, lists_samples

_MASK = "attention_mask"
_DECODER_FIELDS = ("decoder_attention_mask", "labels", "decoder_input_ids")


class PaddedLayout(Layout):
    """
    Each field is on a padded axis, has an entry for each sample, or is a load: an image, say, whose place among the
    texts only the model knows. A batch with a load is joined whole.
    """

    def __init__(self, inputs: Fields, samples: int, axes: dict[str, list[str]], rows_per_sample: int) -> None:
        super().__init__(inputs, samples)
        self.rows_per_sample = rows_per_sample
        self.widths = tuple(inputs[axis].shape[1] for axis in axes)
        self._axes = axes
        self._axis_of = {name: index for index, names in enumerate(axes.values()) for name in names}
        ids = inputs.get("input_ids")
        is_unpadded_text = isinstance(ids, Tensor) and "input_ids" not in self._axis_of
        self.tokens = ids.numel() if is_unpadded_text else 0  # type: ignore[union-attr]
        self.loads: list[str] = []
        parts, shapes = [], []
        for name, value in inputs.items():
            if not isinstance(value, Tensor) or not value.dim():
                parts.append(f"{name}:{type(value).__name__}")
                continue
            axis = self._axis_of.get(name)
            parts.append(f"{name}:{str(value.dtype)[6:]}[{value.dim()}]" + ("" if axis is None else f"@{axis}"))
            shapes.append((value.device, value.shape[1 if axis is None else 2 :]))
            if axis is not None:
                continue
            is_small = len(value) in (samples, samples * rows_per_sample) and (value.dim() == 1 or "label" in name)
            is_text = is_unpadded_text and value.shape[:2] == ids.shape[:2]  # type: ignore[union-attr]
            if (axes or is_unpadded_text) and not (is_small or is_text):
                self.loads.append(name)
            if not axes or not is_small:
                self.elements += value.numel()
        self.kind = " ".join(sorted(parts)) + (" in pairs" if rows_per_sample == 2 else "")
        self.shapes = tuple(inputs), tuple(self.loads), tuple(shapes), tuple(self.settings.values())

    @classmethod
    def read(cls, inputs: Fields, samples: int, is_encoder_decoder: bool) -> "PaddedLayout | None":
        tensors = {name: value for name, value in inputs.items() if is_plain_tensor(value) and value.dim()}
        others = (value for name, value in inputs.items() if name not in tensors)
        if not tensors or not all(is_setting(value) or lists_samples(value, samples) for value in others):
            return None
        axes = _padded_axes(tensors, is_encoder_decoder)
        rows = {len(tensors[axis]) for axis in axes} or {len(tensors.get("input_ids", range(samples)))}
        if rows not in ({samples}, {2 * samples}):
            return None
        layout = cls(inputs, samples, axes, rows.pop() // samples)
        counts = (samples, samples * layout.rows_per_sample)
        has_rows = all(len(value) in counts for name, value in tensors.items() if name not in layout.loads)
        # One row for the whole batch, such as common `position_ids`, cannot stand for the rows of another.
        has_common_row = samples > 1 and any(
            tensors[name].shape[:2] == (1, *layout.widths[:1]) for name in layout.loads
        )
        return layout if has_rows and not has_common_row and not (layout.loads and layout.rows_per_sample > 1) else None

    def padding_facts(self, padding: Padding) -> Facts:
        facts: dict[str, float | str] = {}
        for (axis, names), width in zip(self._axes.items(), self.widths, strict=True):
            facts[multiple_fact(axis)] = width
            if width < 2 or (side_fact(axis) in padding.facts and not any(map(padding.is_guess, names))):
                continue
            is_padding = self.arrays[axis] == (0 if axis.endswith(_MASK) else IGNORED)
            is_left = axis.endswith(_MASK) and bool(is_padding[:, 0].any() and not is_padding[:, -1].any())
            edge, inner = (0, 1) if is_left else (-1, -2)
            if is_padding[:, edge].any():
                facts[side_fact(axis)] = "left" if is_left else "right"
            # In a shifted field, such as a decoder's input, the first padded place still holds a token.
            rows = is_padding[:, edge] & is_padding[:, inner]
            for name in names:
                values = np.unique(self.arrays[name][rows, edge])
                if len(values) == 1 and np.isfinite(values[0]):
                    facts[value_fact(name)] = values[0].item()
        return facts

    def is_divisible(self, padding: Padding) -> bool:
        return not self.loads

    def lengths(self, padding: Padding) -> tuple[Counts, Counts]:
        widths = np.empty((self.samples, len(self._axes)), dtype=np.int64)
        for index, (axis, names) in enumerate(self._axes.items()):
            # Only a place at which every field holds its padding value is dropped, so nothing is lost.
            is_used = np.logical_or.reduce([_differs(self.arrays[name], padding.value(name)) for name in names])
            from_edge = is_used if padding.is_left(axis) else is_used[:, ::-1]
            lengths = (is_used.shape[1] - from_edge.argmax(1)).reshape(-1, self.samples).max(0)
            widths[:, index] = -(-lengths // padding.multiple(axis)) * padding.multiple(axis)
        return widths, np.full(self.samples, self.tokens // self.samples)

    @property
    def _label_rows(self) -> NDArray[Any] | None:
        labels = self.arrays.get("labels")
        return labels if labels is not None and labels.ndim == 2 and len(labels) == self.samples else None

    @property
    def label_counts(self) -> Counts:
        labels = self._label_rows
        return np.ones(self.samples, dtype=np.int64) if labels is None else (labels != IGNORED).sum(1)

    @property
    def has_first_label(self) -> bool:
        if (labels := self._label_rows) is None:
            return False
        mask = self.arrays.get(_MASK)
        first = (mask != 0).argmax(1) if mask is not None and mask.shape == labels.shape else 0
        return bool((labels[np.arange(self.samples), first] != IGNORED).any())

    def multiples(self, padding: Padding) -> list[int]:
        return [padding.multiple(axis) for axis in self._axes]

    def guessed_fields(self, padding: Padding) -> list[str]:
        return [name for name in self._axis_of if padding.is_guess(name)]

    def join(self, parts: Sequence[Rows], widths: Sequence[int], padding: Padding) -> Fields:
        joined: dict[str, Any] = {}
        for name, value in self.inputs.items():
            if name in self.settings:
                continue
            if name in self.loads:
                joined[name] = concatenated([part.layout.inputs[name] for part in parts])
                continue
            slices = [
                layout.inputs[name][block * layout.samples + start : block * layout.samples + stop]
                for block in range(len(value) // self.samples)
                for layout, start, stop in parts
            ]
            if isinstance(value, list):
                joined[name] = [item for items in slices for item in items]
            elif (axis := self._axis_of.get(name)) is None:
                joined[name] = concatenated(slices)
            else:
                is_left = padding.is_left(list(self._axes)[axis])
                joined[name] = _padded(slices, widths[axis], padding.value(name), is_left)
        return self._with(joined)

    def filled_labels(self, parts: Sequence[Rows], widths: Sequence[int], padding: Padding) -> int:
        axis = self._axis_of.get("labels")
        if axis is None or padding.value("labels") == IGNORED:
            return 0
        labels = self.inputs["labels"]
        per_place = len(labels) // self.samples * labels.shape[2:].numel()
        return per_place * sum((stop - start) * (widths[axis] - own.widths[axis]) for own, start, stop in parts)


def _padded_axes(tensors: dict[str, Tensor], is_encoder_decoder: bool) -> dict[str, list[str]]:
    """The fields of each axis, by the one that shows its padding: a mask, or labels that have a length of their own."""
    rest = {name: value for name, value in tensors.items() if value.dim() >= 2}
    axes: dict[str, list[str]] = {}

    def add_axis(leader: str, candidates: Sequence[str]) -> None:
        names = [name for name in candidates if rest[name].shape[:2] == rest[leader].shape]
        if rest[leader].dim() == 2 and (len(names) > 1 or leader == "labels"):
            axes[leader] = names
            for name in names:
                del rest[name]

    decoder_fields = [name for name in _DECODER_FIELDS if name in rest]
    has_decoder = is_encoder_decoder or "decoder_input_ids" in rest
    if has_decoder and decoder_fields and _is_sequence_of_ids(rest[decoder_fields[0]]):
        add_axis(decoder_fields[0], decoder_fields)
    for mask in sorted((name for name in rest if name.endswith(_MASK)), key=len, reverse=True):
        prefix = mask.removesuffix(_MASK)
        if mask in rest:
            add_axis(mask, [name for name in rest if name.startswith(prefix)])
    if axes and "labels" in rest and _is_sequence_of_ids(rest["labels"]) and bool((rest["labels"] == IGNORED).any()):
        add_axis("labels", ["labels"])
    return dict(sorted(axes.items()))


def _is_sequence_of_ids(field: Tensor) -> bool:
    return field.dim() == 2 and not field.is_floating_point()


def _differs(array: NDArray[Any], value: float) -> NDArray[np.bool_]:
    differs = array != value
    return differs if array.ndim == 2 else differs.reshape(*array.shape[:2], -1).any(2)


def _padded(slices: Sequence[Tensor], width: int, value: float, is_left: bool) -> Tensor:
    if all(rows.shape[1] == width for rows in slices):
        return concatenated(slices)
    joined = empty_like(slices[0], (sum(map(len, slices)), width, *slices[0].shape[2:])).fill_(value)
    first = 0
    for rows in slices:
        kept = min(width, rows.shape[1])
        places = slice(-kept, None) if is_left else slice(kept)
        joined[first : first + len(rows), places] = rows[:, places]
        first += len(rows)
    return joined
