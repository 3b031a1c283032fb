"""The few collectives that a run needs, also between processes whose micro-batches differ in size."""

import io
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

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
        return self.broadcast(value, 0)

    def broadcast(self, value: T, source: int) -> T:
        """Its tensors arrive on the host, since a process must not touch the device of another."""
        if self.count == 1:
            return value
        box = [_dumps(value) if self.rank == source else b""]
        dist.broadcast_object_list(box, src=source)
        return pickle.loads(box[0])


class _HostPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_elsewhere = isinstance(value, Tensor) and value.device.type != "cpu"
        return value.cpu().__reduce_ex__(pickle.HIGHEST_PROTOCOL) if is_elsewhere else NotImplemented


def _dumps(value: Any) -> bytes:
    buffer = io.BytesIO()
    _HostPickler(buffer, pickle.HIGHEST_PROTOCOL).dump(value)
    return buffer.getvalue()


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
