"""Reductions that keep their precision and stay on the device."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

# A float32 sum of more terms than this starts to lose digits.
_LONGEST_FLOAT32_SUM = 16384


def at_least_float32(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def on_device(count: Tensor | None, device: torch.device) -> Tensor | None:
    """Without a wait, and in a type that the device has."""
    if count is None or count.device.type == device.type:
        return count
    dtype = widest_float(device) if count.dtype == torch.float64 else count.dtype
    return torch.full(count.shape, count.flatten()[0].item(), dtype=dtype, device=device)


def on_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Flat, and in float64. It waits once for each device, however many they are."""
    found = dict(enumerate(tensors))
    for device in {tensor.device for tensor in tensors}:
        places = [place for place, tensor in found.items() if tensors[place].device == device]
        flat = torch.cat([tensors[place].detach().flatten().to(widest_float(device)) for place in places])
        parts = flat.cpu().double().split([tensors[place].numel() for place in places])
        found.update(zip(places, parts, strict=True))
    return list(found.values())


def row_squared_norms(rows: Tensor) -> Tensor:
    """‖rows[i]‖² for each i."""
    short_enough = rows.dim() < 3 or rows[0].numel() <= _LONGEST_FLOAT32_SUM
    blocks = rows.reshape(len(rows), 1, -1) if short_enough else rows.flatten(2)
    norms = torch.linalg.vector_norm(blocks, dim=2, dtype=at_least_float32(rows.dtype))
    return norms.to(widest_float(rows.device)).square().sum(1)


def row_dots(rows: Tensor, other: Tensor) -> Tensor:
    """⟨rows[i], other[i]⟩ for each i. `other` may lack the first dimension."""
    dtype = at_least_float32(torch.promote_types(rows.dtype, other.dtype))
    if other.dim() < rows.dim():
        dots = rows.reshape(len(rows), -1).to(dtype) @ other.reshape(-1).to(dtype)
    else:
        dots = (rows.to(dtype) * other).reshape(len(rows), -1).sum(1)
    return dots.to(widest_float(rows.device))


def squared_norm(tensor: Tensor) -> Tensor:
    values = tensor.coalesce().values() if tensor.is_sparse else tensor
    return row_squared_norms(values.unsqueeze(0))[0]


def total(terms: Iterable[Tensor], device: torch.device, shape: tuple[int, ...] = ()) -> Tensor:
    """The sum of terms that may lie on several devices."""
    zero = torch.zeros(shape, dtype=widest_float(device), device=device)
    return torch.stack([zero, *(term.to(zero) for term in terms)]).sum(0)
