"""Raw samples as bytes, for the way to another process."""

import io
import pickle
from typing import Any

import torch
from torch import Tensor


class _Packer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # A view would take along all of the tensor that it was cut from.
        if type(value) is Tensor and value.layout == torch.strided and value.untyped_storage().nbytes() > value.nbytes:
            return value.clone().__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        return NotImplemented


def pack(samples: list[Any]) -> bytes:
    """A loader's worker would otherwise send each tensor through shared memory, at one open file apiece."""
    buffer = io.BytesIO()
    _Packer(buffer, pickle.HIGHEST_PROTOCOL).dump(samples)
    return buffer.getvalue()


def unpack(packed: bytes) -> list[Any]:
    return pickle.loads(packed)
