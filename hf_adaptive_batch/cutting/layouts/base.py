"""What every layout can do: measure a collated batch, take it apart, and join rows of several."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, MutableMapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..cut import Counts
from ..padding import Facts, Padding

Fields = MutableMapping[str, Any]
_PLAIN_VALUES = (type(None), bool, int, float, str)


class Rows(NamedTuple):
    """Some samples of one batch."""

    layout: "Layout"
    start: int
    stop: int


class Layout(ABC):
    """
    One of the user's batches, read in one way.

    Attributes:
        kind: names the fields and their parts. Evidence and memory limits hold for a kind.
        shapes: what else must be equal in batches that are joined, such as an image's size and the settings.
        widths: of each padded axis.
        tokens: those outside of the padded axes.
        elements: of the fields that are not text.
    """

    kind: str
    shapes: Hashable
    widths: tuple[int, ...] = ()
    tokens = 0
    elements = 0
    rows_per_sample = 1
    is_flat = False

    def __init__(self, inputs: Fields, samples: int) -> None:
        self.inputs = inputs
        self.samples = samples

    @cached_property
    def arrays(self) -> dict[str, NDArray[Any]]:
        """The fields that hold the samples."""
        return {name: _as_array(value) for name, value in self.inputs.items() if not is_setting(value)}

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The fields that have one value for the whole batch."""
        found = {name: value for name, value in self.inputs.items() if is_setting(value)}
        return {name: value.item() if isinstance(value, Tensor) else value for name, value in found.items()}

    @abstractmethod
    def padding_facts(self, padding: Padding) -> Facts:
        """What the batch shows of the collator's padding."""

    @abstractmethod
    def is_divisible(self, padding: Padding) -> bool:
        """Whether it is certain which parts of the fields belong to which sample."""

    @abstractmethod
    def lengths(self, padding: Padding) -> tuple[Counts, Counts]:
        """The widths that each sample needs, as (samples, axes), and its other tokens, as (samples,)."""

    @property
    @abstractmethod
    def label_counts(self) -> Counts:
        """Each sample's labels that are not -100. Ones, where the labels are no sequence."""

    @property
    @abstractmethod
    def has_first_label(self) -> bool:
        """Whether some text has a label at its first token."""

    @property
    def longest(self) -> tuple[int, ...]:
        """On each axis along which samples differ in length."""
        return self.widths

    def multiples(self, padding: Padding) -> list[int]:
        """What the collator pads each axis to a multiple of."""
        return []

    def guessed_fields(self, padding: Padding) -> list[str]:
        """Those that are padded with a value that the collator has not shown."""
        return []

    @abstractmethod
    def join(self, parts: Sequence[Rows], widths: Sequence[int], padding: Padding) -> Fields:
        """One batch of `parts`, which are laid out as this batch is."""

    def filled_labels(self, parts: Sequence[Rows], widths: Sequence[int], padding: Padding) -> int:
        """How many more labels than `parts` their joined batch seems to have, where its padding is not -100."""
        return 0

    def _with(self, fields: dict[str, Any]) -> Fields:
        """In the collator's own container, with this batch's settings."""
        joined = copy(self.inputs)
        joined.update(fields)
        return joined


def is_setting(value: Any) -> bool:
    return isinstance(value, _PLAIN_VALUES) or (type(value) is Tensor and value.dim() == 0)


def is_plain_tensor(value: Any) -> bool:
    is_dense = type(value) is Tensor and value.layout == torch.strided and not value.is_nested
    return is_dense and not value.requires_grad and not value.is_complex() and value.numel() > 0


def lists_samples(value: Any, samples: int) -> bool:
    return type(value) is list and len(value) == samples and all(isinstance(item, _PLAIN_VALUES) for item in value)


def concatenated(tensors: Sequence[Tensor], dim: int = 0) -> Tensor:
    if not tensors[0].is_pinned():
        return torch.cat(list(tensors), dim)
    shape = list(tensors[0].shape)
    shape[dim] = sum(tensor.shape[dim] for tensor in tensors)
    return torch.cat(list(tensors), dim, out=empty_like(tensors[0], shape))


def empty_like(source: Tensor, shape: Sequence[int]) -> Tensor:
    """In pinned memory if the loader has put `source` there."""
    return torch.empty(tuple(shape), dtype=source.dtype, device=source.device, pin_memory=source.is_pinned())


def _as_array(value: Tensor | list[Any]) -> NDArray[Any]:
    if isinstance(value, list):
        return np.array(list(map(repr, value)))
    numpy_lacks_type = value.is_floating_point() and value.dtype not in (torch.float32, torch.float64)
    return (value.float() if numpy_lacks_type else value).numpy(force=True)
