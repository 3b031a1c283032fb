"""Counts of what passes take in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass
class Work:
    passes: int = 0
    tokens: int = 0  # padding included

    def add(self, inputs: Any) -> None:
        ids = inputs.get("input_ids") if isinstance(inputs, Mapping) else None
        self.passes += 1
        self.tokens += ids.numel() if hasattr(ids, "numel") else 0  # type: ignore[union-attr]

    def __add__(self, other: "Work") -> "Work":
        return Work(self.passes + other.passes, self.tokens + other.tokens)
