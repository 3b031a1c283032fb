"""Free memory, the peak of a pass, and how to tell that memory ran out."""

import re
import weakref
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import torch
from accelerate.utils.memory import should_reduce_batch_size
from torch import Tensor

from .internals.torch import TorchDispatchMode, tree_leaves

# Only torch's own allocator raises `OutOfMemoryError`. Drivers, Triton, MPS and the math libraries each have a wording.
_SHORTAGE = re.compile(r"out[ _]of[ _](device_)?memory|_ALLOC(ATION)?_FAILED|ErrorMemoryAllocation", re.IGNORECASE)


def is_out_of_memory(error: Exception) -> bool:
    is_worded_so = isinstance(error, RuntimeError) and _SHORTAGE.search(str(error)) is not None
    return is_worded_so or isinstance(error, (torch.OutOfMemoryError, MemoryError)) or should_reduce_batch_size(error)


def free_bytes(device: torch.device) -> int | None:
    """What this process could still allocate on `device`; None where the device does not tell."""
    if device.type in ("cpu", "mps"):
        free = psutil.virtual_memory().available
        with suppress(OSError, ValueError):  # a container may allow less
            free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss)
        return free
    backend = torch.get_device_module(device)
    if not hasattr(backend, "mem_get_info"):
        return None
    cached = backend.memory_reserved(device) - backend.memory_allocated(device)
    return backend.mem_get_info(device)[0] + cached


def working_bytes(device: torch.device) -> int:
    """Room for per-sample gradients: what a CPU keeps in cache, or enough to keep an accelerator busy."""
    return 2**24 if device.type == "cpu" else 2**28


def has_room(needed: Counter[torch.device]) -> bool:
    return all((free := free_bytes(device)) is None or free >= size for device, size in needed.items())


class PeakMemory(TorchDispatchMode):
    """
    The most bytes that tensors made within it hold at once, on each device. Unlike an allocator's statistics, it gives
    the same figure every time and on any kind of device, and resets nothing that the user may be reading.
    """

    def __init__(self) -> None:
        super().__init__()
        self.peak: Counter[torch.device] = Counter()
        self.held: Counter[torch.device] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        outputs = func(*args, **(kwargs or {}))
        operands = _storages([args, kwargs])
        for key, storage in _storages(outputs).items():
            if key not in operands:
                device, size = storage.device, storage.nbytes()
                self.held[device] += size
                self.peak[device] = max(self.peak[device], self.held[device])
                weakref.finalize(storage, self.held.subtract, {device: size})
        return outputs


def _storages(values: Any) -> dict[int, torch.UntypedStorage]:
    dense = (leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor) and leaf.layout == torch.strided)
    return {id(storage): storage for storage in (tensor.untyped_storage() for tensor in dense)}
