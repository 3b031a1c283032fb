"""The few collectives that a run needs, also between processes whose micro-batches differ in size."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import torch
import torch.distributed as dist
from accelerate import Accelerator
from accelerate.utils import recursively_apply
from torch import Tensor

from .patching import patched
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


@contextmanager
def uneven_gathering(accelerator: Accelerator) -> Iterator[None]:
    """Losses such as DPO's gather a metric per sample, and the plain collective needs as many on each process."""
    gather = accelerator.gather

    def gather_rows(tensor: Tensor) -> Tensor:
        if tensor.dim() == 0:
            return gather(tensor)
        lengths = gather(torch.tensor([len(tensor)], device=tensor.device)).tolist()
        padded = torch.cat([tensor, tensor.new_zeros(max(lengths) - len(tensor), *tensor.shape[1:])])
        parts = gather(padded).unflatten(0, (len(lengths), len(padded)))
        return torch.cat([part[:length] for part, length in zip(parts, lengths, strict=True)])

    with patched(accelerator, gather=lambda tensor: recursively_apply(gather_rows, tensor, error_on_other_type=True)):
        yield
