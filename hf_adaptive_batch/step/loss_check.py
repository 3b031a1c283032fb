"""What a run knows about its loss, and when it looks again."""

from collections.abc import Callable

import torch
from accelerate.utils import send_to_device

from ..data.collation import MicroBatch
from ..data.feed import RawBatches
from ..data.plan import Planner, StepPlan
from ..estimators.modes import has_batch_norm
from ..utils.errors import OUT_OF_MEMORY, Unsupported, describe
from ..utils.messages import Messages
from .evidence import Cut, Evidence, ForwardWatch, cuts_of_rows, cuts_to_compare, weigh_evidence
from .passes import TrainingPasses
from .weights import LossMean


class LossCheck:
    """
    Owns `state.loss_mean` and `state.grouping`. A step is cut in another way than the user's only on evidence that it
    changes nothing. The evidence is renewed each time the samples seen double, and one failure is final.
    """

    def __init__(self, planner: Planner, passes: TrainingPasses, messages: Messages) -> None:
        self._planner = planner
        self._state = planner.state
        self._batching = planner.batching
        self._passes = passes
        self._processes = passes.engine.processes
        self._messages = messages
        self._reason = {
            "batch_sampler": "your batch sampler makes them",
            "sampler": "your sampler lays them out",
            "stream": "a stream's order may carry meaning" if self._planner.pinning.keeps_passes else None,
        }.get(self._batching.order) or "no check has shown that another cut gives the same loss"
        self._announced: str | None = None

    def keep_whole_batches(self, reason: str) -> None:
        if self._state.grouping in ("split", "free") and self._state.grouping_checked_at != self._state.samples_seen:
            self._messages.warn(
                f"earlier steps were cut in another way than your own batches, but now {reason}. From step "
                f"{self._state.cursor.step + 1:,} on, steps take your batches whole. If that was always so, "
                "train again with a `batch_sampler` of your own, whose batches are never regrouped.",
                topic="grouping",
            )
        self._state.grouping, self._reason = "whole", reason

    @property
    def obstacle_to_merging(self) -> str | None:
        return None if self._state.grouping == "free" else f"passes stayed as they were, because {self._reason}"

    def _is_due(self, checked_at: int | None) -> bool:
        return checked_at is None or self._state.samples_seen >= max(2 * checked_at, 1)

    @property
    def rows_are_due(self) -> bool:
        state = self._state
        return (state.loss_mean is None or state.grouping is None) and self._is_due(state.rows_checked_at)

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
        return self._state.grouping != "whole" and self._is_due(self._state.grouping_checked_at)

    def check_forward_pass(self, raw: RawBatches, forbids_collectives: bool) -> bool:
        """False if a training pass does what no comparison of losses shows, and what another cut would change."""
        if not (raw.lengths_vary or forbids_collectives):
            return True
        self._passes.prepare_for_checks()
        seen = ForwardWatch.of(self._passes.objective, self._passes.counted(raw.collate(raw.batches[0])))
        if self._processes.any(raw.lengths_vary and seen.draws_noise_by_position):
            self.keep_whole_batches("training adds noise that may depend on their padding, as NEFTune's does")
        elif self._processes.any(forbids_collectives and seen.has_collectives):
            self.keep_whole_batches("the forward pass talks to the other processes")
        return self._state.grouping != "whole"

    def check_grouping(self, raw: RawBatches, width: int | None) -> bool:
        """
        Compare cuts that merge up to `width` samples and sort them or, without a `width`, only split batches.
        False if that ran out of memory.
        """
        state, evidence = self._state, self._weigh(lambda: cuts_to_compare(raw, width, self._batching.drop_last))
        if evidence.adds_up:
            assert evidence.mean is not None
            state.grouping, state.loss_mean = "split" if width is None else "free", evidence.mean.name
            state.lengths_vary = state.lengths_vary or raw.lengths_vary
        elif evidence.adds_up is False:
            self.keep_whole_batches(evidence.reason)
        state.grouping_checked_at = state.samples_seen
        return OUT_OF_MEMORY not in evidence.reason

    def _weigh(self, cuts: Callable[[], tuple[Cut, list[Cut]]]) -> Evidence:
        self._passes.prepare_for_checks()
        try:
            evidence = weigh_evidence(self._passes, *cuts())
        except Unsupported:
            raise
        except Exception as error:  # a model or a collator may take no batch but its own
            failure = describe(error)
            evidence = Evidence(None if failure == OUT_OF_MEMORY else False, reason=f"another cut fails ({failure})")
        return self._processes.from_main(evidence)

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
        is_shown = state.loss_mean is not None and state.grouping != "whole"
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

    def announce(self, plan: StepPlan, first: MicroBatch, mean: LossMean) -> None:
        """Say how grown steps are run, and what that changes for this loss."""
        state, device_batch = self._state, self._batching.device_batch_size
        way = "whole" if plan.has_whole_batches else state.grouping or "split"
        if state.resized and way != self._announced:
            self._announced, limit = way, self._planner.largest_pass
            evidence = "since that left the loss unchanged on real batches"
            evidence += ", but for BatchNorm" if has_batch_norm(self._passes.objective.model) else ""
            sorts = ", and sort texts by length" if state.lengths_vary and self._batching.order == "trainer" else ""
            texts = {
                "free": f"regroup their samples into passes of up to {limit:,} each{sorts}, {evidence}",
                "split": "accumulate your own batches, and split one where the size calls for it",
                "whole": f"accumulate your own batches whole, because {self._reason}",
            }
            self._messages.info(f"grown steps {texts[way]}.")
        if state.grouping == "whole" and not plan.has_whole_batches:
            self._messages.warn(
                f"`max_micro_batch_size` is below your device batch of {device_batch:,}, and {self._reason}. "
                "The loss sees the smaller batches."
            )
        if state.resized and mean.counts_tokens(first.inputs):
            self._messages.warn(
                "the stock run takes this loss's mean over the tokens of each batch. A grown step takes it over the "
                "tokens of the whole step, so that each token has the same weight."
            )
        if state.resized and mean is LossMean.SUM and self._planner.pinning.summed_loss_grows:
            self._messages.warn(
                'the loss is a sum, so it and its gradient grow with the batch. With lr_scaling="auto" they keep the '
                "scale of the first batch."
            )
        scale = self._passes.scale
        stock = scale * (self._processes.count if first.num_items is not None and self._passes.averages_tokens else 1)
        if stock > 1 and mean not in (LossMean.ITEMS, LossMean.SUM) and not self._passes.divides(first):
            self._messages.warn(
                f"this loss ignores `num_items_in_batch`, so the stock Trainer's gradient is {stock}× that of the "
                f"batch's mean loss. This run's is {scale}× at every batch size, as in one process. "
                "For 1×, set `trainer.model_accepts_loss_kwargs = False`, or use the count in `compute_loss_func`."
            )
