"""The ways in which a collated batch can be taken apart and joined. Each has a file."""

from collections.abc import MutableMapping
from typing import Any

from .base import Layout
from .flat import DERIVED_FIELDS, FlatLayout
from .padded import PaddedLayout


def layout_of(inputs: Any, samples: int, is_encoder_decoder: bool = False) -> Layout | None:
    """None for a batch that no layout knows, which then runs as it is."""
    if not samples or not isinstance(inputs, MutableMapping) or not all(isinstance(name, str) for name in inputs):
        return None
    flat = FlatLayout.read(inputs, samples)
    # The bounds of texts that are packed into several rows count through all of them. Those rows are full anyway.
    if flat is not None or any(inputs.get(name) is not None for name in DERIVED_FIELDS):
        return flat
    return PaddedLayout.read(inputs, samples, is_encoder_decoder)
