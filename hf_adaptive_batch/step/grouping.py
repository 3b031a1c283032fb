"""The check that comes before the collator gets other samples than one of the user's batches."""

from ..checks.collated import cuts_to_compare, has_varied_lengths, most_varied
from ..checks.comparison import Finding
from ..checks.evidence import Evidence
from ..checks.memory import growth_that_fits
from ..data.feed import Feed, RawBatches
from ..data.plan import StepPlan
from ..utils.messages import Messages
from .passes import TrainingPasses
from .regrouping import NOISE_BY_POSITION

# A check chooses its batches from about so many samples, in at most so many batches.
_CANDIDATE_SAMPLES = 256
_MOST_CANDIDATE_BATCHES = 32


class Grouping:
    """Any run may split a batch where a size calls for it. Only a pinned run, which cuts by count, merges them."""

    def __init__(self, feed: Feed, passes: TrainingPasses, evidence: Evidence, messages: Messages) -> None:
        self._feed = feed
        self._planner = feed.planner
        self._batching = feed.planner.batching
        self._state = feed.planner.state
        self._passes = passes
        self._engine = passes.engine
        self._evidence = evidence
        self._messages = messages

    @property
    def may_be_needed(self) -> bool:
        """A quick look, which spares most steps the making of a plan."""
        planner, state = self._planner, self._state
        is_stock = planner.follows_stock and planner.memory.samples_per_pass >= self._batching.device_batch_size
        is_regular = not (planner.pinning.exact_sizes or planner.options.max_samples)
        is_regular &= not state.batch_size % self._batching.device_batch_size and state.micro_batch_limit is None
        return (planner.pinning.is_pinned or not (is_stock or is_regular)) and self._evidence.grouping_is_due

    def check(self, plan: StepPlan, test_wants_parts: bool = False) -> None:
        if not self._would_collate_otherwise(plan, test_wants_parts):
            return
        device_batch, processes = self._batching.device_batch_size, self._engine.processes
        raw = self._feed.raw_batches(min(max(_CANDIDATE_SAMPLES // device_batch, 2), _MOST_CANDIDATE_BATCHES))
        if not raw.batches:
            return
        raw = most_varied(raw)
        findings = self._passes.objective.findings(lambda: self._passes.counted(raw.collate(raw.batches[0])))
        if findings.draws_noise_by_position and processes.any(has_varied_lengths(raw)):
            self._evidence.veto(NOISE_BY_POSITION)
        elif self._planner.rules.could_merge:
            self._check_merging(raw)
        else:
            self._compare(raw, None)

    def _would_collate_otherwise(self, plan: StepPlan, test_wants_parts: bool) -> bool:
        pinning, rules, batching = self._planner.pinning, self._planner.rules, self._batching
        if not (rules.could_merge or rules.could_split):
            return False
        if not pinning.keeps_passes and batching.device_batch_size == 1:
            return False
        if pinning.is_pinned:
            return not plan.is_stock or test_wants_parts
        is_free_to_split = batching.order in ("trainer", "stream") or pinning.exact_sizes
        # Until there is evidence, a plan is rounded to whole batches, even where `max_batch_size` is no multiple.
        has_odd_size = self._state.resized and self._state.batch_size % batching.device_batch_size > 0
        wants_parts = not plan.has_whole_batches or (has_odd_size and batching.order == "trainer")
        return wants_parts or (test_wants_parts and is_free_to_split)

    def _compare(self, raw: RawBatches, width: int | None) -> Finding:
        """Cuts that merge up to `width` samples and sort them or, without a `width`, only split batches."""
        finding = self._evidence.check_grouping(
            lambda: cuts_to_compare(raw, width, self._batching.drop_last), "split" if width is None else "free"
        )
        if finding is Finding.MATCH:
            self._state.lengths_vary = self._state.lengths_vary or raw.lengths_vary
        return finding

    def _check_merging(self, raw: RawBatches) -> None:
        state, device_batch = self._state, self._batching.device_batch_size
        fitting = state.micro_batch_limit or 0
        if state.resized and state.micro_batch_limit is None and not self._engine.is_sharded:
            fitting = self._find_limit(raw)
        width = min(max(fitting, device_batch), 2 * device_batch)
        if self._batching.drop_last:
            width -= width % device_batch
        if self._compare(raw, width) is Finding.SHORTAGE and width > device_batch:
            self._messages.warn(f"a pass of {width:,} samples ran out of memory, so passes stay at {device_batch:,}.")
            self._planner.memory.reset()
            self._compare(raw, device_batch)
        if self._engine.is_sharded and self._planner.rules.may_merge and state.micro_batch_limit is None:
            self._messages.warn(
                f"a sharded model cannot redo a pass, so passes stay at {device_batch:,} samples. If the device has "
                "room for more, set `max_micro_batch_size`: larger passes save time."
            )

    def _find_limit(self, raw: RawBatches) -> int:
        """Set the limit of a run that cuts by count, and return how many samples would fit in a pass."""
        processes, device_batch = self._engine.processes, self._batching.device_batch_size
        if processes.count > 1 and device_batch > 1:
            return device_batch
        longest = self._passes.counted(raw.collate(raw.batches[0]))
        growth = growth_that_fits(self._passes.objective, longest, bool(self._engine.trainer.optimizer.state))
        fitting = min(processes.gather(int(growth * longest.samples)))
        # A device batch of one is often all that the collator can take.
        self._planner.memory.limit_samples(max(fitting, device_batch) if device_batch > 1 else 1)
        return fitting
