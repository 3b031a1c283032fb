"""What the two feeds have in common."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torch.utils.data import DataLoader

from ..utils.collectives import Processes
from ..utils.rng import derive_seed
from .collation import MicroBatch
from .plan import Planner, StepPlan


@dataclass(frozen=True)
class StepData:
    plan: StepPlan
    micro_batches: Iterator[MicroBatch]
    ends_stream: bool = False


class Feed:
    """Serves this process's micro-batches for the step at the run's cursor."""

    def __init__(self, planner: Planner, processes: Processes, seed: int) -> None:
        self.planner = planner
        self.state = planner.policy.state
        self.processes = processes
        self.rank = processes.rank
        self.seed = seed

    def next_step(self) -> StepData | None:
        """None when there is no sample left."""
        raise NotImplementedError

    def refetch(self, plan: StepPlan) -> Iterator[MicroBatch]:
        """The current step again, possibly cut another way."""
        raise NotImplementedError

    def bookmark(self) -> dict[str, Any] | None:
        """What `open` needs, besides the cursor, to go on in the same order."""
        raise NotImplementedError

    def open(self) -> None:
        """Make sure that the data can go on from the run's state."""
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    def _windows(self, plan: StepPlan) -> Iterator[tuple[Sequence[int], list[int], int]]:
        """For each window, the positions to fetch, the micro-batch sizes, and a seed for its random transforms."""
        for index, window in enumerate(plan.windows(self.rank)):
            positions = window[0] if len(window) == 1 else [position for cut in window for position in cut]
            seed = derive_seed(self.seed, plan.start.samples_seen, self.rank, index)
            yield positions or range(min(2, plan.size)), [len(cut) for cut in window], seed


def worker_settings(loader: DataLoader) -> dict[str, Any]:
    names = (
        "num_workers",
        "timeout",
        "worker_init_fn",
        "multiprocessing_context",
        "prefetch_factor",
        "persistent_workers",
    )
    return {name: getattr(loader, name) for name in names}


def stop_workers(iterator: Any) -> None:
    # torch has no public way to do this, and a traceback can keep an iterator alive for long.
    if shutdown := getattr(iterator, "_shutdown_workers", None):
        shutdown()


def different_order_error(cause: str) -> ValueError:
    return ValueError(
        f"Cannot resume at the checkpoint's place in the data: {cause}. Samples would be skipped or repeated. Resume "
        "with the original data set, seeds and loader settings, or set `ignore_data_skip=True` to start the current "
        "epoch afresh."
    )
