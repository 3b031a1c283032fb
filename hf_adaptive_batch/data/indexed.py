"""The feed for a data set that is read by index, in the order of a sampler."""

from collections import deque
from collections.abc import Iterator
from typing import Any

from torch.utils.data import DataLoader

from ..sizing.budget import ceil_div
from ..utils.collectives import Processes
from ..utils.rng import derive_seed, seeded_rng
from .collation import Collator, Fetch, MicroBatch, Window, WindowReader
from .feed import Feed, RawBatches, StepData
from .order import EpochOrders
from .plan import Planner, StepPlan


class IndexedFeed(Feed):
    """It is its own loader's resizing batch sampler. What that has prefetched for a stale plan is dropped."""

    def __init__(self, stock: DataLoader, sampler: Any, planner: Planner, processes: Processes, seed: int) -> None:
        super().__init__(stock, planner, processes, seed)
        assert self._state.epoch_length is not None
        self._orders = EpochOrders(sampler, self._state.epoch_length, seed)
        self._reader = WindowReader(stock.dataset, stock.collate_fn)
        self._loader = self._window_loader(self._reader)
        self._restart: StepPlan | None = None  # where the sampler goes on, in place of the plan that follows
        # The plan and number of each fetch that has been yielded, and whose micro-batches have not been taken yet.
        self._in_flight: deque[tuple[StepPlan, int]] = deque()
        self._started_in_epoch = 0

    def open(self) -> None:
        self._orders.open(self._state.order, self._state.cursor, self._processes)

    def begin_epoch(self, sampler: Any, collator: Collator, length: int | None) -> None:
        self._orders.sampler, self._reader.collator = sampler, collator
        if not self.planner.pinning.is_pinned:
            # The Trainer ends an epoch at its first length, even if the data has grown since.
            self._orders.epoch_length = min(length or 0, self._state.epoch_length or 0)

    def save_place(self) -> None:
        self._state.order = self._orders.recipe_at(self._state.cursor)

    def next_step(self) -> StepData | None:
        cursor, planner = self._state.cursor, self.planner
        self._orders.forget_before(cursor.epoch)
        planner.epoch_end = self._orders.epoch_length
        if not planner.budget.steps_left(cursor, self._state.batch_size, self._state.resized) or not planner.epoch_end:
            return None
        if planner.follows_stock and not self._orders.is_drawn(cursor.epoch) and (plan := planner.at(cursor)):
            self._restart_at(plan)  # the stock loader seeds its workers before it draws the order
        planner.epoch_end = self._epoch_end(cursor.epoch)
        plan = self._within_order(planner.at(cursor))
        return None if plan is None else StepData(plan, self._prefetched(plan), planner.ends_epoch_early(plan))

    def _epoch_end(self, epoch: int) -> int:
        length, batching = self._orders.length(epoch, self.planner.follows_stock), self.planner.batching
        if length < self._orders.epoch_length and batching.drop_last:
            return length - length % (batching.device_batch_size * batching.processes)
        return length

    def _within_order(self, plan: StepPlan | None) -> StepPlan | None:
        """An epoch whose order falls short ends with a step, and no step runs into one."""
        if plan is None:
            return None
        start, full = plan.start, self._orders.epoch_length
        rest = self._epoch_end(start.epoch) - start.offset
        epochs = range(start.epoch, start.epoch + ceil_div(start.offset + plan.size, full))
        if plan.size <= rest or all(self._epoch_end(epoch) == full for epoch in epochs):
            return plan
        return self.planner.cut(start, rest) if rest > 0 else None

    def refetch(self, plan: StepPlan) -> Iterator[MicroBatch]:
        for fetch in self._fetches_of(plan, repeatable=True):
            yield from self._reader[fetch]

    def following(self, plan: StepPlan, samples: int) -> MicroBatch | None:
        # After the epoch's last batch comes its first.
        is_last = plan.start.offset + plan.size + samples > self._epoch_end(plan.start.epoch)
        first = -plan.start.offset if is_last else plan.size
        if is_last and plan.start.offset < samples:
            return None
        indices = self._orders.indices(plan.start, range(first, first + samples), ambient=False)
        seed = derive_seed(self._seed, "following", plan.start.step)
        return self._reader[Fetch(seed, [Window(indices, [samples])])][0]

    def raw_batches(self, count: int) -> RawBatches:
        """From all over the epoch, so that they show its classes and lengths even if the data is sorted."""
        epoch, planner = self._state.cursor.epoch, self.planner
        indices = self._orders.spread(epoch, planner.batching.device_batch_size, count, planner.follows_stock)
        with seeded_rng(derive_seed(self._seed, "check", epoch)):
            batches = [self._reader.read({epoch: batch}) for batch in indices]
        if isinstance(batches[0], list):
            return RawBatches(batches, self._reader.collator)
        return RawBatches(indices, lambda batch: self._reader.collator(self._reader.read({epoch: batch})))

    def __iter__(self) -> Iterator[Fetch]:
        """As the loader's sampler: one step's fetches after another's, as far ahead as the loader prefetches."""
        plan = self._restart
        while plan := self._within_order(plan):
            self._restart = None
            for number, fetch in enumerate(self._fetches_of(plan)):
                self._in_flight.append((plan, number))
                yield fetch
                if self._restart:
                    break
            plan = self._restart or self.planner.after(plan)

    def _fetches_of(self, plan: StepPlan, repeatable: bool = False) -> Iterator[Fetch]:
        ambient = self.planner.follows_stock and not repeatable
        by_length = plan.arrangement == "by_length"
        for cuts, seed in self._fetches(plan, is_seeded=not (ambient and plan.is_stock)):
            windows = [
                Window(self._orders.indices(plan.start, positions, ambient), sizes, by_length, plan.filler_size)
                for positions, sizes in cuts
            ]
            yield Fetch(seed, windows)

    def _prefetched(self, plan: StepPlan) -> Iterator[MicroBatch]:
        # As in a stock run, new workers bring in what has changed in the data set since the last epoch.
        renews_workers = self._loader.num_workers and not self._loader.persistent_workers
        is_stale = renews_workers and plan.start.epoch != self._started_in_epoch
        if self._iterator is None or is_stale or not self._skip_to(plan):
            self._restart_at(plan)
        for _ in range(plan.fetch_count):
            micro_batches = self._take_fetched()
            self._in_flight.popleft()
            yield from micro_batches

    def _restart_at(self, plan: StepPlan) -> None:
        self._restart, self._started_in_epoch = plan, plan.start.epoch
        self._in_flight.clear()
        self._start_fetching(plan.start.samples_seen, is_mid_epoch=plan.start.offset > 0)

    def _skip_to(self, plan: StepPlan) -> bool:
        """Drop what was prefetched for another plan. False if the loader has run out."""
        if self._in_flight and self._in_flight[0][1] == 0 and self._in_flight[0][0].fetches_as(plan):
            return True
        if plan.start.offset == 0 and (self.planner.follows_stock or not self.planner.pinning.is_pinned):
            return False
        self._restart = plan
        for _ in range(len(self._in_flight)):
            self._take_fetched()
            self._in_flight.popleft()
        return self._fetch()
