"""Raw samples as bytes, for the way to another process."""

import io
import pickle
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor


class _Packer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is not Tensor or value.layout != torch.strided:
            return NotImplemented
        with suppress(TypeError, RuntimeError):  # NumPy pickles far faster, but lacks some of torch's types
            return torch.from_numpy, (value.numpy(),)
        # A view would take along all of the tensor that it was cut from.
        return value.clone().__reduce_ex__(pickle.HIGHEST_PROTOCOL)


def pack(samples: list[Any]) -> bytes:
    """A loader's worker would otherwise send each tensor through shared memory, at one open file apiece."""
    buffer = io.BytesIO()
    _Packer(buffer, pickle.HIGHEST_PROTOCOL).dump(samples)
    return buffer.getvalue()


def unpack(packed: bytes) -> list[Any]:
    return pickle.loads(packed)
