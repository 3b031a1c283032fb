"""Why a step's batches may have to stay as they are."""

from ..sizing.options import Options
from ..sizing.state import RunState
from .rules import Batching


class Vetoes:
    """
    A veto follows from the set-up, so each start works it out again. Evidence is about the loss itself, and a
    checkpoint keeps it.
    """

    def __init__(self, state: RunState, options: Options, batching: Batching, has_batch_norm: bool) -> None:
        self._state = state
        self._options = options
        self._order = batching.order
        self._keeps_passes = options.pinning.keeps_passes
        self._on_any_change = "you have set `regroup=False`" if options.regroup is False else None
        self._on_regrouping: str | None = None
        self.is_paused = False  # a forecast times the user's own batches between regrouped steps
        self._keeps_batch_statistics = has_batch_norm and options.max_micro_batch_size is None
        if options.regroup is False and (options.max_micro_batch_size or 2**63) < batching.device_batch_size:
            raise ValueError(
                f"`max_micro_batch_size`={options.max_micro_batch_size} would split your batches of "
                f"{batching.device_batch_size}, but `regroup`=False keeps them whole. Remove one."
            )

    def keep_whole_batches(self, reason: str) -> None:
        self._on_any_change = self._on_any_change or reason

    def forbid_regrouping(self, reason: str) -> None:
        """A batch may still be split where the step's size calls for it."""
        self._on_regrouping = self._on_regrouping or reason

    @property
    def grouping(self) -> str | None:
        """What the collator may be given: "whole" batches, "split" ones or "free" choices. None until a check."""
        return "whole" if self._on_any_change or self._keeps_batch_statistics else self._state.grouping

    @property
    def allow_regrouping(self) -> bool:
        has_started = self._state.resized or bool(self._options.regroup)
        return has_started and not self._keeps_passes and not self.is_paused and self.obstacle is None

    @property
    def obstacle(self) -> str | None:
        """What keeps batches from sharing a pass, in words that follow "because"."""
        if reason := self._on_any_change or self._state.grouping_reason or self._on_regrouping:
            return reason
        if self._keeps_passes and self._keeps_batch_statistics:
            return "BatchNorm takes its statistics from each batch (`max_micro_batch_size` sets another size)"
        if self._keeps_passes and self._order == "stream":
            return "a stream's order may carry meaning"
        if self._order in ("sampler", "batch_sampler") and not self._options.regroup:
            sampler = self._order.replace("_", " ")
            return f"your own {sampler} chooses them (`regroup=True` lets them share passes all the same)"
        return None
