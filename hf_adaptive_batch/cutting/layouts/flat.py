"""Padding-free batches: all texts lie in one row, and `position_ids` starts again at each."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ..cut import Counts
from ..padding import IGNORED, Facts, Padding, multiple_fact
from .base import Fields, Layout, Rows, concatenated, is_plain_tensor, is_setting

_POSITIONS = "position_ids"
# These follow from the texts' lengths, and are made anew for a joined row.
_BOUNDS = ("cu_seq_lens_q", "cu_seq_lens_k")
_LONGEST = ("max_length_q", "max_length_k")
_TEXT_NUMBERS = "seq_idx"
DERIVED_FIELDS = (*_BOUNDS, *_LONGEST, _TEXT_NUMBERS)


class FlatLayout(Layout):
    is_flat = True

    def __init__(self, inputs: Fields, samples: int) -> None:
        super().__init__(inputs, samples)
        positions = inputs[_POSITIONS].numpy(force=True)[0]
        self.tokens = len(positions)
        self.bounds = np.append(np.flatnonzero(positions == positions[0]), self.tokens)
        # Under whatever name, as Unsloth's `packed_seq_lengths`.
        self._length_fields = [name for name, value in inputs.items() if _is_vector(value) and name not in _BOUNDS]
        self._derived_fields = (*DERIVED_FIELDS, *self._length_fields)
        self.kind = "flat " + " ".join(sorted(inputs))
        fields = tuple((name, inputs[name].dtype, inputs[name].device, inputs[name].shape[2:]) for name in self.arrays)
        self.shapes = fields, tuple(self.settings.items()), int(positions[0])

    @classmethod
    def read(cls, inputs: Fields, samples: int) -> "FlatLayout | None":
        positions = inputs.get(_POSITIONS)
        if positions is None or not is_plain_tensor(positions) or positions.dim() != 2 or len(positions) != 1:
            return None
        if samples == 1 and inputs.get("attention_mask") is not None:
            return None  # one padded row
        for value in inputs.values():
            is_on_row = is_plain_tensor(value) and value.shape[:2] == positions.shape
            if not (is_on_row or is_setting(value) or _is_vector(value)):
                return None
        layout = cls(inputs, samples)
        made = layout._derived(np.diff(layout.bounds))
        is_as_collated = all(torch.equal(torch.as_tensor(made[name]), torch.as_tensor(inputs[name])) for name in made)
        return layout if is_as_collated else None

    @cached_property
    def arrays(self) -> dict[str, NDArray[Any]]:
        return {name: array for name, array in super().arrays.items() if name not in self._derived_fields}

    @cached_property
    def settings(self) -> dict[str, Any]:
        return {name: value for name, value in super().settings.items() if name not in self._derived_fields}

    def padding_facts(self, padding: Padding) -> Facts:
        return {multiple_fact(_POSITIONS): self.tokens}

    def is_divisible(self, padding: Padding) -> bool:
        """Not where a sample is packed from several texts, or the row has been padded to a multiple."""
        lengths = np.diff(self.bounds)
        return len(lengths) == self.samples and not (lengths % padding.multiple(_POSITIONS)).any()

    def lengths(self, padding: Padding) -> tuple[Counts, Counts]:
        return np.empty((self.samples, 0), dtype=np.int64), np.diff(self.bounds)

    @property
    def longest(self) -> tuple[int, ...]:
        return (int(np.diff(self.bounds).max()),)

    @property
    def label_counts(self) -> Counts:
        labels = self.arrays.get("labels")
        if labels is None or labels.ndim != 2:
            return np.ones(self.samples, dtype=np.int64)
        starts = self.bounds[:-1] if len(self.bounds) - 1 == self.samples else [0]
        return np.add.reduceat(labels[0] != IGNORED, starts, dtype=np.int64)

    @property
    def has_first_label(self) -> bool:
        labels = self.arrays.get("labels")
        return labels is not None and bool((labels[0, self.bounds[:-1]] != IGNORED).any())

    def join(self, parts: Sequence[Rows], widths: Sequence[int], padding: Padding) -> Fields:
        spans = [(part.layout.inputs, _bounds_of(part)) for part in parts]
        joined = {
            name: concatenated([inputs[name][:, bounds[0] : bounds[-1]] for inputs, bounds in spans], dim=1)
            for name in self.arrays
        }
        return self._with(joined | self._derived(np.concatenate([np.diff(bounds) for _, bounds in spans])))

    def _derived(self, lengths: Counts) -> dict[str, Any]:
        made: dict[str, Any] = {}
        for name in self._derived_fields:
            if (own := self.inputs.get(name)) is None:
                continue
            value: Any = int(lengths.max())
            if name in _BOUNDS:
                value = np.append(0, lengths.cumsum())
                if len(own) > len(self.bounds):  # TRL adds empty texts, so that a compiled model sees few shapes
                    value = np.pad(value, (0, -len(value) % len(own)), mode="edge")
            elif name == _TEXT_NUMBERS:
                value = np.repeat(np.arange(len(lengths)), lengths)[None]
            elif name in self._length_fields:
                value = lengths
            made[name] = own.new_tensor(value) if isinstance(own, torch.Tensor) else value
        return made


def _is_vector(value: Any) -> bool:
    return is_plain_tensor(value) and value.dim() == 1


def _bounds_of(part: Rows) -> Counts:
    layout, start, stop = part
    assert isinstance(layout, FlatLayout)
    return layout.bounds if stop - start == layout.samples else layout.bounds[start : stop + 1]
