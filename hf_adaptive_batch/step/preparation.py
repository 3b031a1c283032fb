"""The checks that come before a step, each only when the step needs it."""

from ..data.collation import MicroBatch
from ..data.feed import Feed
from ..data.plan import Planner, StepPlan
from ..sizing.options import Options
from ..sizing.state import RunState
from ..utils.messages import Messages
from .engines import Engine
from .loss_check import LossCheck
from .objective import TrainerObjective
from .passes import TrainingPasses
from .regrouping import collated, most_varied
from .room import can_accumulate, samples_that_fit

# A check chooses its batches from about so many samples, in at most so many batches.
_CANDIDATE_SAMPLES = 256
_MOST_CANDIDATE_BATCHES = 32


class Preparation:
    """Decides how far a step may depart from the user's own batches: in its cut, and in its memory."""

    def __init__(
        self,
        options: Options,
        state: RunState,
        planner: Planner,
        feed: Feed,
        loss_check: LossCheck,
        objective: TrainerObjective,
        passes: TrainingPasses,
        engine: Engine,
        messages: Messages,
    ) -> None:
        self._options = options
        self._state = state
        self._planner = planner
        self._feed = feed
        self._loss_check = loss_check
        self._objective = objective
        self._passes = passes
        self._engine = engine
        self._messages = messages
        # One process can redo a step that does not fit, and a sharded engine keeps its gradient anyway.
        self._is_accumulation_shown = (
            engine.processes.count == 1 or engine.is_sharded or planner.batching.accumulation_steps > 1
        )

    def check_grouping(self, plan: StepPlan, test_wants_parts: bool = False) -> None:
        batching, state = self._planner.batching, self._state
        if not self._loss_check.grouping_is_due or not self._would_regroup(plan, test_wants_parts):
            return
        device_batch = batching.device_batch_size
        raw = self._feed.raw_batches(min(max(_CANDIDATE_SAMPLES // device_batch, 2), _MOST_CANDIDATE_BATCHES))
        if not raw.batches:
            return
        raw, width = most_varied(raw), None
        if batching.order == "trainer":
            fitting = state.micro_batch_limit or 0
            if state.resized and state.micro_batch_limit is None and not self._engine.is_sharded:
                fitting = self._find_limit(collated(raw, raw.batches[0]))
            width = min(max(fitting, device_batch), 2 * device_batch)
            width -= width % device_batch * batching.drop_last
        if not self._loss_check.check_grouping(raw, width) and (width or 0) > device_batch:
            self._messages.warn(
                "merging", f"a pass of {width:,} samples ran out of memory, so passes stay at {device_batch:,}."
            )
            self._planner.reset_limit()
            self._loss_check.check_grouping(raw, device_batch)

    def _would_regroup(self, plan: StepPlan, test_wants_parts: bool) -> bool:
        batching = self._planner.batching
        if batching.order == "trainer":
            return not plan.is_stock or test_wants_parts
        if batching.order == "batch_sampler" or batching.drop_last:
            return False
        if self._options.wants_exact_sizes or self._planner.micro_batch_limit < batching.device_batch_size:
            return not plan.is_stock or test_wants_parts
        return test_wants_parts and batching.order == "stream"

    def _find_limit(self, longest: MicroBatch) -> int:
        """Set the micro-batch limit, and return how many samples would fit in a pass."""
        device_batch, processes = self._planner.batching.device_batch_size, self._engine.processes
        if processes.count > 1 and device_batch > 1:
            return device_batch
        self._passes.prepare_for_checks()
        fitting = samples_that_fit(
            self._objective, self._passes.counted(longest), bool(self._engine.trainer.optimizer.state)
        )
        # Several processes cannot redo a step, so they stay with what has been shown to fit. And a device batch of one
        # is often all that the collator or the model can take.
        self._planner.micro_batch_limit = max(fitting, device_batch) if device_batch > 1 else 1
        return min(processes.gather(fitting))

    def has_room_for(self, plan: StepPlan, first: MicroBatch) -> bool:
        if self._is_accumulation_shown or plan.passes == 1 or not self._state.resized:
            return True
        self._is_accumulation_shown = True
        self._passes.prepare_for_checks()
        return not self._engine.processes.any(not can_accumulate(self._objective, first))
