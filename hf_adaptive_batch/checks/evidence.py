"""What the comparisons have shown of the loss, and when the next one is due."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace

from ..cutting.coverage import Coverage
from ..cutting.cut import Counts
from ..cutting.traits import MANY_VALUES
from ..cutting.vetoes import Vetoes
from ..data.collation import MicroBatch
from ..data.plan import StepPlan
from ..sizing.options import Pinning
from ..sizing.state import RunState
from ..utils.errors import Unsupported
from ..utils.messages import Messages
from .collated import cuts_of_rows
from .comparison import Finding, Passes, Trial, Verdict, compare, verdict_on
from .means import LossMean
from .objective import TrainerObjective

# Joined passes are looked at again when the steps have grown fourfold, within these bounds, and in each new epoch.
# The longest interval is a prime, so that renewals do not keep missing a term that comes every few steps.
_FEWEST_STEPS_TO_RENEWAL, _MOST_STEPS_TO_RENEWAL = 8, 97
# To widen the evidence, a run may spend the work of so many of its first steps and of so many steps of its present
# size, and this part of its training.
_FIRST_STEPS_FOR_CHECKS, _STEPS_FOR_CHECKS, _PART_FOR_CHECKS = 2.6, 2.8, 0.002
_PART_FOR_DEAR_CHECKS = 0.9
# A smaller step counts as so many samples, since it takes as many to show a field's values.
_FEWEST_SAMPLES_IN_A_STEP = MANY_VALUES


@dataclass(frozen=True)
class JoinCheck:
    """Trials on one kind of batch. All processes run the same check, and so keep the same evidence."""

    kind: str
    trials: Sequence[tuple[Trial, Coverage]]  # each with what its match would be evidence for
    price: float  # its work, in samples trained
    largest: Counts  # the size of its largest joined pass
    familiar: Trial | None = None  # of passes like those that have run, which tells whether a mismatch touches them


class Evidence:
    """
    Runs every comparison of cuts, and keeps the outcome in the run's state. A mismatch is final. Every process must
    make the same calls.
    """

    def __init__(
        self,
        objective: TrainerObjective,
        counted: Callable[[MicroBatch], MicroBatch],
        state: RunState,
        vetoes: Vetoes,
        pinning: Pinning,
        messages: Messages,
    ) -> None:
        """`counted` gives a micro-batch the Trainer's count of its items."""
        self._objective = objective
        self._counted = counted
        self._processes = objective.engine.processes
        self._state = state
        self._vetoes = vetoes
        self._pinning = pinning
        self._messages = messages
        self._undecided_at: int | None = None  # the same step would give the same trial
        self.doubt: str | None = None  # why the latest check of joined passes gave no evidence
        self._first_recut_step: int | None = None  # since this start, counted from 1
        self._last_recut_step = state.cursor.step  # before this start, any may have been

    # What the loss is a mean of.

    @property
    def mean(self) -> LossMean:
        return LossMean[self._state.loss_mean or LossMean.BATCH.name]

    @property
    def is_sum(self) -> bool:
        return self.mean is LossMean.SUM

    @property
    def joined_kinds(self) -> list[str]:
        """Those of which passes have been compared, so that `mean` holds for them."""
        return [kind for kind, coverage in self._state.coverage.items() if coverage["most"]]

    def mean_for(self, plan: StepPlan, first: MicroBatch) -> LossMean:
        """What to weigh the step's micro-batches by."""
        state = self._state
        mean = LossMean.assumed(state.loss_mean, first.inputs)
        if state.loss_mean is None and first.num_items is not None:
            mean = LossMean.ITEMS
        if not plan.has_whole_batches:
            return LossMean.SAMPLES if mean is LossMean.BATCH else mean
        # Whole batches weigh what they do in the Trainer's own accumulation. Only a short one can weigh less.
        is_by_sample = mean is LossMean.SAMPLES or (mean is LossMean.LABELS and not mean.counts_tokens(first.inputs))
        is_shown = state.loss_mean is not None and self._vetoes.grouping != "whole"
        if is_by_sample and is_shown:
            return LossMean.SAMPLES  # and never by labels, which another task's batches may have more of
        return mean if mean is LossMean.ITEMS else LossMean.BATCH

    # A batch against its own rows, and against what the collator makes of other sets of samples.

    def _has_doubled_since(self, samples_seen: int | None) -> bool:
        return samples_seen is None or self._state.samples_seen >= max(2 * samples_seen, 1)

    @property
    def rows_are_due(self) -> bool:
        state = self._state
        lacks_evidence = self._vetoes.grouping is None and not state.coverage
        return (state.loss_mean is None or lacks_evidence) and self._has_doubled_since(state.rows_checked_at)

    def check_rows(self, batch: MicroBatch) -> None:
        """Find what the loss is a mean of, with no further call of the collator."""
        state = self._state
        state.rows_checked_at = state.samples_seen
        own = [self._processes.from_main(MicroBatch(batch.inputs, batch.samples))]
        verdict = self._compare_collated(lambda: (own, cuts_of_rows(own, trims=False)), with_gradients=False)
        if verdict.means and state.loss_mean != LossMean.BATCH.name:
            state.loss_mean = verdict.means[0].name

    @property
    def grouping_is_due(self) -> bool:
        return self._vetoes.grouping != "whole" and self._has_doubled_since(self._state.grouping_checked_at)

    def check_grouping(self, cuts: Callable[[], tuple[Passes, list[Passes]]], grouping: str) -> Finding:
        """`grouping` is what the collator may be given if the `cuts` match."""
        state = self._state
        verdict = self._compare_collated(cuts, with_gradients=False)
        if verdict.finding is Finding.MATCH and state.grouping is None:
            # A router's gradient can be far off while the loss agrees. Later checks do without, at half the cost.
            closer = self._compare_collated(cuts, with_gradients=True)
            verdict = closer if closer.finding is Finding.MISMATCH else verdict
        if verdict.finding is Finding.MATCH:
            state.grouping = grouping
            state.loss_mean = state.loss_mean if self.joined_kinds else verdict.means[0].name
        elif verdict.finding >= Finding.FAILURE and self._pinning.keeps_passes:
            self.refute(verdict.reason)
        elif verdict.finding >= Finding.FAILURE:  # this may be the collator's doing, which joined passes do without
            state.grouping = "whole"
        state.grouping_checked_at = state.samples_seen
        return verdict.finding

    def _compare_collated(self, cuts: Callable[[], tuple[Passes, list[Passes]]], with_gradients: bool) -> Verdict:
        try:
            own, others = cuts()
            counted = [
                list(map(self._counted, passes)) for passes in (own, *(others[:1] if with_gradients else others))
            ]
            trial = Trial(counted[0], counted[1:], with_gradients=with_gradients)
            verdict = compare(self._objective, trial)
        except Unsupported:
            raise
        except Exception as error:  # a collator may take no samples but those of one batch
            verdict = verdict_on(error)
        return self._processes.from_main(verdict)

    # Joined passes against the batches that they are made of.

    def coverage(self, kind: str) -> Coverage:
        return Coverage(**self._state.coverage.get(kind, {}))

    @property
    def may_check(self) -> bool:
        return self._state.cursor.step != self._undecided_at

    def can_afford(self, price: float, is_cheap: bool) -> bool:
        """A part of the allowance is kept for cheap checks, which gain most for their price."""
        state = self._state
        first, now = (max(size, _FEWEST_SAMPLES_IN_A_STEP) for size in (state.first_batch_size, state.batch_size))
        steps = _FIRST_STEPS_FOR_CHECKS * first + _STEPS_FOR_CHECKS * now
        allowance = (steps + _PART_FOR_CHECKS * state.samples_seen) / self._processes.count
        return not state.spent_on_checks or state.spent_on_checks + price <= allowance * (
            1 if is_cheap else _PART_FOR_DEAR_CHECKS
        )

    @property
    def is_renewal_due(self) -> bool:
        if self._state.confirmed_at is None:
            return False
        (step, epoch), now = self._state.confirmed_at, self._state.cursor
        interval = min(max(3 * step, _FEWEST_STEPS_TO_RENEWAL), _MOST_STEPS_TO_RENEWAL)
        return now.epoch > epoch or now.step >= step + interval

    def check_joined(self, check: JoinCheck) -> Finding:
        """Returns the worst finding."""
        state, worst = self._state, Verdict(Finding.MATCH)
        for trial, shown in check.trials:
            verdict = self._compare_joined(trial)
            worst = max(worst, verdict, key=lambda verdict: verdict.finding)
            if verdict.finding is Finding.MATCH:
                self._accept(check.kind, shown, verdict.means)
            elif verdict.finding is not Finding.UNDECIDED:
                break
        self.doubt = worst.reason or None
        if worst.finding is not Finding.SHORTAGE:  # which lowers the limit, and so cannot go on for long
            state.spent_on_checks += check.price
        if worst.finding is Finding.MISMATCH:
            is_new = check.familiar is not None and self._compare_joined(check.familiar).finding is Finding.MATCH
            self.refute(worst.reason, touches_earlier_steps=not is_new)
        elif worst.finding is Finding.FAILURE:
            self.refuse(check.kind, worst.reason)
        elif worst.finding is Finding.UNDECIDED:
            self.give_up_for_this_step()
        return worst.finding

    def give_up_for_this_step(self) -> None:
        self._undecided_at = self._state.cursor.step

    def _compare_joined(self, trial: Trial) -> Verdict:
        # As in a regrouped step, all passes divide by one count.
        count = max(trial.own, key=LossMean.ITEMS.count).num_items
        own, *others = ([replace(batch, num_items=count) for batch in passes] for passes in (trial.own, *trial.others))
        verdicts = self._processes.gather(compare(self._objective, replace(trial, own=own, others=others)))
        return max(verdicts, key=lambda verdict: verdict.finding)

    def _accept(self, kind: str, shown: Coverage, means: Sequence[LossMean]) -> None:
        state = self._state
        if shown.most:  # a trial of widths alone agrees under any mean
            if not (self.joined_kinds and self.mean in means):
                if set(self.joined_kinds) - {kind}:
                    self.refuse(kind, "their loss is a mean over something else than the other batches' loss")
                    return
                state.loss_mean = means[0].name
            state.confirmed_at = [state.cursor.step, state.cursor.epoch]
        state.coverage[kind] = asdict(self.coverage(kind) | shown)

    # Findings against other passes than the user's batches.

    def note_recut(self) -> None:
        """The present step has other passes than the user's batches."""
        self._last_recut_step = self._state.cursor.step + 1
        self._first_recut_step = self._first_recut_step or self._last_recut_step

    def refuse(self, kind: str, reason: str) -> None:
        self._state.refused_kinds[kind] = reason

    def veto(self, reason: str) -> None:
        """For a reason that the next start would find again before it cuts a step."""
        if self._first_recut_step is not None and self._vetoes.obstacle is None:
            self._warn_of_steps_from(self._first_recut_step, reason)
        self._vetoes.keep_whole_batches(reason)

    def refute(self, reason: str, touches_earlier_steps: bool = True) -> None:
        """For a finding that a checkpoint has to keep."""
        state = self._state
        if touches_earlier_steps and state.grouping_reason is None:
            if state.confirmed_at is not None:
                self._warn_of_steps_from(state.confirmed_at[0] + 1, reason)
            elif state.grouping in ("split", "free"):
                self._warn_of_steps_from(self._first_recut_step or 1, reason)
        state.grouping, state.grouping_reason = "whole", state.grouping_reason or reason

    def _warn_of_steps_from(self, first: int, reason: str) -> None:
        if first <= (last := min(self._last_recut_step, self._state.cursor.step)):
            steps = f"step {last:,} was" if first == last else f"steps {first:,} to {last:,} were"
            self._messages.warn(
                f"{steps} cut into other passes than your own batches, and may have had a wrong gradient, because now "
                f"{reason}. Later steps take your batches whole. If the cause is older than this "
                "step, resume from before it or train again with `regroup=False`.",
                topic="grouping",
            )
