"""What a run knows about its loss, and when it looks again."""

from collections.abc import Callable

import torch
from accelerate.utils import send_to_device

from ..data.collation import MicroBatch
from ..data.feed import RawBatches
from ..data.plan import Planner, StepPlan
from ..utils.errors import OUT_OF_MEMORY, Unsupported, describe, failure_of
from .comparison import Finding, compare_collated
from .evidence import Cut, Evidence, cuts_of_rows, cuts_to_compare, weigh_evidence
from .forward_watch import ForwardWatch
from .notices import Notices
from .passes import TrainingPasses
from .weights import LossMean


class LossCheck:
    """
    Owns `state.loss_mean` and `state.grouping`. The collator gets other samples than the user's own batches only on
    evidence that it changes nothing. The evidence is renewed each time the samples seen double, and a failure is final.
    """

    def __init__(self, planner: Planner, passes: TrainingPasses, notices: Notices) -> None:
        self._planner = planner
        self._state = planner.state
        self._batching = planner.batching
        self._passes = passes
        self._processes = passes.engine.processes
        self._notices = notices
        self._has_watched_forward = False
        self._draws_noise_by_position = False
        self.forward_has_collectives = False

    def keep_whole_batches(self, reason: str) -> None:
        """For a reason that the next start would find again before it cuts a step. All processes must call it."""
        if self._notices.has_recut:
            self._notices.of_late_finding(reason)
        self._planner.vetoes.keep_whole_batches(reason)

    def refute(self, reason: str, may_have_held_before: bool = True) -> None:
        """For a finding that a checkpoint has to keep. All processes must call it."""
        state = self._state
        has_older_evidence = state.grouping in ("split", "free") and state.grouping_checked_at != state.samples_seen
        if may_have_held_before and state.grouping_reason is None and (has_older_evidence or state.checked_traits):
            self._notices.of_late_finding(reason)
        state.grouping, state.grouping_reason = "whole", state.grouping_reason or reason

    @property
    def obstacle_to_merging(self) -> str | None:
        return self._notices.obstacle_to_merging

    def _is_due(self, checked_at: int | None) -> bool:
        return checked_at is None or self._state.samples_seen >= max(2 * checked_at, 1)

    @property
    def rows_are_due(self) -> bool:
        state = self._state
        lacks_evidence = self._planner.vetoes.grouping is None and not state.checked_traits
        return (state.loss_mean is None or lacks_evidence) and self._is_due(state.rows_checked_at)

    def check_rows(self, micro_batch: MicroBatch) -> None:
        """Find what the loss is a mean of from a batch's own rows, which needs no further call of the collator."""
        self._state.rows_checked_at = self._state.samples_seen
        if self._processes.count > 1:  # all must run the same passes
            inputs, samples = send_to_device(micro_batch.inputs, torch.device("cpu")), micro_batch.samples
            micro_batch = MicroBatch(*self._processes.from_main((inputs, samples)))
        own = [MicroBatch(micro_batch.inputs, micro_batch.samples)]
        evidence = self._weigh(lambda: (own, cuts_of_rows(own, False)))
        if evidence.mean is not None and self._state.loss_mean != LossMean.BATCH.name:
            self._state.loss_mean = evidence.mean.name

    @property
    def grouping_is_due(self) -> bool:
        return self._planner.vetoes.grouping != "whole" and self._is_due(self._state.grouping_checked_at)

    def watch_forward_pass(self, micro_batch: Callable[[], MicroBatch]) -> None:
        """Once for each start, since the set-up may have changed."""
        if self._has_watched_forward:
            return
        self._has_watched_forward = True
        self._passes.prepare_for_checks()
        seen = ForwardWatch.of(self._passes.objective, micro_batch())
        self._draws_noise_by_position = self._processes.any(seen.draws_noise_by_position)
        self.forward_has_collectives = self._processes.any(seen.has_collectives and not self._passes.engine.is_sharded)

    def refuse_noise_by_position(self, lengths_vary: Callable[[], bool]) -> None:
        if self._draws_noise_by_position and self._processes.any(lengths_vary()):
            self.keep_whole_batches("training adds noise that may depend on their padding, as NEFTune's does")

    def check_grouping(self, raw: RawBatches, width: int | None) -> bool:
        """
        Compare cuts that merge up to `width` samples and sort them or, without a `width`, only split batches.
        False if that ran out of memory.
        """
        state = self._state
        is_first = state.grouping is None  # later checks compare only the loss, which costs half as much
        evidence = self._weigh(
            lambda: cuts_to_compare(raw, width, self._batching.drop_last), compares_gradients=is_first
        )
        if evidence.adds_up:
            assert evidence.mean is not None
            state.grouping = "split" if width is None else "free"
            state.loss_mean = state.loss_mean if state.checked_traits else evidence.mean.name
            state.lengths_vary = state.lengths_vary or raw.lengths_vary
        elif evidence.adds_up is False and self._planner.pinning.keeps_passes:
            self.refute(evidence.reason)
        elif evidence.adds_up is False:  # this may be the collator's doing, and joined passes have their own check
            state.grouping = "whole"
        state.grouping_checked_at = state.samples_seen
        return OUT_OF_MEMORY not in evidence.reason

    def _weigh(self, cuts: Callable[[], tuple[Cut, list[Cut]]], compares_gradients: bool = False) -> Evidence:
        self._passes.prepare_for_checks()
        try:
            own, others = cuts()
            evidence = weigh_evidence(self._passes, own, others)
            if evidence.adds_up and compares_gradients:
                evidence = self._confirmed(evidence, own, others[0])
        except Unsupported:
            raise
        except Exception as error:  # a model or a collator may take no batch but its own
            failure = describe(error)
            evidence = Evidence(None if failure == OUT_OF_MEMORY else False, reason=f"another cut fails ({failure})")
        return self._processes.from_main(evidence)

    def _confirmed(self, evidence: Evidence, own: Cut, other: Cut) -> Evidence:
        """A router's gradient can be far off while the loss agrees. A comparison that cannot run refutes nothing."""
        verdicts = []
        failure_of(lambda: verdicts.append(compare_collated(self._passes, own, other, evidence.mean or LossMean.BATCH)))
        is_refuted = bool(verdicts) and verdicts[0].finding is Finding.MISMATCH
        return Evidence(False, reason=verdicts[0].reason) if is_refuted else evidence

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
        is_shown = state.loss_mean is not None and self._planner.vetoes.grouping != "whole"
        if is_by_sample and is_shown:
            return LossMean.SAMPLES  # and never by labels, which another task's batches may have more of
        return mean if mean is LossMean.ITEMS else LossMean.BATCH

    @property
    def is_sum(self) -> bool:
        return self._state.loss_mean == LossMean.SUM.name

    def sum_weight(self, plan: StepPlan) -> float:
        """For a summed loss. Unless the run is pinned, it stays at the scale that the learning rate was tuned for."""
        if self._planner.pinning.summed_loss_grows:
            return self._processes.count
        return self._state.first_batch_size / plan.samples if self._state.resized else 1.0
