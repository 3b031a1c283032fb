"""The rows of a collated batch."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .internals.torch import tree_leaves, tree_map_only

_SETTINGS = (type(None), str, bytes, Number, np.generic, torch.dtype, torch.device, Tensor, np.ndarray)


def as_plain(inputs: Any) -> Any:
    """Turn `BatchEncoding` and its kin into dictionaries, which torch knows how to walk."""
    if isinstance(inputs, Mapping):
        return {key: as_plain(value) for key, value in inputs.items()}
    return inputs


def count_rows(inputs: Any, allow_broadcast: bool = False) -> int | None:
    """
    The first dimension that all of the batch's arrays share; None if the batch cannot be cut into rows.

    With `allow_broadcast`, an array of one row, such as common `position_ids`, stands for every row.
    """
    fields = list(_fields(inputs))
    lengths = {len(field) for field in fields if _is_array(field)}
    lengths = lengths or {len(leaf) for leaf in tree_leaves(fields) if _is_array(leaf)}
    if allow_broadcast and len(lengths) > 1:
        lengths.discard(1)
    if len(lengths) != 1:
        return None
    count = lengths.pop()
    leaves = tree_leaves([field for field in fields if not _lists_rows(field, count)])
    fits = (count, 1) if allow_broadcast else (count,)
    # An object of another kind may hold samples where they cannot be seen.
    is_known = all(len(leaf) in fits if _is_array(leaf) else isinstance(leaf, _SETTINGS) for leaf in leaves)
    return count if is_known else None


def has_only_tensor_rows(inputs: Any, count: int) -> bool:
    """Whether all that differs between the rows is in tensors."""
    return not any(
        _lists_rows(field, count) or any(isinstance(leaf, np.ndarray) and leaf.ndim for leaf in tree_leaves(field))
        for field in _fields(inputs)
    )


def take_rows(inputs: Any, rows: Sequence[int]) -> Any:
    """A batch of the given rows."""
    count, rows = count_rows(inputs, allow_broadcast=True), list(rows)

    def cut(array: Any) -> Any:
        return array[rows] if array.ndim and len(array) == count else array

    def take(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: take(item) for key, item in value.items()}
        if _lists_rows(value, count):
            return (list if isinstance(value, list) else tuple)(value[row] for row in rows)
        return tree_map_only((Tensor, np.ndarray), cut, value)

    return take(inputs)


def without_padding(inputs: Any) -> Any:
    """Drop the positions that `attention_mask` leaves out in every row."""
    mask = inputs.get("attention_mask") if isinstance(inputs, Mapping) else None
    if not isinstance(mask, Tensor) or mask.dim() != 2:
        return inputs
    used = mask.any(0)
    return tree_map_only(Tensor, lambda field: field[:, used] if field.shape[:2] == mask.shape else field, dict(inputs))


def tensors_by_path(inputs: Any) -> dict[tuple[Any, ...], Tensor]:
    if isinstance(inputs, Tensor):
        return {(): inputs}
    if not isinstance(inputs, (Mapping, list, tuple)):
        return {}
    fields = inputs.items() if isinstance(inputs, Mapping) else enumerate(inputs)
    return {(key, *path): tensor for key, field in fields for path, tensor in tensors_by_path(field).items()}


def comes_from(inputs: Any, source: Mapping[tuple[Any, ...], Tensor]) -> bool:
    """Whether each of the batch's tensors is the one in `source`, but for its device and precision."""
    return all(path in source and _equal(tensor, source[path]) for path, tensor in tensors_by_path(inputs).items())


def _equal(first: Tensor, second: Tensor) -> bool:
    first, second = first.to_dense(), second.to(first).to_dense()
    return first.shape == second.shape and bool((first.eq(second) | first.isnan()).all())


def _fields(inputs: Any) -> Iterator[Any]:
    if isinstance(inputs, Mapping):
        for value in inputs.values():
            yield from _fields(value)
    else:
        yield inputs


def _is_array(value: Any) -> bool:
    return isinstance(value, (Tensor, np.ndarray)) and value.ndim > 0


def _lists_rows(value: Any, count: int | None) -> bool:
    """Whether it has an entry for each row. A list of whole batches, such as views, may only be as long by chance."""
    if not isinstance(value, (list, tuple)) or len(value) != count:
        return False
    return not all(isinstance(leaf, Tensor) and leaf.shape[:1] == (count,) for leaf in tree_leaves(value) or [None])
