"""What the feeds have in common."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils.data import DataLoader

from ..sizing.timer import StepTimer
from ..utils.collectives import Processes
from ..utils.internals.torch import stop_workers
from ..utils.rng import derive_seed, forked_rng, seeded_rng
from .collation import Collator, MicroBatch, WindowReader, WorkerSetup, collate, sample_length
from .plan import Planner, StepPlan

_WORKER_SETTINGS = (
    *("num_workers", "timeout", "worker_init_fn", "multiprocessing_context"),
    *("prefetch_factor", "persistent_workers", "pin_memory"),
)


@dataclass(frozen=True)
class StepData:
    plan: StepPlan
    micro_batches: Iterator[MicroBatch]
    ends_epoch: bool = False  # where the budget could not know: a stream's, or that of a data set that has shrunk


@dataclass(frozen=True)
class RawBatches:
    """Some of the user's own batches before collation, the same on every process."""

    batches: list[list[Any]]
    collator: Collator

    @property
    def lengths_vary(self) -> bool:
        return len({sample_length(sample) for batch in self.batches for sample in batch}) > 1

    def collate(self, samples: list[Any], seed: int = 0) -> MicroBatch:
        with seeded_rng(seed):
            return collate(samples, self.collator)


class Feed:
    """Serves this process's micro-batches for the step at the run's cursor. It owns the order of the data."""

    _loader: DataLoader

    def __init__(self, stock: DataLoader, planner: Planner, processes: Processes, seed: int) -> None:
        self.planner = planner
        self._state = planner.state
        self._processes = processes
        self._seed = seed
        self._stock_generator = stock.generator
        self._worker_settings = {name: getattr(stock, name) for name in _WORKER_SETTINGS}
        self.timer = StepTimer()  # told of the time that the user's data set and collator take
        self._iterator: Iterator[Any] | None = None
        self._ahead: list[MicroBatch] | None = None  # the loader's next fetch

    def open(self) -> None:
        """Make sure that the data can go on from the run's state."""
        raise NotImplementedError

    def begin_epoch(self, sampler: Any, collator: Collator, length: int | None) -> None:
        """Take over what the user's loader holds once the callbacks have had their turn."""
        raise NotImplementedError

    def next_step(self) -> StepData | None:
        """None when there is no sample left."""
        raise NotImplementedError

    def replan(self, plan: StepPlan) -> StepPlan:
        """The current step, cut as the run's state now has it."""
        return self.planner.cut(plan.start, plan.size)

    def refetch(self, plan: StepPlan) -> Iterator[MicroBatch]:
        """The current step again, possibly cut another way."""
        raise NotImplementedError

    def put_back(self) -> None:
        """Give up the current step, so that `next_step` starts at the same sample."""

    def following(self, plan: StepPlan, samples: int) -> MicroBatch | None:
        """A look at up to `samples` of the batch after the current step; None where there is none at hand."""
        raise NotImplementedError

    def raw_batches(self, count: int) -> RawBatches:
        """Up to `count` batches to check the loss on."""
        raise NotImplementedError

    def save_place(self) -> None:
        """Put into the run's state what `open` needs, besides the cursor, to go on in the same order."""
        raise NotImplementedError

    def close(self) -> None:
        stop_workers(self._iterator)
        self._iterator = None

    def _window_loader(self, reader: WindowReader) -> DataLoader:
        """For a feed that is its own loader's sampler."""
        settings = self._worker_settings | {"worker_init_fn": WorkerSetup(self._worker_settings["worker_init_fn"])}
        return DataLoader(reader, None, sampler=self, collate_fn=list, **settings)  # type: ignore[arg-type]

    def _start_loader(self, seed_part: int) -> None:
        # The stock loader seeds its workers from the global generator at each epoch's start, unless they persist.
        cursor, persist = self._state.cursor, self._loader.persistent_workers
        draws_seed = self.planner.follows_stock and cursor.offset == 0 and (cursor.step == 0 or not persist)
        private = torch.Generator().manual_seed(derive_seed(self._seed, "workers", seed_part))
        self._loader.generator = self._stock_generator if draws_seed else private
        if not persist:
            self.close()
        self._iterator = iter(self._loader)

    def _start_fetching(self, seed_part: int, is_mid_epoch: bool) -> None:
        self._ahead = None
        with forked_rng() if is_mid_epoch else nullcontext():  # an unbroken run had fetched this before its checkpoint
            self._start_loader(seed_part)
            self._fetch()

    def _fetch(self) -> bool:
        """Have the next fetch at hand. False if the loader has run out."""
        assert self._iterator is not None
        self._ahead = self._ahead or self.timer.theirs(next, self._iterator, None)
        return self._ahead is not None

    def _take_fetched(self) -> list[MicroBatch]:
        self._fetch()
        micro_batches, self._ahead = self._ahead, None
        assert micro_batches is not None
        if self.planner.follows_stock:
            self._fetch()  # accelerate's loader looks one batch ahead, which orders the random draws
        return micro_batches

    def _fetches(
        self, plan: StepPlan, is_seeded: bool = True
    ) -> Iterator[tuple[list[tuple[Sequence[int], list[int]]], int | None]]:
        """For each fetch: the positions and the micro-batch sizes of its windows, and a seed for random transforms."""
        rank = self._processes.rank
        for index, cuts in enumerate(plan.fetches(rank)):
            windows = [(cut or range(plan.filler_size), [len(cut)]) for cut in cuts]
            if plan.arrangement == "by_length":
                positions = [position for cut in cuts for position in cut]
                windows = [(positions or range(plan.filler_size), [len(cut) for cut in cuts])]
            yield windows, derive_seed(self._seed, plan.start.samples_seen, rank, index) if is_seeded else None
