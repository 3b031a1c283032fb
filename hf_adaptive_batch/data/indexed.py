"""The resizing batch sampler and its loader, for data sets that are read by index."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset

from ..utils.collectives import Processes
from ..utils.rng import derive_seed, forked_rng, seeded_rng
from .collation import MicroBatch, collate_window
from .feed import Feed, StepData, stop_workers, worker_settings
from .order import EpochOrders
from .plan import Planner, StepPlan


@dataclass(frozen=True)
class Request:
    indices: dict[int, list[int]]  # by epoch
    sizes: list[int]
    by_length: bool
    seed: int | None


class WindowReader(Dataset):
    """Runs in the loader's workers."""

    def __init__(self, dataset: Any, collator: Callable[[list[Any]], Any]) -> None:
        self.dataset = dataset
        self.collator = collator
        self.epoch: int | None = None

    def __getitem__(self, request: Request) -> list[MicroBatch]:
        with seeded_rng(request.seed):
            samples = self._read(request.indices)
            if not isinstance(samples, list):  # `__getitems__` has stacked them, in a form that only the collator knows
                return [MicroBatch(self.collator(samples), sum(request.sizes))]
            return collate_window(samples, request.sizes, request.by_length, self.collator)

    def _read(self, indices_by_epoch: dict[int, list[int]]) -> Any:
        if not hasattr(self.dataset, "set_epoch"):
            return self._fetch(list(chain.from_iterable(indices_by_epoch.values())))
        samples = []
        for epoch, indices in indices_by_epoch.items():
            if epoch != self.epoch:
                self.dataset.set_epoch(epoch)
                self.epoch = epoch
            part = self._fetch(indices)
            if not isinstance(part, list):
                raise ValueError("A data set with `set_epoch` must return a list of samples from `__getitems__`.")
            samples += part
        return samples

    def _fetch(self, indices: list[int]) -> Any:
        if getattr(self.dataset, "__getitems__", None):
            return self.dataset.__getitems__(indices)
        return [self.dataset[index] for index in indices]


class ResizingSampler:
    """Issues requests for one step after another, running ahead of the training as far as the loader prefetches."""

    def __init__(self, planner: Planner, requests: Callable[[StepPlan], Iterator[Request]]) -> None:
        self._planner = planner
        self._requests = requests
        self._restart: StepPlan | None = None
        # The plan and window number of each request whose answer has not been taken yet.
        self.in_flight: deque[tuple[StepPlan, int]] = deque()

    def go_to(self, plan: StepPlan) -> None:
        self._restart = plan

    def __iter__(self) -> Iterator[Request]:
        plan = None
        while plan := self._following(plan):
            for window, request in enumerate(self._requests(plan)):
                self.in_flight.append((plan, window))
                yield request
                if self._restart:
                    break

    def _following(self, previous: StepPlan | None) -> StepPlan | None:
        if self._restart or previous is None:
            plan, self._restart = self._restart, None
            return plan
        return self._planner.after(previous)


def _as_is(window: list[MicroBatch]) -> list[MicroBatch]:
    return window


class IndexedFeed(Feed):
    def __init__(self, loader: DataLoader, sampler: Any, planner: Planner, processes: Processes, seed: int) -> None:
        super().__init__(planner, processes, seed)
        assert self.state.epoch_length is not None
        self.orders = EpochOrders(sampler, self.state.epoch_length, seed)
        self._reader = WindowReader(loader.dataset, loader.collate_fn)
        self._sampler = ResizingSampler(planner, self._requests)
        self._stock_generator = loader.generator
        self._loader = DataLoader(
            self._reader,
            batch_size=None,
            sampler=self._sampler,
            collate_fn=_as_is,
            pin_memory=loader.pin_memory,
            **worker_settings(loader),
        )
        self._iterator: Iterator[list[MicroBatch]] | None = None
        self._ahead: list[MicroBatch] | None = None
        self._started_in_epoch = 0

    def next_step(self) -> StepData | None:
        plan = self.planner.at(self.state.cursor)
        if plan is None:
            return None
        self.orders.forget_before(plan.start.epoch - 1)
        return StepData(plan, self._prefetched(plan))

    def refetch(self, plan: StepPlan) -> Iterator[MicroBatch]:
        for request in self._requests(plan, repeatable=True):
            yield from self._reader[request]

    def bookmark(self) -> dict[str, Any] | None:
        cursor = self.state.cursor
        if cursor.offset:
            self.orders.checksum(cursor.epoch)  # draws it, if only other processes have reached it so far
        return self.orders.recipe(cursor.epoch if cursor.offset else cursor.epoch - 1)

    def open(self) -> None:
        cursor = self.state.cursor
        if self.state.order is not None:
            self.orders.restore(self.state.order, is_in_use=cursor.offset > 0)
        if self.processes.count > 1 and len(set(self.processes.gather(self.orders.checksum(cursor.epoch)))) > 1:
            raise ValueError(
                "The sampler gives each process another order, so samples would be skipped or repeated. Use one that "
                "covers the whole data set, and set `data_seed` to the same value on all processes."
            )

    def close(self) -> None:
        stop_workers(self._iterator)
        self._iterator = None

    def _requests(self, plan: StepPlan, repeatable: bool = False) -> Iterator[Request]:
        ambient = self.planner.follows_stock and not repeatable
        for positions, sizes, seed in self._windows(plan):
            yield Request(
                self.orders.indices(plan.start, positions, ambient),
                sizes,
                plan.arrangement == "by_length",
                None if ambient and plan.is_stock else seed,
            )

    def _prefetched(self, plan: StepPlan) -> Iterator[MicroBatch]:
        # As in a stock run, new workers bring in what has changed in the data set since the last epoch.
        renews_workers = self._loader.num_workers and not self._loader.persistent_workers
        is_stale = renews_workers and plan.start.epoch != self._started_in_epoch
        if self._iterator is None or is_stale or not self._skip_to(plan):
            self._start(plan)
        for _ in plan.windows(self.rank):
            window = self._take()
            if self.planner.follows_stock:
                self._fetch()  # accelerate's loader looks one batch ahead, which orders the random draws
            yield from window

    def _skip_to(self, plan: StepPlan) -> bool:
        """Drop what was prefetched for another plan. False if the loader has run out."""
        in_flight = self._sampler.in_flight
        if in_flight and in_flight[0] == (plan, 0):
            return True
        if self.planner.follows_stock and plan.start.offset == 0:
            return False
        self._sampler.go_to(plan)
        for _ in range(len(in_flight)):
            self._take()
        return self._fetch()

    def _start(self, plan: StepPlan) -> None:
        # The stock loader seeds its workers from the global generator at each epoch's start, unless they persist.
        is_epoch_start = plan.start.offset == 0
        draws_seed = is_epoch_start and (plan.start.step == 0 or not self._loader.persistent_workers)
        private = torch.Generator().manual_seed(derive_seed(self.seed, "workers", plan.start.samples_seen))
        self._loader.generator = self._stock_generator if self.planner.follows_stock and draws_seed else private
        if not self._loader.persistent_workers:
            self.close()
        self._ahead, self._started_in_epoch = None, plan.start.epoch
        self._sampler.in_flight.clear()
        self._sampler.go_to(plan)
        if is_epoch_start:
            self._iterator = iter(self._loader)
            return
        with forked_rng():  # an unbroken run had fetched this far before the checkpoint
            self._iterator = iter(self._loader)
            self._fetch()

    def _fetch(self) -> bool:
        """Have the next window at hand. False if the loader has run out."""
        assert self._iterator is not None
        if self._ahead is None:
            self._ahead = next(self._iterator, None)
        return self._ahead is not None

    def _take(self) -> list[MicroBatch]:
        self._fetch()
        window, self._ahead = self._ahead, None
        assert window is not None
        self._sampler.in_flight.popleft()
        return window
