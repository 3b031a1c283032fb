"""Which passes a check has to compare, so that the evidence covers the cut that a step wants."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from .coverage import Coverage
from .cut import Counts, Groups, fit, work
from .stack import PassPlan, Stack, StackCut
from .traits import MANY_VALUES, batch_traits, pass_traits


@dataclass(frozen=True)
class TrialPlan:
    """The same samples in two sets of passes, and what a match of the two would be evidence for."""

    own: list[PassPlan]
    other: list[PassPlan]
    shows: Coverage
    new: tuple[int, ...] = ()  # the indices in `own` of batches that bring a new trait

    @property
    def work(self) -> int:
        return sum(work(plan.size) for plan in (*self.own, *self.other))


def trials_to_cover(cut: StackCut, limits: Counts, coverage: Coverage, is_sum: bool) -> list[TrialPlan]:
    new = list(_batches_with_new_traits(cut, coverage))
    places = {*_beyond_the_size(cut, limits, coverage), *_with_new_mixtures(cut, coverage, is_sum)}
    for place in set(new) - places:
        places |= _with_a_neighbour(cut, place)
    return [*_stretches(cut, limits, coverage), *([_real_passes(cut, places, coverage, new)] if places else [])]


def smallest_trial(cut: StackCut, coverage: Coverage) -> TrialPlan:
    """For another look at the loss, in a cut that is covered."""
    works = dict(zip(cut.stack.layouts, map(work, cut.stack.own_sizes), strict=True))
    smallest = min(cut.moved, key=lambda place: (works[place], place))
    return _real_passes(cut, _with_a_neighbour(cut, smallest), coverage, ())


def _real_passes(cut: StackCut, places: Collection[int], coverage: Coverage, new: Collection[int]) -> TrialPlan:
    """The batches at `places`, against what the step's passes hold of them."""
    stack, places = cut.stack, sorted(places)
    kept = ([piece for piece in group if stack.rows[piece][0] in places] for group in cut.groups)
    groups = [group for group in kept if group]
    if not _resized(stack, groups):  # a sum and a mean would then look alike
        *groups, last = sorted(groups, key=len, reverse=True)
        groups += [half for half in (last[: len(last) // 2], last[len(last) // 2 :]) if half]
    part = StackCut(stack, groups)
    own = [stack.whole(place) for place in places]
    resized = [stack.layouts[place] for place in _resized(stack, groups)]
    traits = batch_traits(resized, coverage.traits) if resized else set()
    traits |= pass_traits(part, {*coverage.traits, *traits}, with_repeats=True)
    most = np.max([*part.sizes, *(plan.size for plan in own)], axis=0)
    indices = tuple(index for index, place in enumerate(places) if place in new)
    return TrialPlan(own, part.plans, Coverage(most.tolist(), [], sorted(traits)), indices)


def _resized(stack: Stack, groups: Groups) -> list[int]:
    """The batches that have a sample in a pass of another size than their own."""
    places: set[int] = set()
    for group in groups:
        size = int(stack.pieces.samples[group].sum())
        places.update(place for place in stack.places(group) if stack.layouts[place].samples != size)
    return sorted(places)


def _with_a_neighbour(cut: StackCut, place: int) -> set[int]:
    """A pass's last pieces are its shortest."""
    sharing = (places for places in map(cut.stack.places, cut.joined) if place in places)
    return {place, *[other for places in sharing for other in places if other != place][-1:]}


def _beyond_the_size(cut: StackCut, limits: Counts, coverage: Coverage) -> Iterator[int]:
    """For each count that goes beyond the evidence: the batches of the pass, or the one batch, that goes furthest."""
    stack = cut.stack
    candidates = [
        (size, stack.places(group)) for size, group in zip(cut.sizes, cut.groups, strict=True) if len(group) > 1
    ]
    could_run_whole = fit(stack.own_sizes, limits)
    for place, size, fits in zip(stack.layouts, stack.own_sizes, could_run_whole, strict=True):
        if place in cut.moved and fits:
            candidates.append((size, [place]))
    most = coverage.limit(limits[0])
    for count in range(len(most)) if candidates else ():
        size, places = max(candidates, key=lambda candidate: candidate[0][count])
        if size[count] > most[count]:
            yield from places


def _batches_with_new_traits(cut: StackCut, coverage: Coverage) -> Iterator[int]:
    """The smallest first, and no more than it takes to show that a field has many values."""
    stack, shown, count = cut.stack, set(coverage.traits), 0
    for _, place in sorted(zip(map(work, stack.own_sizes), stack.layouts, strict=True)):
        if place in cut.moved and (news := batch_traits([stack.layouts[place]], shown) - shown):
            yield place
            shown, count = shown | news, count + 1
            if count == MANY_VALUES:
                return


def _with_new_mixtures(cut: StackCut, coverage: Coverage, is_sum: bool) -> Iterator[int]:
    missing = pass_traits(cut, coverage.traits, is_sum).difference(coverage.traits)
    for group in reversed(cut.joined):
        if not missing:
            return
        if news := missing & pass_traits(StackCut(cut.stack, [group]), coverage.traits, is_sum):
            missing -= news
            yield from cut.stack.places(group)


def _stretches(cut: StackCut, limits: Counts, coverage: Coverage) -> Iterator[TrialPlan]:
    """
    For each axis: the narrowest piece at its own width, and at the greatest. Whatever switches between the two shows
    there, also if no pass of this step happens to cross that width.
    """
    stack = cut.stack
    is_moved = [place in cut.moved for place in stack.layouts]
    low, high = (span[is_moved] for span in stack.spans)
    least, greatest = coverage.width_range(low.shape[1])
    pieces = [piece for piece, (place, _) in enumerate(stack.rows) if place in cut.moved]
    for axis in range(low.shape[1]):
        narrowest, widest = low[:, axis].min(), high[:, axis].max()
        if narrowest == widest or (least[axis] <= narrowest and widest <= greatest[axis]):
            continue
        by_width = sorted(pieces, key=lambda piece: stack.lengths[piece, axis])
        narrow = next((piece for piece in by_width if _has_labels(stack, piece)), by_width[0])
        if widest <= greatest[axis]:  # it only has to reach the widths that are known
            widest = max(least[axis], stack.lengths[narrow, axis])
        elif stack.widest is not None and not stack.first.is_flat:  # as far as is safe, which saves later trials
            safe = min(stack.widest[axis], stack.pieces.widest_padded_row(limits))
            widest = max(widest, safe - stack.joining.added_length)
        wide = next((piece for piece in by_width if stack.lengths[piece, axis] >= widest), by_width[-1])
        if stack.lengths[narrow, axis] < widest:
            yield _stretch(stack, narrow, wide, axis, int(widest))


def _stretch(stack: Stack, narrow: int, wide: int, axis: int, width: int) -> TrialPlan:
    """A padding-free text is as wide as the longest one in its row."""
    ranges = [[0, 0] for _ in stack.lengths[narrow]]
    ranges[axis] = [int(stack.lengths[narrow, axis]), width]
    shows = Coverage(widths=ranges)
    if stack.first.is_flat:
        return TrialPlan([stack.plan([narrow]), stack.plan([wide])], [stack.plan([wide, narrow])], shows)
    widths = stack.lengths[narrow].tolist()
    stretched = [width if index == axis else own for index, own in enumerate(widths)]
    return TrialPlan([stack.plan_at(narrow, widths)], [stack.plan_at(narrow, stretched)], shows)


def _has_labels(stack: Stack, piece: int) -> bool:
    _, (layout, start, stop) = stack.rows[piece]
    return bool(layout.label_counts[start:stop].any())
