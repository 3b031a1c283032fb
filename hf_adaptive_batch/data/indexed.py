"""The feed for a data set that is read by index, in the order of a sampler."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

from torch.utils.data import DataLoader

from ..utils.collectives import Processes
from ..utils.rng import derive_seed, forked_rng, seeded_rng
from .collation import MicroBatch
from .feed import Feed, RawBatches, StepData
from .order import EpochOrders
from .plan import Planner, StepPlan
from .reader import Window, WindowReader
from .sampler import ResizingBatchSampler


class IndexedFeed(Feed):
    def __init__(self, stock: DataLoader, sampler: Any, planner: Planner, processes: Processes, seed: int) -> None:
        super().__init__(stock, planner, processes, seed)
        state = planner.state
        assert state.epoch_length is not None
        self._orders = EpochOrders(sampler, state.epoch_length, seed)
        self._reader = WindowReader(stock.dataset, stock.collate_fn)
        self._sampler = ResizingBatchSampler(planner.after, self._windows_of)
        self._loader = self._reader.loader(self._sampler, self._worker_settings)
        self._ahead: list[MicroBatch] | None = None
        self._started_in_epoch = 0

    def open(self) -> None:
        self._orders.open(self._state.order, self._state.cursor, self._processes)

    def begin_epoch(self, sampler: Any, collator: Callable[[list[Any]], Any], length: int | None) -> None:
        self._orders.sampler, self._reader.collator = sampler, collator
        if not self.planner.pinning.steps_cross_epochs:
            # The Trainer ends an epoch at its first length, even if the data has grown since.
            self.planner.epoch_end = self._orders.epoch_length = min(length or 0, self._state.epoch_length or 0)

    def save_place(self) -> None:
        self._state.order = self._orders.recipe_at(self._state.cursor)

    def next_step(self) -> StepData | None:
        plan = self.planner.at(self._state.cursor)
        if plan is None:
            return None
        self._orders.forget_before(plan.start.epoch - 1)
        return StepData(plan, self._prefetched(plan), self.planner.ends_epoch_early(plan))

    def replan(self, plan: StepPlan) -> StepPlan:
        return self.planner.cut(plan.start, plan.size)

    def refetch(self, plan: StepPlan) -> Iterator[MicroBatch]:
        for window in self._windows_of(plan, repeatable=True):
            yield from self._reader[window]

    def following(self, plan: StepPlan, samples: int) -> MicroBatch | None:
        # After the epoch's last batch comes its first.
        is_last = plan.start.offset + plan.size + samples > self._orders.epoch_length
        first = -plan.start.offset if is_last else plan.size
        if is_last and plan.start.offset < samples:
            return None
        indices = self._orders.indices(plan.start, range(first, first + samples), ambient=False)
        return self._reader[Window(indices, [samples], derive_seed(self._seed, "following", plan.start.step))][0]

    def raw_batches(self, count: int) -> RawBatches:
        """From all over the epoch, so that they show its classes and lengths even if the data is sorted."""
        epoch, planner = self._state.cursor.epoch, self.planner
        indices = self._orders.spread(epoch, planner.batching.device_batch_size, count, planner.follows_stock)
        with seeded_rng(derive_seed(self._seed, "check", epoch)):
            batches = [self._reader.read({epoch: batch}) for batch in indices]
        if isinstance(batches[0], list):
            return RawBatches(batches, self._reader.collator)
        return RawBatches(indices, lambda batch: self._reader.collator(self._reader.read({epoch: batch})))

    def _windows_of(self, plan: StepPlan, repeatable: bool = False) -> Iterator[Window]:
        ambient = self.planner.follows_stock and not repeatable
        for positions, sizes, seed in self._windows(plan):
            yield Window(
                self._orders.indices(plan.start, positions, ambient),
                sizes,
                None if ambient and plan.is_stock else seed,
                plan.arrangement == "by_length",
                plan.filler_size,
            )

    def _prefetched(self, plan: StepPlan) -> Iterator[MicroBatch]:
        # As in a stock run, new workers bring in what has changed in the data set since the last epoch.
        renews_workers = self._loader.num_workers and not self._loader.persistent_workers
        is_stale = renews_workers and plan.start.epoch != self._started_in_epoch
        if self._iterator is None or is_stale or not self._skip_to(plan):
            self._start(plan)
        for _ in plan.windows(self._processes.rank):
            micro_batches = self._take()
            if self.planner.follows_stock:
                self._fetch()  # accelerate's loader looks one batch ahead, which orders the random draws
            yield from micro_batches

    def _skip_to(self, plan: StepPlan) -> bool:
        """Drop what was prefetched for another plan. False if the loader has run out."""
        in_flight = self._sampler.in_flight
        if in_flight and in_flight[0] == (plan, 0):
            return True
        if plan.start.offset == 0 and (self.planner.follows_stock or not self.planner.pinning.steps_cross_epochs):
            return False
        self._sampler.go_to(plan)
        for _ in range(len(in_flight)):
            self._take()
        return self._fetch()

    def _start(self, plan: StepPlan) -> None:
        self._ahead, self._started_in_epoch = None, plan.start.epoch
        self._sampler.in_flight.clear()
        self._sampler.go_to(plan)
        # In the middle of an epoch, an unbroken run had fetched this far before the checkpoint.
        with forked_rng() if plan.start.offset else nullcontext():
            self._start_loader(plan.start.samples_seen)
            self._fetch()

    def _fetch(self) -> bool:
        """Have the next window at hand. False if the loader has run out."""
        assert self._iterator is not None
        if self._ahead is None:
            self._ahead = next(self._iterator, None)
        return self._ahead is not None

    def _take(self) -> list[MicroBatch]:
        self._fetch()
        micro_batches, self._ahead = self._ahead, None
        assert micro_batches is not None
        self._sampler.in_flight.popleft()
        return micro_batches
