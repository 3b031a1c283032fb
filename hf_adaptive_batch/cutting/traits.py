"""
What batches and passes show of themselves, in short names such as "task=2". Evidence covers only what it has seen, so
a batch is joined only if checked batches had all of its traits.
"""

import zlib
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from fractions import Fraction
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .layouts.base import Layout
from .stack import StackCut

# A field that has shown so many values is taken for data, such as tokens, and a further value is no news.
MANY_VALUES = 8
_LOOKED_AT = 4096
_MANY = "*"
_FIRST_LABEL = "labels:first"
_LABEL_COUNTS = "labels.count"


def batch_traits(layouts: Sequence[Layout], checked: Collection[str]) -> set[str]:
    """Those of some batches of one kind, together. What `checked` has may be left out."""
    traits: set[str] = set()
    for name in layouts[0].arrays:
        traits.update(_field_traits(name, [layout.arrays[name] for layout in layouts], checked))
    for layout in layouts:
        traits.update(_value(name, value) for name, value in layout.settings.items() if not _is_data(name, checked))
    # A causal model predicts a text's first label from whatever lies before it, which another cut changes.
    if _FIRST_LABEL not in checked and any(layout.has_first_label for layout in layouts):
        traits.add(_FIRST_LABEL)
    return traits


def _field_traits(name: str, arrays: Sequence[NDArray[Any]], checked: Collection[str]) -> Iterator[str]:
    first = arrays[0]
    rows = [array.reshape(len(array), -1) for array in arrays]
    if first.dtype.kind == "f" and first.ndim > 2:  # reading all of every image would keep an accelerator waiting
        rows = [own[:, :: -(-own.shape[1] // _LOOKED_AT)] for own in rows]
    values = np.concatenate(rows, axis=None)
    if not _is_data(name, checked):
        distinct = np.unique(values)[:MANY_VALUES].tolist()
        yield from [f"{name}={_MANY}"] if len(distinct) == MANY_VALUES else (_value(name, own) for own in distinct)
    if first.dtype.kind == "U":
        return
    starts = list(accumulate((own.shape[1] for own in rows for _ in range(len(own))), initial=0))[:-1]
    lowest = np.minimum.reduceat(values, starts)
    if (least := lowest.min()) != least:
        yield f"{name}:nan"
    if (lowest < 0).any():
        yield f"{name}:negative"
    if first.ndim > 1:
        is_constant = lowest == np.maximum.reduceat(values, starts)
        yield from (f"{name}:{'constant' if own else 'varied'}_row" for own in set(is_constant.tolist()))
    if name.endswith("mask") and first.ndim == 2 and not values[starts].all():
        yield f"{name}:leading_zero"


def pass_traits(cut: StackCut, checked: Collection[str], with_repeats: bool) -> set[str]:
    """
    How the passes' mixtures of classes and lengths depart from the batches'. A loss that divides by the count of a
    rare class looks like a sum until a pass holds two of that class, and `with_repeats` tells of those too.
    """
    traits = set()
    fields = [name for name, array in cut.stack.first.arrays.items() if array.ndim == 1]
    for name in (*fields, _LABEL_COUNTS):
        uneven, has_classes = f"{name}:uneven", with_repeats and name in fields and not _is_data(name, checked)
        if uneven in checked and not has_classes:
            continue
        values = {place: _sample_values(layout, name) for place, layout in cut.stack.layouts.items()}
        if not has_classes and len({value for own in values.values() for value in own}) < 2:
            continue
        mixtures = {place: _mixture(own) for place, own in values.items()}
        for group in cut.joined:
            pieces = [cut.stack.rows[piece] for piece in group]
            held = [value for place, rows in pieces for value in values[place][rows.start : rows.stop]]
            mixture = _mixture(held)
            if any(mixtures[place] != mixture for place, _ in pieces):
                traits.add(uneven)
            if has_classes:
                traits.update(f"{name}:twice:{_saved(value)}" for value, count in Counter(held).items() if count > 1)
    return traits


def _sample_values(layout: Layout, name: str) -> list[Any]:
    values = layout.label_counts if name == _LABEL_COUNTS else layout.arrays[name]
    return [value if value == value else None for value in values.tolist()]  # so that NaN equals NaN


def _mixture(values: Sequence[Any]) -> dict[Any, Fraction]:
    return {value: Fraction(count, len(values)) for value, count in Counter(values).items()}


def _is_data(name: str, checked: Collection[str]) -> bool:
    return f"{name}={_MANY}" in checked


def _value(name: str, value: Any) -> str:
    return f"{name}={_saved(value)}"


def _saved(value: Any) -> str:
    """Traits go into `trainer_state.json`, which gets published, so a text gives way to its checksum."""
    return f"#{zlib.crc32(value.encode(errors='replace')):08x}" if isinstance(value, str) else repr(value)


def with_traits(checked: Collection[str], traits: Collection[str]) -> list[str]:
    """All of both, where the values of a field that has shown many give way to one trait."""
    by_field: dict[str, set[str]] = {}
    for trait in {*checked, *traits}:
        by_field.setdefault(trait.partition("=")[0], set()).add(trait)
    for name, own in by_field.items():
        if len(own) >= MANY_VALUES or _is_data(name, own):
            by_field[name] = {f"{name}={_MANY}"}
    return sorted(set().union(*by_field.values()))
