"""The feed for a batch sampler of the user's own. Each of its batches is read and collated once, and whole."""

import inspect
import math
from collections.abc import Iterator
from typing import Any

from torch.utils.data import DataLoader

from ..sizing.budget import ceil_div
from ..utils.collectives import Processes
from ..utils.rng import derive_seed
from .collation import Collator, Fetch, MicroBatch, Window, WindowReader
from .feed import Feed, StepData
from .order import EpochBatches, different_order_error
from .plan import Planner, StepPlan

Place = tuple[int, int]  # an epoch, and one of its passes, in which each process takes a batch


class BatchSamplerFeed(Feed):
    """Whatever a batch holds, it moves the cursor by one device batch. Budgets and schedules count batches so."""

    def __init__(self, stock: DataLoader, orders: EpochBatches, planner: Planner, processes: Processes) -> None:
        super().__init__(stock, planner, processes, orders.seed)
        self._orders = orders
        self._draws_lazily = inspect.isgeneratorfunction(type(orders.sampler).__iter__)
        self._pass_size = planner.batching.device_batch_size * processes.count
        self._reader = WindowReader(stock.dataset, stock.collate_fn)
        self._loader = self._window_loader(self._reader)
        self._place: Place | None = None  # of what the loader hands out next
        self._step: list[Place] = []

    def open(self) -> None:
        order, cursor = self._state.order, self._state.cursor
        if order is not None and order.get("pass_size") != self._pass_size:
            raise different_order_error("with a batch sampler, the batch size and the processes must stay as they were")
        self._orders.open(order, cursor, self._processes)

    def begin_epoch(self, sampler: Any, collator: Collator, length: int | None) -> None:
        self._orders.sampler, self._reader.collator = sampler, collator

    def save_place(self) -> None:
        recipe = self._orders.recipe_at(self._state.cursor)
        self._state.order = recipe and recipe | {"pass_size": self._pass_size}

    def next_step(self) -> StepData | None:
        state, cursor = self._state, self._state.cursor
        wanted = self.planner.at(cursor)
        if wanted is None:
            return None
        self._orders.forget_before(cursor.epoch)
        epoch, index = cursor.epoch, cursor.offset // self._pass_size
        if not self._draws_lazily:  # the stock loader then has the order before it seeds its workers
            self._passes(epoch)
        self._go_to((epoch, index))
        sizes: list[int] = []
        target, most_samples = wanted.size, self.planner.options.max_batch_size or math.inf
        if state.resized and not self.planner.pinning.is_pinned:
            rest = (self._passes(epoch) - index) * self._pass_size
            target = min(target, self.planner.budget.share_of_epoch(rest, cursor, state.batch_size))
        self._step, size, ends_epoch = [], 0, False
        while size < target and not ends_epoch and index < self._passes(epoch):
            more = [len(batch) for batch in self._batches_at((epoch, index))]
            if self._step and state.resized and sum(sizes) + sum(more) > most_samples:
                break
            self._step.append((epoch, index))
            sizes += more + [0] * (self._processes.count - len(more))
            size, index = size + self._pass_size, index + 1
            if index == self._passes(epoch):
                # The sampler may fall short of its length. The cursor still moves to the end of the epoch.
                size += (state.epoch_length or index * self._pass_size) - index * self._pass_size
                ends_epoch = state.epoch_length is None or not self.planner.pinning.is_pinned
                epoch, index = epoch + 1, 0
        if not self._step:
            return None
        return StepData(self.planner.cut(cursor, size, sizes), map(self._take, self._step), ends_epoch)

    def replan(self, plan: StepPlan) -> StepPlan:
        return self.planner.cut(plan.start, plan.size, plan.micro_batch_sizes)

    def refetch(self, plan: StepPlan) -> Iterator[MicroBatch]:
        for place in self._step:
            yield from self._reader[self._fetch_at(place, repeatable=True)]

    def following(self, plan: StepPlan, samples: int) -> MicroBatch | None:
        return self._ahead[0] if self._ahead else None

    def __iter__(self) -> Iterator[Fetch]:
        """As the loader's sampler: this process's batches, to the end of the epoch."""
        assert self._place is not None
        epoch, first = self._place
        for index in range(first, self._passes(epoch)):
            yield self._fetch_at((epoch, index))

    def _passes(self, epoch: int) -> int:
        return ceil_div(len(self._orders.batches(epoch, self.planner.follows_stock)), self._processes.count)

    def _batches_at(self, place: Place) -> list[Any]:
        (epoch, index), count = place, self._processes.count
        batches = self._orders.batches(epoch, self.planner.follows_stock)
        return [batches[number] for number in range(index * count, min((index + 1) * count, len(batches)))]

    def _fetch_at(self, place: Place, repeatable: bool = False) -> Fetch:
        batches, rank = self._batches_at(place), self._processes.rank
        batch = self._orders.keys_of(place[0], batches[rank if rank < len(batches) else 0])
        seed = None if self.planner.follows_stock and not repeatable else derive_seed(self._seed, *place, rank)
        window = Window({place[0]: batch}, [len(batch) if rank < len(batches) else 0], filler_size=len(batch))
        return Fetch(seed, [window])

    def _go_to(self, place: Place) -> None:
        if place != self._place:
            self._place = place
            self._start_fetching(place[0], is_mid_epoch=place[1] > 0)

    def _take(self, place: Place) -> MicroBatch:
        self._go_to(place)
        (micro_batch,) = self._take_fetched()
        self._place = place[0], place[1] + 1
        return micro_batch
