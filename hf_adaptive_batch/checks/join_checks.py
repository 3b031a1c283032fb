"""The check that a step's cut calls for, made of the step's own batches."""

import numpy as np

from ..cutting.coverage import Coverage
from ..cutting.cut import Counts, fit, work
from ..cutting.padding import IGNORED, Padding
from ..cutting.stack import StackCut
from ..cutting.trials import TrialPlan, smallest_trial, trials_to_cover
from ..data.lots import Lot
from .comparison import Trial
from .evidence import Evidence, JoinCheck
from .label_padding import LabelProbe

# Larger passes are compared where the covered cut would take longer than the wanted one by this part.
_WORTH_A_CHECK = 0.06


def check_for(
    lot: Lot, wanted: StackCut, covered: StackCut | None, limits: Counts, evidence: Evidence
) -> JoinCheck | LabelProbe | None:
    """None if the evidence is fresh, and is wide enough or would cost too much to widen."""
    if covered is wanted and not evidence.is_renewal_due:
        return None
    stack = wanted.stack
    kind, padding, coverage = stack.first.kind, stack.joining.padding, evidence.coverage(stack.first.kind)
    if probe := _label_probe(lot, wanted, padding):
        return probe
    work_of_a_sample = (
        max(sum(map(work, sizes)) for sizes in (wanted.sizes, stack.own_sizes)) / stack.pieces.samples.sum()
    )

    def price(plans: list[TrialPlan]) -> float:
        return float(sum(plan.work for plan in plans) / work_of_a_sample)

    def check(plans: list[TrialPlan], familiar: TrialPlan | None = None) -> JoinCheck:
        trials = [(_trial(lot, plan, padding, coverage), plan.shows) for plan in plans]
        largest = max((each.size for plan in plans for each in plan.other), key=work)
        return JoinCheck(
            kind, trials, price(plans), largest, _trial(lot, familiar, padding, coverage) if familiar else None
        )

    must_split = not fit(stack.own_sizes, limits).all()
    saving = wanted.saving - covered.saving if covered else np.inf
    plans = trials_to_cover(wanted, limits, coverage, evidence.is_sum) if saving > 0 or must_split else []
    is_needed = must_split and bool(coverage.batches_outside(stack, limits))
    # Widths are cheap to compare, and may be all that is missing.
    widths = [plan for plan in plans if plan.shows.widths] if coverage.most else []
    is_worth_it = is_needed or widths or saving > _WORTH_A_CHECK * wanted.cost
    plans = widths or plans
    if plans and is_worth_it and (is_needed or evidence.can_afford(price(plans), is_cheap=bool(widths))):
        return check(plans, smallest_trial(covered, coverage) if covered else None)
    return check([smallest_trial(covered, coverage)]) if covered and evidence.is_renewal_due else None


def _trial(lot: Lot, plan: TrialPlan, padding: Padding, coverage: Coverage) -> Trial:
    own, other = ([lot.micro_batch(each, padding) for each in plans] for plans in (plan.own, plan.other))
    pads_first = not coverage.widths and any(each.widths for each in plan.other)
    return Trial(own, [other], is_joined=True, has_guessed_padding=pads_first, new=plan.new)


def _label_probe(lot: Lot, cut: StackCut, padding: Padding) -> LabelProbe | None:
    """None unless the cut would be the first to put -100 into some labels."""
    stack, labels = cut.stack, {}
    widest = stack.spans[1].max(0)
    if not stack.first.guessed_fields(padding) or not (stack.lengths < widest).any():
        return None
    narrow = int(stack.lengths.sum(1).argmin())
    padded = lot.micro_batch(stack.plan_at(narrow, np.minimum(stack.lengths[narrow] + 1, widest).tolist()), padding)
    for name in stack.first.guessed_fields(padding):
        values = np.concatenate([layout.arrays[name] for layout in stack.layouts.values()], axis=None)
        if padding.value(name) == IGNORED and IGNORED not in values and bool((padded.inputs[name] == IGNORED).any()):
            labels[name] = values.min().item(), values.max().item()
    return LabelProbe(padded, labels) if labels else None
