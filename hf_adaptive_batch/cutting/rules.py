"""How far a step may depart from the user's own batches. Plain values, no Trainer."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal

from ..sizing.options import Pinning


@dataclass(frozen=True)
class Batching:
    """How the user's own run makes its batches."""

    # Who lays out the order: one of the Trainer's own samplers, the user's sampler, a stream or a batch sampler.
    order: Literal["trainer", "sampler", "stream", "batch_sampler"]
    device_batch_size: int
    accumulation_steps: int
    processes: int
    drop_last: bool = False
    follows_length: bool = False


@dataclass(frozen=True)
class CutRules:
    """What the collator may be given, besides one of the user's own batches."""

    could_split: bool  # given evidence that the loss stays the same
    could_merge: bool
    has_evidence: bool
    may_split: bool  # a part of a batch
    may_merge: bool  # any samples of the step, in any order. Only pinned runs do that.
    takes_any_size: bool  # a step need not be a whole number of the user's batches
    allows_small_filler: bool  # a process that is dealt nothing may run two samples in place of a full batch


def cut_rules(batching: Batching, pinning: Pinning, grouping: str | None, has_batch_norm: bool) -> CutRules:
    """`grouping` is what the check of the loss has shown: "whole", "split", "free", or None for nothing yet."""
    could_split = not batching.drop_last and batching.order != "batch_sampler"
    could_merge = batching.order == "trainer" and pinning.keeps_passes
    has_evidence = grouping in ("split", "free")
    # Sizes that the user has named hold until there is evidence against them.
    may_split = could_split and (grouping != "whole" if pinning.exact_sizes else has_evidence)
    return CutRules(
        could_split,
        could_merge,
        has_evidence,
        may_split,
        may_merge=could_merge and grouping == "free",
        takes_any_size=may_split and (pinning.exact_sizes or batching.order == "trainer"),
        allows_small_filler=pinning.keeps_passes and (may_split or (could_split and has_batch_norm and could_merge)),
    )


class VarianceSource(Enum):
    """The `microbatch` estimator compares two gradients or more. This is where a step of one batch gets another."""

    NEXT_BATCH = auto()  # one more pass, over the batch that follows
    SPLIT_COPY = auto()  # passes of its own over the parts of the batch
    SPLIT_STEP = auto()  # the step itself is trained in parts, if it may be split
    NOWHERE = auto()


@dataclass(frozen=True)
class SingleBatchRules:
    is_norm_test: bool  # the other tests need the gradients to be those of the step's own samples
    has_own_passes: bool  # a pass can be run apart from the training
    may_split_stock_step: bool  # even where the next batch could serve
    is_monitoring: bool  # the run has to stay the stock run

    def source(self, is_stock_step: bool, may_split: bool) -> VarianceSource:
        can_use_next_batch = self.is_norm_test and self.has_own_passes
        if is_stock_step and can_use_next_batch and not (may_split and self.may_split_stock_step):
            return VarianceSource.NEXT_BATCH
        if is_stock_step and self.is_monitoring:
            return VarianceSource.SPLIT_COPY if may_split and self.has_own_passes else VarianceSource.NOWHERE
        return VarianceSource.SPLIT_STEP
