"""Batches that can be joined with each other, and the passes that are made of them."""

import math
import random
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from .cut import UNLIMITED, Counts, Groups, PassCost, Pieces, cut_by_length, cut_flat, cut_in_order, fit
from .layouts.base import Layout, Rows
from .padding import Padding

# Where shapes are to be few, a cut takes on this many roundings' worth of padding to find a text some company.
_LONE_TEXT_MULTIPLES = 4


@dataclass(frozen=True)
class Joining:
    """What holds for all batches of a run."""

    padding: Padding
    cost: PassCost
    added_length: int = 0  # positions that the model adds to every row, as prompt tuning does
    # Under BatchNorm, only neighbours of one shape are joined, and they stay whole and in order.
    keeps_batches: bool = False
    mask_entries_per_token: int = UNLIMITED
    is_encoder_decoder: bool = False
    width_multiple: int = 1  # what joined passes are padded up to, so that they have few shapes
    fewest_batches: int = 2  # in a pass that is worth joining under BatchNorm


@dataclass(frozen=True)
class PassPlan:
    """It holds no tensor, so a test can keep it to make the same pass again."""

    parts: tuple[tuple[int, int, int], ...]  # a batch's place in the lot, and where its samples start and stop
    widths: tuple[int, ...] | None = None  # None for a batch that runs as it was collated
    kind: str = ""  # empty, like the size, for a batch that no layout knows
    size: Counts = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    keeps_batches: bool = False
    is_filler: bool = False

    @property
    def place(self) -> int:
        return self.parts[0][0]

    @property
    def is_joined(self) -> bool:
        return self.widths is not None


@dataclass(frozen=True)
class Stack:
    layouts: Mapping[int, Layout]  # by the batches' places in the lot
    joining: Joining
    by_rows: bool = False  # otherwise each piece is a whole batch
    widest: Counts | None = None  # on each axis, of the user's batches so far. No piece is padded beyond that

    @property
    def first(self) -> Layout:
        return next(iter(self.layouts.values()))

    @property
    def has_lengths(self) -> bool:
        return (self.first.is_flat or bool(self.first.widths)) and not self.joining.keeps_batches

    def only(self, places: Sequence[int]) -> "Stack":
        return replace(self, layouts={place: self.layouts[place] for place in places})

    @cached_property
    def _batches(self) -> Pieces:
        layouts = self.layouts.values()
        return self._pieces([(layout.samples, layout.widths, layout.tokens, layout.elements) for layout in layouts])

    @cached_property
    def own_sizes(self) -> Counts:
        """Of the batches as they were collated."""
        return self._batches.own_sizes()

    @cached_property
    def _own_size_by_place(self) -> dict[int, Counts]:
        return dict(zip(self.layouts, self.own_sizes, strict=True))

    @cached_property
    def rows(self) -> list[tuple[int, Rows]]:
        """Each piece, with its batch's place."""
        found = []
        for place, layout in self.layouts.items():
            step = 1 if self._divides(layout) else layout.samples
            found += [(place, Rows(layout, start, start + step)) for start in range(0, layout.samples, step)]
        return found

    @cached_property
    def _unrounded(self) -> Pieces:
        if not self.by_rows:
            return self._batches
        found: list[tuple[int, Any, int, int]] = []
        for layout in self.layouts.values():
            if self._divides(layout):
                widths, tokens = layout.lengths(self.joining.padding)
                elements = layout.elements // layout.samples
                found += [(1, *own, elements) for own in zip(widths.tolist(), tokens.tolist(), strict=True)]
            else:
                found.append((layout.samples, layout.widths, layout.tokens, layout.elements))
        return self._pieces(found)

    @cached_property
    def pieces(self) -> Pieces:
        pieces, joining = self._unrounded, self.joining
        if self.widest is None or joining.width_multiple == 1 or not self.has_lengths or self.first.is_flat:
            return pieces
        multiples = [math.lcm(joining.width_multiple, own) for own in self.first.multiples(joining.padding)]
        rounded = -(-(pieces.widths - joining.added_length) // multiples) * multiples + joining.added_length
        return replace(pieces, widths=np.minimum(rounded, self.widest))

    @cached_property
    def lengths(self) -> Counts:
        """(pieces, axes): the width that each piece needs or, without padding, its longest text."""
        if not self.first.is_flat:
            return self._unrounded.widths - self.joining.added_length
        is_text = [stop - start == 1 and self._divides(layout) for _, (layout, start, stop) in self.rows]
        longest = {place: layout.longest[0] for place, layout in self.layouts.items()}
        return np.where(is_text, self.pieces.tokens, [longest[place] for place, _ in self.rows])[:, None]

    @cached_property
    def spans(self) -> tuple[Counts, Counts]:
        """Each as (batches, axes): the least and the greatest width at which a batch's samples may run."""
        own = np.array([layout.longest for layout in self.layouts.values()], dtype=np.int64)
        if not own.size:
            return own, own
        starts = [piece for piece, (_, rows) in enumerate(self.rows) if rows.start == 0]
        widths = self.lengths if self.first.is_flat else self.pieces.widths - self.joining.added_length
        low, high = np.minimum.reduceat(widths, starts), np.maximum.reduceat(widths, starts)
        return np.minimum(own, low), np.maximum(own, high)

    def _divides(self, layout: Layout) -> bool:
        return self.by_rows and layout.is_divisible(self.joining.padding)

    def _pieces(self, found: Sequence[tuple[int, Any, int, int]]) -> Pieces:
        samples, widths, tokens, elements = (np.array(column, dtype=np.int64) for column in zip(*found, strict=True))
        widths += self.joining.added_length
        return Pieces(
            samples, widths, tokens, elements, self.first.rows_per_sample, self.joining.mask_entries_per_token
        )

    def for_limits(self, limits: Counts, shuffles: bool = False, widest: Counts | None = None) -> "Stack":
        """Taken apart into rows where sorting them can save padding, or where a batch is too large."""
        wants_rows = self.has_lengths or shuffles or not fit(self.own_sizes, limits).all()
        return replace(self, by_rows=True, widest=widest) if wants_rows and not self.joining.keeps_batches else self

    def cheapest_cut(self, limits: Counts) -> "StackCut | None":
        """None where the batches are best left as they are."""
        cost, batches = self.cost, len(self.layouts)
        if not self.has_lengths:
            groups = cut_in_order(self.pieces, limits)
        elif self.first.is_flat:
            groups = cut_flat(self.pieces, limits, cost)
        else:
            groups = cut_by_length(self.pieces, limits, cost, batches)
        cut = StackCut(self, groups)
        if fit(self.own_sizes, limits).all() and (cut.saving <= 0 or len(groups) > batches):
            return None
        return self._if_worth_joining(cut)

    @property
    def cost(self) -> PassCost:
        if self.first.is_flat:
            return self.joining.cost
        return PassCost(self.joining.cost.overhead, lone_text=_LONE_TEXT_MULTIPLES * (self.joining.width_multiple - 1))

    def random_cut(self, limits: Counts, fewest_passes: int, seed: int | None) -> "StackCut | None":
        """Passes whose samples are independent draws. With a `seed`, the batches are not, and are shuffled."""
        order = list(range(len(self.pieces)))
        if seed is not None:
            random.Random(seed).shuffle(order)
        groups = cut_in_order(self.pieces.take(order), limits, fewest_passes)
        if seed is None and len(groups) >= len(self.layouts) and fit(self.own_sizes, limits).all():
            return None
        return self._if_worth_joining(StackCut(self, [[order[index] for index in group] for group in groups]))

    def _if_worth_joining(self, cut: "StackCut") -> "StackCut | None":
        fewest = self.joining.fewest_batches if self.joining.keeps_batches else 1
        return cut if cut.joined and max(map(len, cut.joined)) >= fewest else None

    def places(self, group: Sequence[int]) -> list[int]:
        """Of the batches that the pieces come from."""
        return list(dict.fromkeys(self.rows[piece][0] for piece in group))

    def widths(self, group: Sequence[int]) -> list[int]:
        return (self.pieces.widths[group].max(0) - self.joining.added_length).tolist()

    def is_batch(self, group: Sequence[int]) -> bool:
        """Whether a pass of these pieces is one of the user's batches."""
        place, (layout, start, stop) = self.rows[group[0]]
        if len(group) == 1:
            return stop - start == layout.samples
        has_its_rows = len(group) == layout.samples and self.places(group) == [place]
        return has_its_rows and tuple(self.widths(group)) == layout.widths

    def whole(self, place: int) -> PassPlan:
        parts = ((place, 0, self.layouts[place].samples),)
        return PassPlan(parts, kind=self.first.kind, size=self._own_size_by_place[place])

    def plan(self, group: Sequence[int], size: Counts | None = None) -> PassPlan:
        if self.is_batch(group):
            return self.whole(self.rows[group[0]][0])
        size = self.pieces.sizes([list(group)])[0] if size is None else size
        return self._joined(group, self.widths(group), size)

    def plan_at(self, piece: int, widths: Sequence[int]) -> PassPlan:
        alone = replace(self.pieces.take([piece]), widths=np.array([widths]) + self.joining.added_length)
        return self._joined([piece], widths, alone.own_sizes()[0])

    def _joined(self, group: Sequence[int], widths: Sequence[int], size: Counts) -> PassPlan:
        parts = tuple((place, rows.start, rows.stop) for place, rows in map(self.rows.__getitem__, group))
        return PassPlan(parts, tuple(widths), self.first.kind, size, self.joining.keeps_batches)


@dataclass(frozen=True)
class StackCut:
    """Which pieces of a stack share a pass."""

    stack: Stack
    groups: Groups

    @cached_property
    def sizes(self) -> Counts:
        return self.stack.pieces.sizes(self.groups)

    @cached_property
    def joined(self) -> Groups:
        """Those that are not simply one of the user's batches."""
        return [group for group in self.groups if not self.stack.is_batch(group)]

    @cached_property
    def moved(self) -> set[int]:
        """The places of the batches that have a sample in a joined pass."""
        return {place for group in self.joined for place in self.stack.places(group)}

    @property
    def plans(self) -> list[PassPlan]:
        return list(map(self.stack.plan, self.groups, self.sizes))

    @cached_property
    def cost(self) -> float:
        return float(self.stack.cost(self.sizes).sum())

    @property
    def saving(self) -> float:
        """Against the batches as they are."""
        return float(self.stack.cost(self.stack.own_sizes).sum()) - self.cost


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
