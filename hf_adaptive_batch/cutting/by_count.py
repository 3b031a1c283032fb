"""The cut of pinned runs. It fixes the passes' sizes before a sample is read, and the collator then gets each pass."""

from ..sizing.budget import ceil_div

# A sorted step of texts is cut into this many micro-batches, where the device batch allows.
_SORTED_MICRO_BATCHES = 4


def cut_by_count(size: int, limit: int, granule: int, smallest: int, processes: int) -> tuple[int, ...]:
    """Multiples of `granule` up to `limit`, and as many for each process where `smallest` allows."""
    passes = ceil_div(ceil_div(size // granule, processes), limit // granule)
    count = min(max(size // max(granule, smallest), 1), passes * processes)
    return tuple(granule * part for part in evenly(size // granule, count))


def limit_for_sorting(size: int, device_batch: int, processes: int) -> int:
    """Sorting saves no padding in a step of one pass."""
    return max(device_batch, ceil_div(ceil_div(size, processes), _SORTED_MICRO_BATCHES))


def evenly(size: int, count: int) -> tuple[int, ...]:
    smaller, larger = divmod(size, count)
    return (smaller + 1,) * larger + (smaller,) * (count - larger)
