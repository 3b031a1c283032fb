"""The cut of pinned runs. It fixes the passes' sizes before a sample is read, and the collator then gets each pass."""

from dataclasses import dataclass

from ..sizing.budget import ceil_div
from ..sizing.options import Options
from .rules import Batching

# A sorted step of texts is cut into this many micro-batches, where the device batch allows.
_SORTED_MICRO_BATCHES = 4


@dataclass(frozen=True)
class CutByCount:
    batching: Batching
    options: Options
    has_batch_norm: bool

    def sizes(self, size: int, limit: int, sorts: bool) -> tuple[int, ...]:
        """Of the micro-batches of a step of `size`: none above `limit`, and as many for each process where it can."""
        processes = self.batching.processes
        if sorts and self.options.max_micro_batch_size is None:  # sorting saves no padding in a step of one pass
            for_sorting = ceil_div(ceil_div(size, processes), _SORTED_MICRO_BATCHES)
            limit = min(limit, max(self.batching.device_batch_size, for_sorting))
        # BatchNorm fails on one sample, so a process goes without samples rather than take one.
        smallest = 2 if self.has_batch_norm and processes > 1 and limit > 2 else 1
        granule = self.granule(size, limit)
        passes = ceil_div(ceil_div(size // granule, processes), limit // granule)
        count = min(max(size // max(granule, smallest), 1), passes * processes)
        return tuple(granule * part for part in evenly(size // granule, count))

    def granule(self, size: int, limit: int) -> int:
        """Micro-batches are multiples of the device batch where they can be, which also suits a GPU's kernels."""
        device_batch = self.batching.device_batch_size
        is_exact = self.options.pinning.exact_sizes and not self.batching.drop_last
        return 1 if is_exact or size % device_batch or limit < device_batch else device_batch


def evenly(size: int, count: int) -> tuple[int, ...]:
    smaller, larger = divmod(size, count)
    return (smaller + 1,) * larger + (smaller,) * (count - larger)
