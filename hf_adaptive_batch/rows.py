"""The rows of a collated batch."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only


def as_plain(inputs: Any) -> Any:
    """Turn `BatchEncoding` and its kin into dictionaries, which torch knows how to walk."""
    if isinstance(inputs, Mapping):
        return {key: as_plain(value) for key, value in inputs.items()}
    return inputs


def count_rows(inputs: Any) -> int | None:
    """The first dimension that all of the batch's tensors share, if they do."""
    lengths = {len(leaf) for leaf in tree_leaves(as_plain(inputs)) if isinstance(leaf, Tensor) and leaf.dim()}
    return lengths.pop() if len(lengths) == 1 else None


def take_rows(inputs: Any, rows: Sequence[int]) -> Any:
    """A batch of the given rows. Lists with an entry per row are cut along with the tensors."""
    count, rows = count_rows(inputs), list(rows)

    def take(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: take(item) for key, item in value.items()}
        if isinstance(value, list) and len(value) == count and not any(isinstance(item, Tensor) for item in value):
            return [value[row] for row in rows]
        return tree_map_only(Tensor, lambda tensor: tensor[rows] if tensor.dim() else tensor, value)

    return take(inputs)
