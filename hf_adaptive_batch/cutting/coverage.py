"""The passes that the evidence holds for, and a cut that keeps to them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .cut import UNLIMITED, Counts, fit, without_row_lengths
from .stack import Stack, StackCut
from .traits import batch_traits, pass_traits, with_traits

Cutter = Callable[[Stack, Counts], StackCut | None]  # within the limits. None leaves the batches as they are


@dataclass(frozen=True)
class Coverage:
    """
    For one kind of batch. A model may change its ways at some size, as an expert does that is full, or at some width,
    as a rotary table does. So a match says nothing of larger passes, or of widths beyond those that were compared.
    """

    most: list[int] = field(default_factory=list)  # the largest size, count by count. Empty if no pass was compared
    widths: list[list[int]] = field(default_factory=list)  # the least and the greatest, for each padded axis
    traits: list[str] = field(default_factory=list)

    def __or__(self, newer: "Coverage") -> "Coverage":
        most = np.maximum(self.most, newer.most).tolist() if self.most and newer.most else self.most or newer.most
        widths = self.widths or newer.widths
        if self.widths and newer.widths:
            widths = list(map(_united, self.widths, newer.widths))
        return Coverage(most, widths, with_traits(self.traits, newer.traits))

    def limit(self, like: Counts) -> Counts:
        return without_row_lengths(np.array(self.most) if self.most else np.zeros_like(like))

    def width_range(self, axes: int) -> tuple[Counts, Counts]:
        least, greatest = np.array(self.widths or [[UNLIMITED, 0]] * axes, dtype=np.int64).reshape(axes, 2).T
        return least, greatest

    def batches_outside(self, stack: Stack, limits: Counts) -> set[int]:
        """Their places. A batch beyond the `limits` has to be taken apart, whatever its size."""
        is_outside = ~fit(stack.own_sizes, self.limit(limits[0])[None]) & fit(stack.own_sizes, limits)
        low, high = stack.spans
        if (varies := low.min(0) < high.max(0)).any():
            least, greatest = self.width_range(len(varies))
            is_outside |= (((low < least) | (high > greatest)) & varies).any(1)
        outside = {place for place, is_out in zip(stack.layouts, is_outside.tolist(), strict=True) if is_out}
        checked = set(self.traits)
        if not batch_traits(list(stack.layouts.values()), checked) <= checked:
            outside.update(place for place, own in stack.layouts.items() if not batch_traits([own], checked) <= checked)
        return outside

    def holds_passes(self, cut: StackCut, is_sum: bool) -> bool:
        shared = [len(group) > 1 for group in cut.groups]
        checked = set(self.traits)
        is_small_enough = bool(fit(cut.sizes[shared], self.limit(cut.sizes[0])[None]).all())
        return is_small_enough and pass_traits(cut, checked, is_sum) <= checked

    def nearest(self, wanted: StackCut, limits: Counts, cutter: Cutter, is_sum: bool) -> StackCut | None:
        """`wanted` itself if it is covered. Otherwise a cut of the covered batches alone, and the others run whole."""
        if not self.most:
            return None
        stack, outside = wanted.stack, self.batches_outside(wanted.stack, limits)
        if outside.isdisjoint(wanted.moved) and self.holds_passes(wanted, is_sum):
            return wanted
        inside = [place for place in stack.layouts if place not in outside]
        if not inside or (outside and stack.joining.keeps_batches):  # BatchNorm needs its batches in their order
            return None
        cut = cutter(stack.only(inside), np.minimum(limits, self.limit(limits[0])))
        return cut if cut and self.holds_passes(cut, is_sum) else None


def _united(older: list[int], newer: list[int]) -> list[int]:
    """Nothing is known of a gap between two ranges, so the newer one then stands alone."""
    if newer[0] >= newer[1]:
        return older
    has_gap = newer[0] > older[1] or newer[1] < older[0]
    return newer if has_gap else [min(older[0], newer[0]), max(older[1], newer[1])]
