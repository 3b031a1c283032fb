"""Free memory, and how to tell that it ran out."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch
from accelerate.utils.memory import should_reduce_batch_size


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, (torch.OutOfMemoryError, MemoryError)) or should_reduce_batch_size(error)


@contextmanager
def unless_it_fails() -> Iterator[None]:
    """For a pass that only asks a question. A shortage of memory still goes to whoever can redo the step."""
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            raise


def free_bytes(device: torch.device) -> int:
    """What this process could still allocate on `device`; 0 where the device does not tell."""
    if device.type in ("cpu", "mps"):
        return min(psutil.virtual_memory().available, _container_headroom())
    backend = torch.get_device_module(device)
    if not hasattr(backend, "mem_get_info"):
        return 0
    cached = backend.memory_reserved(device) - backend.memory_allocated(device)
    return backend.mem_get_info(device)[0] + cached


def _container_headroom() -> int:
    with suppress(OSError, ValueError):
        return int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss
    return 2**63


def working_bytes(device: torch.device) -> int:
    """Room for per-sample gradients: what a CPU keeps in cache, or enough to keep an accelerator busy."""
    return 2**24 if device.type == "cpu" else 2**28
