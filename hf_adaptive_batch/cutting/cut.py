"""
Which pieces of a step share a pass. A piece is one row, or a batch that has to stay whole. Plain numbers, no tensors.

A pass's size is a row of counts: its samples, its tokens, the elements of its other fields, its tokens together with
their attention mask, the elements for each sample, and then the tokens and the width of each padded axis. `limits` has
one size in each row, and a pass fits if it exceeds one of them nowhere. A piece that fits under no limit still gets a
pass, alone.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

Counts = NDArray[np.int64]
Groups = list[list[int]]  # the pieces of each pass

SAMPLES, TOKENS, ELEMENTS, _MASKED_TOKENS, _ELEMENTS_PER_SAMPLE, _AXES = range(6)
ROW_LENGTHS = slice(_ELEMENTS_PER_SAMPLE, None, 2)  # the counts that do not grow with the number of rows
UNLIMITED = 2**53
# The search tries about so many ends for each pass. More would gain a few percent of its fill at most.
_ENDS_PER_PASS = 16
_MOST_PIECES_PER_PASS = 2048


@dataclass(frozen=True)
class Pieces:
    samples: Counts  # (pieces,)
    widths: Counts  # (pieces, axes). A pass is padded to its widest piece.
    tokens: Counts  # (pieces,), those that need no padding, as in a padding-free row
    elements: Counts  # (pieces,), of the fields that are not text
    rows_per_sample: int = 1
    # Padded rows need a mask with an entry for each pair of places, which one row alone does not. So many of its
    # entries take as much memory as a token.
    mask_entries_per_token: int = UNLIMITED

    def __len__(self) -> int:
        return len(self.samples)

    def take(self, order: Sequence[int]) -> "Pieces":
        columns = (self.samples, self.widths, self.tokens, self.elements)
        samples, widths, tokens, elements = (column[order] for column in columns)
        return replace(self, samples=samples, widths=widths, tokens=tokens, elements=elements)

    def own_sizes(self) -> Counts:
        """The size of a pass for each piece alone."""
        return self._sizes(self.samples, self.widths, self.tokens, self.elements)

    def growing_sizes(self, order: Sequence[int] | Counts) -> Counts:
        """The size of a pass that holds the first piece of `order`, the first two, and so on."""
        widths = np.maximum.accumulate(self.widths[order])
        return self._sizes(
            self.samples[order].cumsum(), widths, self.tokens[order].cumsum(), self.elements[order].cumsum()
        )

    def _sizes(self, samples: Counts, widths: Counts, tokens: Counts, elements: Counts) -> Counts:
        rows = samples * self.rows_per_sample
        padded = widths * rows[:, None]
        sizes = np.empty((len(samples), _AXES + 2 * widths.shape[1]), dtype=np.int64)
        sizes[:, SAMPLES] = samples
        sizes[:, TOKENS] = tokens + padded.sum(1)
        sizes[:, ELEMENTS] = elements
        sizes[:, _MASKED_TOKENS] = (
            sizes[:, TOKENS] + (rows > 1) * (padded * widths).sum(1) // self.mask_entries_per_token
        )
        sizes[:, _ELEMENTS_PER_SAMPLE] = elements // samples
        sizes[:, _AXES::2] = padded
        sizes[:, _AXES + 1 :: 2] = widths
        return sizes

    def widest_padded_row(self, limits: Counts) -> int:
        """The greatest width at which one piece, with the mask that its padding needs, is within `limits`."""
        tokens = float(limits[:, _MASKED_TOKENS].max()) / self.rows_per_sample
        return int(2 * tokens / (1 + (1 + 4 * tokens / self.mask_entries_per_token) ** 0.5))

    def sizes(self, groups: Groups) -> Counts:
        order = [piece for group in groups for piece in group]
        starts = list(accumulate(map(len, groups[:-1]), initial=0))
        samples, tokens, elements = (
            np.add.reduceat(column[order], starts) for column in (self.samples, self.tokens, self.elements)
        )
        return self._sizes(samples, np.maximum.reduceat(self.widths[order], starts), tokens, elements)

    def longest_first(self) -> Counts:
        lengths = self.widths.sum(1) + self.tokens
        return np.argsort(-lengths, kind="stable")


@dataclass(frozen=True)
class PassCost:
    """The time of a pass, in the time that one more token takes."""

    overhead: float
    # Attention that spans a whole padding-free row costs its square, which at this length equals the rest.
    square_length: float = np.inf
    lone_text: float = 0.0  # what a pass of one sample costs besides, since it keeps that sample's own width

    def __call__(self, sizes: Counts) -> NDArray[np.float64]:
        tokens = sizes[..., TOKENS]
        overhead = self.overhead + self.lone_text * (sizes[..., SAMPLES] == 1)
        return overhead + tokens * (1 + tokens / self.square_length)


def fit(sizes: Counts, limits: Counts) -> NDArray[np.bool_]:
    is_within: NDArray[np.bool_] = np.asarray((sizes[:, None] <= limits).all(2))
    return np.asarray(is_within.any(1))


def without_row_lengths(size: Counts) -> Counts:
    """A limit on only those counts that grow with the rows."""
    limit = size.copy()
    limit[ROW_LENGTHS] = limit[_MASKED_TOKENS] = UNLIMITED
    return limit


def widths_in(sizes: Counts) -> Counts:
    return sizes[..., _AXES + 1 :: 2]


def work(size: Counts) -> int:
    return int(size[TOKENS] or size[ELEMENTS] or size[SAMPLES])


def capacity(pieces: Pieces, order: Sequence[int] | Counts, limits: Counts) -> int:
    """How many pieces from the start of `order` can share a pass."""
    return _fitting_prefix(pieces.growing_sizes(order), limits)


def _fitting_prefix(sizes: Counts, limits: Counts) -> int:
    fits = fit(sizes, limits)
    return len(sizes) if fits.all() else max(int(fits.argmin()), 1)


def cut_by_length(pieces: Pieces, limits: Counts, cost: PassCost, most_passes: int) -> Groups:
    """The cheapest cut of padded pieces. It has more than `most_passes` only where the limits force that."""
    order = pieces.longest_first()
    sizes_from: dict[int, Counts] = {}  # for each place where a pass may start: its size, by its number of pieces
    start, reach = 0, _ENDS_PER_PASS
    while start < len(order):
        sizes = pieces.growing_sizes(order[start : start + reach])
        count = _fitting_prefix(sizes, limits)
        if count == reach and reach < _MOST_PIECES_PER_PASS:  # the pieces only get shorter, so passes only get longer
            reach *= 2
            continue
        sizes_from[start] = sizes[:count]
        start += max(count // _ENDS_PER_PASS, 1)
    # The overhead is only an estimate. One that is too low would make the step slower than the user's own batches.
    for overhead in (cost.overhead, 4 * cost.overhead, 16 * cost.overhead, 2.0**32):
        bounds = _cheapest_bounds(sizes_from, len(order), replace(cost, overhead=overhead))
        if len(bounds) <= most_passes:
            break
    return [order[start:stop].tolist() for start, stop in bounds]


def _cheapest_bounds(sizes_from: dict[int, Counts], count: int, cost: PassCost) -> list[tuple[int, int]]:
    cost_of_rest = np.full(count + 1, np.inf)
    cost_of_rest[count] = 0
    stops = {}
    for start, sizes in reversed(sizes_from.items()):
        totals = cost(sizes) + cost_of_rest[start + 1 : start + 1 + len(sizes)]
        best = int(totals.argmin())
        cost_of_rest[start] = totals[best]
        stops[start] = start + 1 + best
    bounds = [(0, stops[0])]
    while (start := bounds[-1][1]) < count:
        bounds.append((start, stops[start]))
    return bounds


def cut_flat(pieces: Pieces, limits: Counts, cost: PassCost) -> Groups:
    """Pieces that need no padding, spread evenly over the number of passes that is cheapest and fits."""
    total = int(pieces.tokens.sum())
    fewest = max(
        -(-total // max(int(limits[:, TOKENS].max()), int(pieces.tokens.max()), 1)),
        -(-int(pieces.samples.sum()) // int(limits[:, SAMPLES].max())),
        round(total / np.sqrt(cost.overhead * cost.square_length)),
    )
    passes = min(fewest, len(pieces))
    while not _all_fit(pieces, groups := _balanced(pieces, passes), limits):
        passes = min(passes + max(passes // _ENDS_PER_PASS, 1), len(pieces))
    return groups


def _balanced(pieces: Pieces, passes: int) -> Groups:
    groups: Groups = [[] for _ in range(passes)]
    loads = [(0, index) for index in range(passes)]
    for piece in pieces.longest_first().tolist():
        load, lightest = loads[0]
        groups[lightest].append(piece)
        heapq.heapreplace(loads, (load + int(pieces.tokens[piece]), lightest))
    return groups


def cut_in_order(pieces: Pieces, limits: Counts, fewest_passes: int = 1) -> Groups:
    """Neighbours share a pass, and all passes have about as many pieces, whatever those hold."""
    order = np.arange(len(pieces))
    passes = max(fewest_passes, -(-len(order) // capacity(pieces, order, limits)))
    while True:
        groups = [part.tolist() for part in np.array_split(order, min(passes, len(order)))]
        if _all_fit(pieces, groups, limits):
            return groups
        passes += max(passes // _ENDS_PER_PASS, 1)


def _all_fit(pieces: Pieces, groups: Groups, limits: Counts) -> bool:
    shared = [group for group in groups if len(group) > 1]
    return not shared or bool(fit(pieces.sizes(shared), limits).all())
