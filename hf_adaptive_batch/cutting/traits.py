"""
What a batch shows of itself, in short phrases such as "task=2". Evidence covers only what it has seen, so a batch is
joined only if checked batches had all of its traits.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence, Set
from itertools import chain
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
_FIRST_LABEL = "a text's first label counts"
REPADDED = "rows are padded anew"


def batch_traits(layout: Layout, checked: Collection[str]) -> set[str]:
    of_fields = (_field_traits(name, array, checked) for name, array in layout.arrays.items())
    return set(_whole_batch_traits(layout, checked)).union(*of_fields)


def _whole_batch_traits(layout: Layout, checked: Collection[str]) -> Iterator[str]:
    for name, value in layout.settings.items():
        if f"{name}={_MANY}" not in checked:
            yield f"{name}={value!r}"
    # A causal model predicts a text's first label from whatever lies before it, which another cut changes.
    if _FIRST_LABEL not in checked and any(row[0] != IGNORED for row in layout.label_rows()):
        yield _FIRST_LABEL


def unchecked_batch_traits(stack: Stack, checked: Set[str]) -> dict[int, set[str]]:
    """By the batches' places. Small batches of one shape are first read all at once, since they seldom show news."""
    layouts, first = list(stack.layouts.values()), stack.first
    is_small = sum(array.size for array in first.arrays.values()) <= _LOOKED_AT
    if is_small and len({(layout.widths, layout.tokens) for layout in layouts}) == 1:
        arrays = {name: np.concatenate([layout.arrays[name] for layout in layouts]) for name in first.arrays}
        traits = set().union(*(_field_traits(name, array, checked) for name, array in arrays.items()))
        if traits.union(*(_whole_batch_traits(layout, checked) for layout in layouts)) <= checked:
            return {place: set() for place in stack.layouts}
    return {place: batch_traits(layout, checked) - checked for place, layout in stack.layouts.items()}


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


def traits_of_any_cut(stack: Stack, checked: Collection[str]) -> dict[int, set[str]]:
    """For each batch: what the passes that it has a part in might do."""
    shared = _mixing_traits(stack, [list(range(len(stack.pieces)))], checked)
    widths = {layout.widths for layout in stack.layouts.values()} | {tuple(stack.widths([0]))}
    if len(widths) > 1 or (stack.pieces.widths != stack.pieces.widths[0]).any():
        shared.add(REPADDED)
    traits = {place: set(shared) for place in stack.layouts}
    for name in class_fields(stack, checked):
        values = {place: _sample_values(layout, name) for place, layout in stack.layouts.items()}
        repeated = _repeated(chain.from_iterable(values.values()))
        for place, own in values.items():
            traits[place].update(_twice(name, value) for value in repeated.intersection(own))
    return traits


def cut_traits(stack: Stack, groups: Groups, checked: Collection[str]) -> set[str]:
    """What passes of these pieces do: they mix values, bring equal ones together, and change the padding."""
    traits = _mixing_traits(stack, groups, checked)
    for group in groups:
        if len({stack.rows[piece][1].layout.widths for piece in group} | {tuple(stack.widths(group))}) > 1:
            traits.add(REPADDED)
    # A loss that divides by the count of a rare class looks like a sum, until a pass holds two of that class.
    for name in class_fields(stack, checked):
        for values in _values_in_passes(stack, groups, name):
            traits.update(_twice(name, value) for value in _repeated(values))
    return traits


def class_fields(stack: Stack, checked: Collection[str]) -> list[str]:
    """Those with one value for each sample, of which they have shown only a few."""
    return [name for name, array in stack.first.arrays.items() if array.ndim == 1 and f"{name}={_MANY}" not in checked]


def _mixing_traits(stack: Stack, groups: Groups, checked: Collection[str]) -> set[str]:
    names = [name for name, array in stack.first.arrays.items() if array.ndim == 1]
    return {
        trait
        for name in (*names, "the number of labels")
        if (trait := f"{name} is mixed") not in checked
        and any(len(set(values)) > 1 for values in _values_in_passes(stack, groups, name))
    }


def _values_in_passes(stack: Stack, groups: Groups, name: str) -> list[list[Any]]:
    values = {place: _sample_values(layout, name) for place, layout in stack.layouts.items()}
    of_pieces = [values[place][rows.start : rows.stop] for place, rows in stack.rows]
    return [[value for piece in group for value in of_pieces[piece]] for group in groups]


def _repeated(values: Iterable[Any]) -> set[Any]:
    return {value for value, count in Counter(values).items() if count > 1}


def _twice(name: str, value: Any) -> str:
    return f"{name} has {value} twice"


def _sample_values(layout: Layout, name: str) -> Sequence[Any]:
    if name in layout.arrays:
        return list(map(repr, layout.arrays[name].tolist()))  # so that NaN equals NaN
    return [np.count_nonzero(row != IGNORED) for row in layout.label_rows()]


def with_traits(checked: Collection[str], traits: Collection[str]) -> list[str]:
    """All of both, where the values of a field that has shown many give way to one trait."""
    by_field: dict[str, set[str]] = {}
    for trait in {*checked, *traits}:
        by_field.setdefault(trait.partition("=")[0], set()).add(trait)
    for name, own in by_field.items():
        if len(own) >= _MANY_VALUES or f"{name}={_MANY}" in own:
            by_field[name] = {f"{name}={_MANY}"}
    return sorted(set().union(*by_field.values()))
