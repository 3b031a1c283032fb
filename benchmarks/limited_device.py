"""A device with little memory: a CUDA GPU's own allocator where there is one, and a stand-in for it on a CPU."""

import gc
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import psutil
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_MATRIX_PRODUCTS = (torch.ops.aten.mm.default, torch.ops.aten.bmm.default, torch.ops.aten.addmm.default)


@dataclass
class Usage:
    peak: int = 0
    shortages: int = 0


class _Allocator(TorchDispatchMode):
    """Books each storage when an operation first returns it, and fails the operation that overdraws `capacity`."""

    def __init__(self, capacity: float, usage: Usage) -> None:
        super().__init__()
        self.capacity, self.usage = capacity, usage
        self.booked: dict[int, int] = {}
        self.in_use = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        returned = _run(func, args, kwargs or {})
        operands = {storage.data_ptr() for storage in _storages((args, kwargs))}
        for storage in _storages(returned):
            address = storage.data_ptr()
            if address and address not in operands and address not in self.booked:
                self.booked[address] = storage.nbytes()
                self.in_use += storage.nbytes()
                weakref.finalize(storage, self._free, address)
        if self.in_use > self.capacity:
            self.usage.shortages += 1
            raise torch.OutOfMemoryError(f"CUDA out of memory. The simulated device has {self.capacity:.0f} bytes.")
        self.usage.peak = max(self.usage.peak, self.in_use)
        return returned

    def _free(self, address: int) -> None:
        self.in_use -= self.booked.pop(address, 0)


def _run(func: Any, args: Any, kwargs: Any) -> Any:
    """Most CPUs multiply bfloat16 matrices very slowly. The float32 copies that avoid it are not booked."""
    if func in _MATRIX_PRODUCTS and args[0].dtype == torch.bfloat16:
        return func(*(operand.float() for operand in args), **kwargs).bfloat16()
    if func is torch.ops.aten.mm.out and args[0].dtype == torch.bfloat16:
        return kwargs["out"].copy_(args[0].float() @ args[1].float())
    return func(*args, **kwargs)


def _storages(values: Any) -> list[torch.UntypedStorage]:
    tensors = [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]
    return [tensor.untyped_storage() for tensor in tensors if tensor.layout == torch.strided and not tensor.is_meta]


@contextmanager
def simulated_device(capacity: float | None = None) -> Iterator[Usage]:
    """Build the model inside it, so that its weights count. The host's free memory reads as the device's."""
    allocator, real = _Allocator(capacity or float("inf"), Usage()), psutil.virtual_memory()
    with ExitStack() as stack:
        if capacity:
            report = mock.patch(
                "psutil.virtual_memory", lambda: real._replace(available=int(capacity) - allocator.in_use)
            )
            stack.enter_context(report)
        stack.enter_context(allocator)
        yield allocator.usage


@contextmanager
def cuda_device(capacity: float | None = None) -> Iterator[Usage]:
    """Ballast takes up all but `capacity`, so that the device is really full."""
    gc.collect()
    torch.cuda.empty_cache()
    ballast = torch.empty(
        max(torch.cuda.mem_get_info()[0] - int(capacity), 0) if capacity else 0, dtype=torch.uint8, device="cuda"
    )
    torch.cuda.reset_peak_memory_stats()
    usage, before, shortages = Usage(), torch.cuda.memory_reserved(), torch.cuda.memory_stats()["num_ooms"]
    try:
        yield usage
    finally:
        usage.peak = torch.cuda.max_memory_reserved() - before
        usage.shortages = torch.cuda.memory_stats()["num_ooms"] - shortages
        del ballast
