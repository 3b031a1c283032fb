"""The few collectives that a run needs. With one process, each returns its input."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .tensors import widest_float

T = TypeVar("T")


@dataclass(frozen=True)
class Processes:
    rank: int
    count: int
    device: torch.device

    def sum_(self, tensor: Tensor) -> Tensor:
        if self.count > 1:
            dist.all_reduce(tensor)
        return tensor

    def sum(self, values: Sequence[float]) -> list[float]:
        if self.count == 1:
            return list(values)
        return self.sum_(torch.tensor(values, dtype=widest_float(self.device), device=self.device)).tolist()

    def any(self, condition: bool) -> bool:
        return self.sum([float(condition)])[0] > 0

    def gather(self, value: T) -> list[T]:
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value)
        return values

    def from_main(self, value: T) -> T:
        box = [value]
        if self.count > 1:
            dist.broadcast_object_list(box, src=0)
        return box[0]
