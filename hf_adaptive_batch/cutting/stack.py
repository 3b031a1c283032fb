"""Batches that can be joined with each other, and the passes that are made of them."""

import random
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from .cut import UNLIMITED, Counts, Groups, PassCost, Pieces, capacity, cut_by_length, cut_flat, cut_in_order, fit
from .layouts.base import Layout, Rows
from .padding import Padding


@dataclass(frozen=True)
class Joining:
    """What holds for all batches of a run."""

    padding: Padding
    cost: PassCost
    added_length: int = 0  # positions that the model adds to every row, as prompt tuning does
    # Under BatchNorm, only neighbours of one shape are joined, and they stay whole and in order.
    keeps_batches: bool = False
    mask_entries_per_token: int = UNLIMITED


@dataclass(frozen=True)
class Stack:
    layouts: Mapping[int, Layout]  # by the batches' places in the step
    joining: Joining
    by_rows: bool = False  # otherwise each piece is a whole batch

    @property
    def first(self) -> Layout:
        return next(iter(self.layouts.values()))

    @property
    def has_lengths(self) -> bool:
        return (self.first.is_flat or bool(self.first.widths)) and not self.joining.keeps_batches

    def only(self, places: Sequence[int]) -> "Stack":
        return replace(self, layouts={place: self.layouts[place] for place in places})

    @cached_property
    def own_sizes(self) -> Counts:
        """Of the batches as they were collated."""
        layouts = self.layouts.values()
        whole = self._pieces([(layout.samples, layout.widths, layout.tokens, layout.elements) for layout in layouts])
        return whole.own_sizes()

    @cached_property
    def rows(self) -> list[tuple[int, Rows]]:
        """Each piece, with its batch's place."""
        found = []
        for place, layout in self.layouts.items():
            step = 1 if self._divides(layout) else layout.samples
            found += [(place, Rows(layout, start, start + step)) for start in range(0, layout.samples, step)]
        return found

    @property
    def own_groups(self) -> Groups:
        """The pieces of each batch."""
        runs = groupby(range(len(self.rows)), key=lambda piece: self.rows[piece][0])
        return [list(pieces) for _, pieces in runs]

    @cached_property
    def pieces(self) -> Pieces:
        found: list[tuple[int, Any, int, int]] = []
        for layout in self.layouts.values():
            if self._divides(layout):
                widths, tokens = layout.lengths(self.joining.padding)
                elements = layout.elements // layout.samples
                found += [(1, *own, elements) for own in zip(widths.tolist(), tokens.tolist(), strict=True)]
            else:
                found.append((layout.samples, layout.widths, layout.tokens, layout.elements))
        return self._pieces(found)

    def _divides(self, layout: Layout) -> bool:
        return self.by_rows and layout.is_divisible(self.joining.padding)

    def _pieces(self, found: Sequence[tuple[int, Any, int, int]]) -> Pieces:
        samples, widths, tokens, elements = (np.array(column, dtype=np.int64) for column in zip(*found, strict=True))
        widths += self.joining.added_length
        return Pieces(
            samples, widths, tokens, elements, self.first.rows_per_sample, self.joining.mask_entries_per_token
        )

    def for_limits(self, limits: Counts, shuffles: bool = False) -> "Stack":
        """Taken apart into rows where sorting them can save padding, or where a batch is too large."""
        wants_rows = self.has_lengths or shuffles or not fit(self.own_sizes, limits).all()
        return replace(self, by_rows=wants_rows and not self.joining.keeps_batches)

    def cheapest_cut(self, limits: Counts) -> Groups | None:
        """None where the batches are best left as they are."""
        cost, batches = self._cost, len(self.layouts)
        if not self.has_lengths:
            groups = cut_in_order(self.pieces, limits)
        elif self.first.is_flat:
            groups = cut_flat(self.pieces, limits, cost)
        else:
            groups = cut_by_length(self.pieces, limits, cost, batches)
        if not fit(self.own_sizes, limits).all():
            return groups
        is_cheaper = cost(self.pieces.sizes(groups)).sum() < cost(self.own_sizes).sum()
        return groups if is_cheaper and len(groups) <= batches else None

    @property
    def _cost(self) -> PassCost:
        return self.joining.cost if self.first.is_flat else PassCost(self.joining.cost.overhead)

    def random_cut(self, limits: Counts, fewest_passes: int, seed: int | None) -> Groups | None:
        """Passes whose samples are independent draws. With a `seed`, the batches are not, and are shuffled."""
        order = list(range(len(self.pieces)))
        if seed is not None:
            random.Random(seed).shuffle(order)
        groups = cut_in_order(self.pieces.take(order), limits, fewest_passes)
        if seed is None and len(groups) >= len(self.layouts) and fit(self.own_sizes, limits).all():
            return None
        return [[order[index] for index in group] for group in groups]

    def contrasting_cut(self, limits: Counts, sorted_by: Sequence[str] = (), shift: int = 0) -> Groups:
        """
        For a check: passes that hold clearly more samples than a batch, or clearly fewer, and not all as many.
        A `shift` moves their bounds by so many pieces.
        """
        batch = max(layout.samples for layout in self.layouts.values())
        order = self.pieces.longest_first() if self.has_lengths else np.arange(len(self.pieces))
        if sorted_by:
            keys = [[rows.layout.arrays[name][rows.start] for name in sorted_by] for _, rows in self.rows]
            order = np.array(sorted(order, key=keys.__getitem__))
        order = np.roll(order, -shift)
        groups: Groups = []
        while len(order):
            most = (2 + len(groups) % 2) * (batch if self.by_rows else 1)
            count = capacity(self.pieces, order[:most], limits)
            if self.by_rows and 2 * batch < 3 * count and 2 * count < 3 * batch:
                count = max(batch // 2, 1)
            groups.append(order[:count].tolist())
            order = order[count:]
        return groups

    def widths(self, group: Sequence[int]) -> list[int]:
        return (self.pieces.widths[group].max(0) - self.joining.added_length).tolist()


def stacks_of(layouts: Mapping[int, Layout], joining: Joining, apart: Mapping[int, Hashable]) -> list[Stack]:
    """Batches also stay apart where their entries in `apart` differ."""
    labelling = _labelling_fields(list(layouts.values()))

    def key(place: int) -> Hashable:
        layout = layouts[place]
        labels = tuple(layout.arrays[name][0].item() for name in labelling)
        return layout.kind, layout.shapes, labels, apart.get(place), joining.keeps_batches and layout.widths

    found: dict[Hashable, dict[int, Layout]] = defaultdict(dict)
    # Places that follow each other without a gap have the same distance from their rank.
    runs = groupby(enumerate(layouts), key=lambda ranked: (key(ranked[1]), ranked[1] - ranked[0]))
    for number, ((shared, _), run) in enumerate(runs):
        found[number if joining.keeps_batches else shared].update((place, layouts[place]) for _, place in run)
    return [Stack(members, joining) for members in found.values()]


def lengths_vary(layouts: Collection[Layout]) -> bool:
    masks = (array for layout in layouts for name, array in layout.arrays.items() if name.endswith("attention_mask"))
    return len({(layout.widths, layout.tokens) for layout in layouts}) > 1 or not all(mask.all() for mask in masks)


def _labelling_fields(layouts: Sequence[Layout]) -> list[str]:
    """Those that are constant within every batch, as a task is. The model may read only their first entry."""
    if not layouts or max(layout.samples for layout in layouts) < 2:
        return []

    def is_constant(array: Any) -> bool:
        return array is not None and array.ndim == 1 and bool((array == array[0]).all())

    names = [name for name in layouts[0].arrays if "label" not in name]
    return [name for name in names if all(is_constant(layout.arrays.get(name)) for layout in layouts)]
