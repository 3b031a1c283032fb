"""Which batches have evidence that they may be joined, and when that evidence is taken."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from accelerate.utils import send_to_device

from ..cutting.cut import Counts, Groups
from ..cutting.stack import Stack
from ..cutting.traits import (
    REPADDED,
    batch_traits,
    class_fields,
    cut_traits,
    traits_of_any_cut,
    unchecked_batch_traits,
    with_traits,
)
from ..data.collation import MicroBatch
from ..data.plan import Planner
from ..utils.errors import Unsupported, describe
from ..utils.memory import is_out_of_memory
from .comparison import Finding, Verdict, compare_joined
from .loss_check import LossCheck
from .lots import Lot, PassPlan
from .passes import TrainingPasses
from .weights import LossMean

# A check takes about so many samples, in at most so many batches.
_COMPARED_SAMPLES = 32
_MOST_COMPARED_BATCHES = 8
# A run may take so many checks, and so many more each time that its steps double.
_FIRST_CHECKS, _CHECKS_PER_DOUBLING = 8, 2
# Evidence is renewed when the samples seen have doubled, but no sooner than after so many steps.
_FEWEST_STEPS_TO_RENEWAL = 8


@dataclass(frozen=True)
class Sample:
    """Some batches, the same samples in other passes, and what a match of the two would be evidence for."""

    kind: str
    own: list[MicroBatch]
    others: list[list[MicroBatch]]
    traits: set[str]
    largest: Counts  # the size of the largest of the other passes
    has_guessed_padding: bool


class JoinCheck:
    """Owns the evidence about joined passes. All processes compare the same sample, and so keep the same evidence."""

    def __init__(self, planner: Planner, passes: TrainingPasses, loss_check: LossCheck) -> None:
        self._planner = planner
        self._state = planner.state
        self._passes = passes
        self._processes = passes.engine.processes
        self._loss_check = loss_check
        self._undecided_at: int | None = None  # the same step would give the same sample
        self.doubt: str | None = None  # why the latest check gave no evidence

    def unchecked_traits(self, stack: Stack) -> dict[int, set[str]]:
        """For each batch, by its place."""
        checked = set(self._state.checked_traits.get(stack.first.kind, ()))
        of_cut, own = traits_of_any_cut(stack, checked), unchecked_batch_traits(stack, checked)
        return {place: own[place] | (of_cut[place] - checked) for place in stack.layouts}

    @property
    def may_check(self) -> bool:
        step = self._state.cursor.step
        allowance = _FIRST_CHECKS + _CHECKS_PER_DOUBLING * math.log2(step + 1)
        return self._state.join_checks < allowance and step != self._undecided_at

    @property
    def is_renewal_due(self) -> bool:
        step, samples = self._state.joins_checked_at or (-_FEWEST_STEPS_TO_RENEWAL, 0)
        return self._state.samples_seen >= 2 * samples and self._state.cursor.step >= step + _FEWEST_STEPS_TO_RENEWAL

    def sample(self, lot: Lot, stack: Stack, limits: Counts, unchecked: Mapping[int, set[str]]) -> Sample | None:
        """None if the batches that could be compared would show nothing that is needed."""
        chosen = stack.only(_most_telling(stack, unchecked))
        checked = set(self._state.checked_traits.get(stack.first.kind, ()))
        cuts = _contrasting_cuts(chosen, limits)
        traits = set().union(*(_traits_shown(*cut, checked) for cut in cuts))
        needed = set().union(*unchecked.values())
        # The passes' bounds may have fallen just where the length or a class changes.
        for shift in (1, 2) if needed - traits else ():
            groups = chosen.contrasting_cut(limits, shift=shift)
            if missing := (needed - traits) & _traits_shown(chosen, groups, checked):
                cuts.append((chosen, groups))
                traits |= missing
        is_moved = any(_moved_batches(*cut) for cut in cuts)
        if not is_moved or not (self.is_renewal_due or traits & needed):
            return None
        padding = stack.joining.padding
        sizes = (size for own, groups in cuts for size in own.pieces.sizes(groups))
        return Sample(
            stack.first.kind,
            own=[lot.batches[place] for place in chosen.layouts],
            others=[[lot.micro_batch(PassPlan.of(own, group), padding) for group in groups] for own, groups in cuts],
            traits=traits,
            largest=max(sizes, key=lambda size: size[1:].tolist()),
            has_guessed_padding=bool(stack.first.widths) and padding.is_guess("labels"),
        )

    def run(self, own_sample: Sample | None) -> bool:
        """On the sample of the first process that has one. False if none has."""
        if not self._processes.any(own_sample is not None):
            return False
        sample = self._shared(own_sample)
        verdicts = self._processes.gather(self._compare(sample))
        # The worst one counts.
        verdict = max(verdicts, key=lambda verdict: verdict.finding)
        self._record(sample, verdict)
        return True

    def _shared(self, sample: Sample | None) -> Sample:
        if self._processes.count > 1:
            sample = sample and replace(sample, own=_on_host(sample.own), others=list(map(_on_host, sample.others)))
            sample = next(filter(None, self._processes.gather(sample)))
        assert sample is not None
        return sample

    def _compare(self, sample: Sample) -> Verdict:
        self._passes.prepare_for_checks()
        device = self._processes.device
        own = [replace(batch, num_items=send_to_device(batch.num_items, device)) for batch in sample.own]
        try:
            return compare_joined(
                self._passes, own, sample.others, self._planner.has_batch_norm, sample.has_guessed_padding
            )
        except Unsupported:
            raise
        except Exception as error:  # a model may take no batch but the collator's own
            if is_out_of_memory(error):
                return Verdict(Finding.SHORTAGE, "a check of joined passes ran out of memory")
            return Verdict(Finding.FAILURE, f"the model fails on a joined pass ({describe(error)})")

    def _record(self, sample: Sample, verdict: Verdict) -> None:
        state, is_renewal = self._state, self.is_renewal_due
        state.join_checks += 1
        self.doubt = verdict.reason or None
        if is_renewal:
            state.joins_checked_at = [state.cursor.step, state.samples_seen]
        if verdict.finding is Finding.MISMATCH:
            # Batches with a trait that is new have not been joined so far.
            self._loss_check.refute(verdict.reason, may_have_held_before=is_renewal)
        elif verdict.finding is Finding.SHORTAGE:
            if not self._planner.memory.shrink_measurement(sample.kind, sample.largest):
                self._undecided_at = state.cursor.step
        elif verdict.finding is Finding.FAILURE:
            state.refused_kinds[sample.kind] = verdict.reason
        elif verdict.finding is Finding.MATCH:
            self._accept(sample, verdict.means)
        else:
            self._undecided_at = state.cursor.step

    def _accept(self, sample: Sample, means: Sequence[LossMean]) -> None:
        state = self._state
        is_kept = bool(state.checked_traits) and state.loss_mean in [mean.name for mean in means]
        if not is_kept and state.checked_traits.keys() - {sample.kind}:
            state.refused_kinds[sample.kind] = "their loss is a mean over something else than the other batches' loss"
            return
        state.loss_mean = state.loss_mean if is_kept else means[0].name
        state.checked_traits[sample.kind] = with_traits(state.checked_traits.get(sample.kind, ()), sample.traits)


def _most_telling(stack: Stack, unchecked: Mapping[int, set[str]]) -> list[int]:
    """Batches that together show most traits, and that differ in length. Short ones are cheap and can share a pass."""
    samples = stack.first.samples
    enough = min(max(_COMPARED_SAMPLES // samples, 3), _MOST_COMPARED_BATCHES)
    lengths = dict(zip(stack.layouts, stack.own_sizes[:, 1].tolist(), strict=True))
    traits = {place: batch_traits(layout, ()) for place, layout in stack.layouts.items()}
    chosen: list[int] = []
    shown: Counter[str] = Counter()

    def worth(place: int) -> tuple[int, ...]:
        is_new_length = all(lengths[place] != lengths[other] for other in chosen)
        news = traits[place] - shown.keys()
        is_needed_twice = any(shown[trait] < 2 for trait in unchecked[place] - traits[place])
        return len(news & unchecked[place]), is_needed_twice, len(news), is_new_length, -lengths[place]

    while len(chosen) < min(len(stack.layouts), _MOST_COMPARED_BATCHES):
        best = max((place for place in stack.layouts if place not in chosen), key=worth)
        if len(chosen) >= enough and not any(worth(best)[:2]):
            break
        chosen.append(best)
        shown.update(traits[best] | unchecked[best])
    return sorted(chosen)


def _contrasting_cuts(stack: Stack, limits: Counts) -> list[tuple[Stack, Groups]]:
    """One like a step's own and, where the samples have classes, one that sorts them by those."""
    cuts = [(stack, stack.contrasting_cut(limits))]
    layouts = stack.layouts.values()
    values = {name: {v for own in layouts for v in own.arrays[name].tolist()} for name in class_fields(stack, ())}
    samples = sum(layout.samples for layout in layouts)
    names = sorted((name for name in values if 1 < len(values[name]) < samples), key=lambda name: len(values[name]))
    if names and not stack.joining.keeps_batches:
        by_rows = replace(stack, by_rows=True)
        cuts.append((by_rows, by_rows.contrasting_cut(limits, sorted_by=names)))
    return cuts


def _traits_shown(stack: Stack, groups: Groups, checked: Collection[str]) -> set[str]:
    """Those that a match between the batches and this cut would be evidence for."""
    traits = cut_traits(stack, groups, checked) | (cut_traits(stack, stack.own_groups, checked) - {REPADDED})
    return traits.union(*(batch_traits(stack.layouts[place], checked) for place in _moved_batches(stack, groups)))


def _moved_batches(stack: Stack, groups: Groups) -> set[int]:
    """Those that have a sample in a pass of another size than their own."""
    sizes = [int(stack.pieces.samples[group].sum()) for group in groups]
    pieces = [(stack.rows[piece], size) for group, size in zip(groups, sizes, strict=True) for piece in group]
    return {place for (place, rows), size in pieces if size != rows.layout.samples}


def _on_host(cut: list[MicroBatch]) -> list[MicroBatch]:
    host = torch.device("cpu")
    return [
        replace(batch, inputs=send_to_device(batch.inputs, host), num_items=send_to_device(batch.num_items, host))
        for batch in cut
    ]
