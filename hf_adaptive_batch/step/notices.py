"""What a run says about how its steps are cut into passes, and about what that changes for its loss."""

from enum import Enum, auto

from ..checks.evidence import Evidence
from ..checks.means import LossMean
from ..data.collation import MicroBatch
from ..data.plan import Planner, StepPlan
from ..utils.messages import Messages
from .passes import TrainingPasses

_CHECKED = "A check on real batches found the same gradient."
_NO_EVIDENCE = "no check has shown that other passes give the same gradient"
# Any other obstacle than a veto may be gone a step later, so it is announced only once it has held so many steps.
_STEPS_TO_SETTLE = 25


class _Way(Enum):
    WHOLE = auto()
    SPLIT = auto()
    MERGED = auto()


class Notices:
    """Each way of running a step is announced once, so that an odd step, such as a short last one, flips nothing."""

    def __init__(self, planner: Planner, passes: TrainingPasses, evidence: Evidence, messages: Messages) -> None:
        self._planner = planner
        self._state = planner.state
        self._passes = passes
        self._messages = messages
        self._announced: set[_Way] = set()
        self._obstacle: str | None = _NO_EVIDENCE
        self._evidence = evidence
        self._whole_steps = 0

    @property
    def obstacle_to_merging(self) -> str | None:
        obstacle = self._planner.vetoes.obstacle or (None if _Way.MERGED in self._announced else self._obstacle)
        return obstacle and f"your batches did not share passes, because {obstacle}"

    def of_passes(self, plan: StepPlan, has_regrouped: bool, obstacle: str | None) -> None:
        """`obstacle` says why a step that could have been regrouped was not."""
        planner, veto = self._planner, self._planner.vetoes.obstacle
        if has_regrouped or not plan.has_whole_batches:
            self._evidence.note_recut()
        self._obstacle = veto or obstacle or self._obstacle
        if not (self._state.resized or planner.options.regroup):
            return
        way = _Way.WHOLE if plan.has_whole_batches else _Way.SPLIT
        if has_regrouped or (way is _Way.SPLIT and planner.rules.may_merge):
            way = _Way.MERGED
        is_final = veto is not None or obstacle in self._state.refused_kinds.values()
        self._whole_steps += way is _Way.WHOLE and plan.passes > 1
        is_settled = way is not _Way.WHOLE or self._whole_steps >= _STEPS_TO_SETTLE
        is_news = way is _Way.MERGED or (is_settled and not self._announced) or (way is _Way.WHOLE and is_final)
        if is_news and way not in self._announced:
            self._announced.add(way)
            is_grown = self._state.batch_size > self._state.first_batch_size
            self._messages.info(f"{'grown ' if is_grown else ''}steps {self._describe(way)}")
        if veto and planner.options.max_micro_batch_tokens:
            self._messages.warn(f"`max_micro_batch_tokens` has no effect, because your batches stay whole: {veto}.")

    def _describe(self, way: _Way) -> str:
        planner = self._planner
        if way is _Way.WHOLE:
            return f"accumulate your own batches whole, because {self._obstacle}."
        if way is _Way.SPLIT:
            return "accumulate your own batches, and split one where the size calls for it."
        if planner.pinning.keeps_passes:
            sorts = ", and sort texts by length" if self._state.lengths_vary else ""
            remark = "BatchNorm takes its statistics from each such pass." if planner.has_batch_norm else _CHECKED
            return f"regroup their samples into passes of up to {planner.largest_pass:,} each{sorts}. {remark}"
        if planner.has_batch_norm:
            return f"run several of your batches in one pass, and BatchNorm still normalises each alone. {_CHECKED}"
        return f"regroup the samples of your batches into fuller forward passes. {_CHECKED}"

    def of_weights(self, plan: StepPlan, first: MicroBatch, mean: LossMean) -> None:
        state, vetoes = self._state, self._planner.vetoes
        if vetoes.grouping == "whole" and not plan.has_whole_batches:
            reason = vetoes.obstacle or "the loss depends on which samples share a batch"
            self._messages.warn(
                f"`max_micro_batch_size` is below your device batch of {self._planner.batching.device_batch_size:,}, "
                f"and {reason}. The loss sees the smaller batches."
            )
        if state.resized and mean.counts_tokens(first.inputs):
            self._messages.warn(
                "the stock run takes this loss's mean over the tokens of each batch. A grown step takes it over the "
                "tokens of the whole step, so that each token has the same weight."
            )
        if state.resized and mean is LossMean.SUM and self._planner.pinning.is_pinned:
            self._messages.warn(
                'the loss is a sum, so it and its gradient grow with the batch. With lr_scaling="auto" they keep the '
                "scale of the first batch."
            )
        scale = self._passes.scale
        stock = scale * (
            self._passes.engine.processes.count if first.num_items is not None and self._passes.averages_tokens else 1
        )
        if stock > 1 and mean not in (LossMean.ITEMS, LossMean.SUM) and not self._passes.divides(first):
            self._messages.warn(
                f"this loss ignores `num_items_in_batch`, so the stock Trainer's gradient is {stock}× that of the "
                f"batch's mean loss. This run's is {scale}× at every batch size, as in one process. "
                "For 1×, set `trainer.model_accepts_loss_kwargs = False`, or use the count in `compute_loss_func`."
            )
