"""`accelerator.gather` for micro-batches whose sizes differ between the processes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import recursively_apply
from torch import Tensor

from ..utils.patching import patched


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

    def gather_any(tensor: Any) -> Any:
        return recursively_apply(gather_rows, tensor, error_on_other_type=True)

    with patched(accelerator, gather=gather_any):
        yield
