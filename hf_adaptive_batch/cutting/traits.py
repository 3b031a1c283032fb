"""
What a batch shows of itself, in short phrases such as "task=2". Evidence covers only what it has seen, so a batch is
joined only if checked batches had all of its traits.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cut import Groups
from .layouts.base import Layout
from .padding import IGNORED
from .stack import Stack

# A field that has shown so many values is taken for data, such as tokens, and a further value is no news.
_MANY_VALUES = 8
_LOOKED_AT = 4096
_MANY = "many values"
REPADDED = "rows are padded anew"


def batch_traits(layout: Layout, checked: Collection[str]) -> set[str]:
    traits = set()
    for name, value in layout.settings.items():
        if f"{name}={_MANY}" not in checked:
            traits.add(f"{name}={value!r}")
    for name, array in layout.arrays.items():
        traits.update(_field_traits(name, array, checked))
    # A causal model predicts a text's first label from whatever lies before it, which another cut changes.
    if (trait := "a text's first label counts") not in checked and any(
        row[0] != IGNORED for row in layout.label_rows()
    ):
        traits.add(trait)
    return traits


def _field_traits(name: str, array: NDArray[Any], checked: Collection[str]) -> Iterator[str]:
    if array.dtype.kind == "f" and array.ndim > 2:  # reading all of every image would keep an accelerator waiting
        array = array.reshape(len(array), -1)[:, :: -(-array[0].size // _LOOKED_AT)]
    if f"{name}={_MANY}" not in checked:
        values = np.unique(array)
        yield from [f"{name}={_MANY}"] if len(values) >= _MANY_VALUES else (f"{name}={v!r}" for v in values.tolist())
    if array.dtype.kind == "U":
        return
    rows = array.reshape(len(array), -1)
    lowest = rows.min(1)
    if (least := lowest.min()) != least:
        yield f"{name} has NaN"
    elif least < 0:
        yield f"{name} is negative"
    if rows.shape[1] > 1:
        is_constant = lowest == rows.max(1)
        yield from (f"{name} has a {'constant' if own else 'varied'} row" for own in set(is_constant.tolist()))
    if name.endswith("mask") and array.ndim == 2 and not array[:, 0].all():
        yield f"{name} starts with 0"


def traits_of_any_cut(stack: Stack, checked: Collection[str]) -> set[str]:
    traits = cut_traits(stack, [list(range(len(stack.pieces)))], checked)
    has_lengths = bool((stack.pieces.widths != stack.pieces.widths[0]).any())
    return traits | {REPADDED} if has_lengths else traits


def cut_traits(stack: Stack, groups: Groups, checked: Collection[str]) -> set[str]:
    """What passes of these pieces do that no single batch shows: they mix values, and they change the padding."""
    traits = set()
    if REPADDED not in checked:
        for group in groups:
            widths = {stack.rows[piece][1].layout.widths for piece in group} | {tuple(stack.widths(group))}
            traits |= {REPADDED} if len(widths) > 1 else set()
    names = [name for name, array in stack.first.arrays.items() if array.ndim == 1]
    for name in (*names, "the number of labels"):
        if (trait := f"{name} is mixed") not in checked:
            values = {place: _sample_values(layout, name) for place, layout in stack.layouts.items()}
            of_pieces = [set(values[place][rows.start : rows.stop]) for place, rows in stack.rows]
            if any(len(set().union(*(of_pieces[piece] for piece in group))) > 1 for group in groups):
                traits.add(trait)
    return traits


def _sample_values(layout: Layout, name: str) -> Sequence[Any]:
    if name in layout.arrays:
        return list(map(repr, layout.arrays[name].tolist()))  # so that NaN equals NaN
    return [int((row != IGNORED).sum()) for row in layout.label_rows()]


def with_traits(checked: Collection[str], traits: Collection[str]) -> list[str]:
    """All of both, where the values of a field that has shown many give way to one trait."""
    by_field: dict[str, set[str]] = {}
    for trait in {*checked, *traits}:
        by_field.setdefault(trait.partition("=")[0], set()).add(trait)
    for name, own in by_field.items():
        if len(own) >= _MANY_VALUES or f"{name}={_MANY}" in own:
            by_field[name] = {f"{name}={_MANY}"}
    return sorted(set().union(*by_field.values()))
