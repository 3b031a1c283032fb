"""The feed for iterable data sets. The main process reads the stream, as under accelerate, and shares it out."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch.utils.data import DataLoader

from ..utils.collectives import Processes
from ..utils.rng import derive_seed, forked_rng, seeded_rng
from .collation import MicroBatch, collate, collate_window, unshared
from .feed import Feed, StepData, different_order_error, stop_workers, worker_settings
from .packing import pack, unpack
from .plan import Planner, StepPlan


@dataclass(frozen=True)
class Chunk:
    """The samples of one stock micro-batch. Workers take turns by chunk, so its size fixes the stream's order."""

    samples: list[Any]
    collated: MicroBatch | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack_chunk, (pack(self.samples), self.collated)


def _unpack_chunk(samples: bytes, collated: MicroBatch | None) -> Chunk:
    return Chunk(unpack(samples), collated)


class ChunkCollator:
    def __init__(self, collator: Callable[[list[Any]], Any]) -> None:
        self.collator = collator
        # Shared with running workers, so that they stop collating once steps no longer follow the chunks.
        self.collates = torch.ones((), dtype=torch.bool).share_memory_()

    def __call__(self, samples: list[Any]) -> Chunk:
        return Chunk(samples, collate(unshared(samples), self.collator) if self.collates else None)


class StreamFeed(Feed):
    def __init__(self, loader: DataLoader, planner: Planner, processes: Processes, seed: int) -> None:
        super().__init__(planner, processes, seed)
        self._collator = loader.collate_fn
        self._chunk_collator = ChunkCollator(loader.collate_fn)
        self._stock_generator = loader.generator
        self._loader = DataLoader(
            loader.dataset,
            batch_size=self.state.first_device_batch_size,
            drop_last=loader.drop_last,
            collate_fn=self._chunk_collator,
            **worker_settings(loader),
        )
        self._iterator: Iterator[Chunk] | None = None
        self._epoch: int | None = None
        self._buffer: deque[Chunk] = deque()
        self._samples: list[Any] = []

    def next_step(self) -> StepData | None:
        plan = self.planner.at(self.state.cursor)
        if plan is None:
            return None
        self._samples = []
        chunks, ends_stream = self._read(plan) if self.rank == 0 else ([], False)
        whole = Chunk([sample for chunk in chunks for sample in chunk.samples])
        whole, ends_stream = self.processes.from_main((whole, ends_stream))
        self._samples = whole.samples
        if not self._samples:
            return None
        plan = self.planner.cut(plan.start, len(self._samples))
        if not plan.is_stock:
            return StepData(plan, self.refetch(plan), ends_stream)
        micro_batches = [chunk.collated or collate(unshared(chunk.samples), self._collator) for chunk in chunks]
        return StepData(replace(plan, rounds=len(chunks)), iter(micro_batches), ends_stream)

    def refetch(self, plan: StepPlan) -> Iterator[MicroBatch]:
        for positions, sizes, seed in self._windows(plan):
            samples = unshared([self._samples[position] for position in positions])
            with seeded_rng(seed):
                window = collate_window(samples, sizes, plan.arrangement == "by_length", self._collator)
            yield from window

    def bookmark(self) -> dict[str, Any] | None:
        return {"workers": max(self._loader.num_workers, 1)}

    def open(self) -> None:
        bookmark = self.state.order
        if bookmark is not None and self.state.cursor.offset and bookmark != self.bookmark():
            raise different_order_error(
                f"a stream's order depends on `dataloader_num_workers`, which was {bookmark.get('workers')}"
            )

    def close(self) -> None:
        stop_workers(self._iterator)
        self._iterator = None

    def _read(self, plan: StepPlan) -> tuple[list[Chunk], bool]:
        """The step's chunks, and whether they are the last of this pass."""
        self._chunk_collator.collates.fill_(self.planner.follows_stock)
        if self._epoch != plan.start.epoch:
            self._start(plan)
        most_chunks = self.planner.accumulation_steps if self.planner.follows_stock else plan.size
        length = self.state.epoch_length
        chunks = self._take(plan.size if length is None else min(plan.size, length - plan.start.offset), most_chunks)
        return chunks, not self._fill()

    def _start(self, plan: StepPlan) -> None:
        start, self._epoch = plan.start, plan.start.epoch
        if hasattr(self._loader.dataset, "set_epoch"):
            self._loader.dataset.set_epoch(start.epoch)
        draws_seed = start.offset == 0 and (start.step == 0 or not self._loader.persistent_workers)
        private = torch.Generator().manual_seed(derive_seed(self.seed, "workers", start.epoch))
        self._loader.generator = self._stock_generator if self.planner.follows_stock and draws_seed else private
        if not self._loader.persistent_workers:
            self.close()
        self._buffer.clear()
        if start.offset == 0:
            self._iterator = iter(self._loader)
            return
        with forked_rng():  # an unbroken run had read this far before the checkpoint
            self._iterator = iter(self._loader)
            to_skip = start.offset
            while to_skip and (chunks := self._take(to_skip, most_chunks=1)):
                to_skip -= len(chunks[0].samples)
            if not self._fill():
                raise different_order_error(f"the stream ends before sample {start.offset + 1:,}")

    def _take(self, samples: int, most_chunks: int) -> list[Chunk]:
        chunks: list[Chunk] = []
        while samples and len(chunks) < most_chunks and self._fill():
            chunk = self._buffer.popleft()
            if len(chunk.samples) > samples:
                self._buffer.appendleft(Chunk(chunk.samples[samples:]))
                chunk = Chunk(chunk.samples[:samples])
            chunks.append(chunk)
            samples -= len(chunk.samples)
        return chunks

    def _fill(self) -> bool:
        """Have a chunk at hand. False at the stream's end."""
        assert self._iterator is not None
        if not self._buffer and (chunk := next(self._iterator, None)):
            self._buffer.append(chunk)
        return bool(self._buffer)
