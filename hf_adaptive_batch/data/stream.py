"""The feed for iterable data sets. The main process reads the stream and shares it out, as accelerate does."""

import io
import pickle
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, get_worker_info

from ..sizing.budget import ceil_div
from ..utils.collectives import Processes
from ..utils.rng import derive_seed, forked_rng, seeded_rng
from .collation import Collator, MicroBatch, collate, collate_window, unshared
from .feed import Feed, RawBatches, StepData
from .order import different_order_error
from .plan import Planner, StepPlan

# Batches that a check of the loss may read ahead.
_MOST_READ_AHEAD = 8


class _Packer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is not Tensor or value.layout != torch.strided:
            return NotImplemented
        with suppress(TypeError, RuntimeError):  # NumPy pickles far faster, but lacks some of torch's types
            return torch.from_numpy, (value.numpy(),)
        # A view would take along all of the tensor that it was cut from.
        return value.clone().__reduce_ex__(pickle.HIGHEST_PROTOCOL)


@dataclass(frozen=True)
class Chunk:
    """The samples of one of the user's batches. Workers take turns by chunk, so its size fixes the stream's order."""

    samples: list[Any]
    collated: MicroBatch | None = None
    missing: int = 0  # samples that it falls short of a batch by, where it counts as a whole one

    @property
    def size(self) -> int:
        """How far it moves the cursor."""
        return len(self.samples) + self.missing

    def __reduce__(self) -> tuple[Any, ...]:
        """A loader's worker would otherwise send each tensor through shared memory, at one open file apiece."""
        buffer = io.BytesIO()
        _Packer(buffer, pickle.HIGHEST_PROTOCOL).dump(self.samples)
        return _unpack_chunk, (buffer.getvalue(), self.collated, self.missing)

    def pin_memory(self) -> "Chunk":
        return replace(self, collated=self.collated and self.collated.pin_memory())


def _unpack_chunk(samples: bytes, collated: MicroBatch | None, missing: int) -> Chunk:
    # The copy leaves shared memory, in which each tensor of a large step would hold a file open.
    return Chunk(pickle.loads(samples), deepcopy(collated), missing)


class ChunkCollator:
    """
    It starts by collating as the stock loader does. After that, it gives each chunk a seed of its own, so that a
    resume draws the same, or else it leaves the collating to the step. Running workers share its settings.
    """

    def __init__(self, collator: Collator, keeps_collating: bool) -> None:
        self.collator = collator
        self.keeps_collating = keeps_collating
        self._shared = torch.zeros(2, dtype=torch.int64, device="cpu").share_memory_()
        self._seed, self._count = 0, 0

    def begin_pass(self, seed: int, follows_stock: bool) -> None:
        self._shared[0], self._shared[1] = seed, sys.maxsize if follows_stock else 0

    def leave_stock(self, chunks: int) -> None:
        """Once each worker has made so many `chunks`, which none may have reached, or the run would be a race."""
        self._shared[1].clamp_(max=chunks if self.keeps_collating else 0)

    def __call__(self, samples: list[Any]) -> Chunk:
        (seed, stock_chunks), worker = self._shared.tolist(), get_worker_info()
        self._seed, self._count = seed, self._count + 1 if seed == self._seed else 0
        if self._count < stock_chunks:
            return Chunk(samples, collate(samples, self.collator))
        if worker is None or not self.keeps_collating:
            return Chunk(samples)
        with seeded_rng(derive_seed(seed, worker.id, self._count)):
            return Chunk(samples, collate(samples, self.collator))


class StreamFeed(Feed):
    def __init__(self, stock: DataLoader, planner: Planner, processes: Processes, seed: int) -> None:
        super().__init__(stock, planner, processes, seed)
        self._collator = stock.collate_fn
        self._chunk_collator = ChunkCollator(stock.collate_fn, stock.num_workers > 0 and not planner.pinning.is_pinned)
        self._chunks_read = 0  # in this pass
        self._loader = DataLoader(
            stock.dataset,
            batch_size=planner.state.first_device_batch_size,
            drop_last=stock.drop_last,
            collate_fn=self._chunk_collator,
            **self._worker_settings,
        )
        self._pins = stock.pin_memory and processes.device.type not in ("cpu", "mps")
        self._is_on_host = processes.device.type == "cpu"
        self._is_reader = processes.rank == 0
        self._place: dict[str, Any] = {"workers": max(stock.num_workers, 1)}
        self._epoch: int | None = None
        self._chunks: Iterator[Chunk] = iter(())  # the rest of this epoch
        self._buffer: deque[Chunk] = deque()
        self._step: list[Chunk] = []

    def open(self) -> None:
        saved = self._state.order
        if saved is not None and self._state.cursor.offset and saved != self._place:
            if "streams" in saved:
                raise different_order_error("each process read a stream of its own, and now only one does")
            raise different_order_error(
                f"a stream's order depends on `dataloader_num_workers`, which was {saved.get('workers')}"
            )

    def begin_epoch(self, sampler: Any, collator: Collator, length: int | None) -> None:
        self._collator = self._chunk_collator.collator = collator

    def save_place(self) -> None:
        self._state.order = self._place

    def next_step(self) -> StepData | None:
        plan = self.planner.at(self._state.cursor)
        if plan is None:
            return None
        self._step = []
        self._step, ends_epoch = self._read_for_all(plan)
        if not self._step:
            return None
        plan = self.replan(plan)
        if not plan.is_stock:
            return StepData(plan, self.refetch(plan), ends_epoch)
        micro_batches = [chunk.collated or collate(chunk.samples, self._collator) for chunk in self._step]
        return StepData(plan, iter(micro_batches), ends_epoch)

    def replan(self, plan: StepPlan) -> StepPlan:
        sizes = [len(chunk.samples) for chunk in self._step]
        return self.planner.cut(plan.start, sum(chunk.size for chunk in self._step), sizes)

    def refetch(self, plan: StepPlan) -> Iterator[MicroBatch]:
        own = [chunk.collated for chunk in self._step[self._processes.rank :: self._processes.count] if chunk.collated]
        is_by_chunks = plan.micro_batch_sizes == tuple(len(chunk.samples) for chunk in self._step)
        if not (self._chunk_collator.keeps_collating and is_by_chunks and len(own) == plan.passes):
            return self._collated_anew(plan)
        # On the host, training may write to the batch itself, and the step may be tried again.
        return map(deepcopy, own) if self._is_on_host else iter(own)

    def _collated_anew(self, plan: StepPlan) -> Iterator[MicroBatch]:
        step = [sample for chunk in self._step for sample in chunk.samples]
        for windows, seed in self._fetches(plan):
            fetched = []
            with seeded_rng(seed):
                for positions, sizes in windows:
                    samples = unshared([step[position] for position in positions])
                    fetched += collate_window(samples, sizes, plan.filler_size, self._collator)
            yield from (micro_batch.pin_memory() if self._pins else micro_batch for micro_batch in fetched)

    def put_back(self) -> None:
        if self._is_reader:
            self._buffer.extendleft(reversed(self._step))
        self._step = []

    def following(self, plan: StepPlan, samples: int) -> MicroBatch | None:
        if not self._buffer:
            return None
        with seeded_rng(derive_seed(self._seed, "following", plan.start.step)):
            return collate(self._buffer[0].samples[:samples], self._collator)

    def raw_batches(self, count: int) -> RawBatches:
        chunks = self._processes.from_main(self._chunks_at_hand(count) if self._is_reader else [])
        return RawBatches([chunk.samples for chunk in chunks], self._collator)

    def _chunks_at_hand(self, count: int) -> list[Chunk]:
        """While the run follows stock, it does not read ahead, which would move the stream's random draws."""
        if self.planner.follows_stock and self._step:
            return [*self._step, *self._buffer]
        self._enter_epoch()
        self._read_ahead(min(count, _MOST_READ_AHEAD))
        return list(islice(self._buffer or self._step, count))

    def _read_for_all(self, plan: StepPlan) -> tuple[list[Chunk], bool]:
        return self._processes.from_main(self._read(plan) if self._is_reader else ([], False))

    def _read(self, plan: StepPlan) -> tuple[list[Chunk], bool]:
        """The step's chunks, and whether they are the last of this pass."""
        self._enter_epoch()
        planner, length = self.planner, self._state.epoch_length
        samples = plan.size if length is None else min(plan.size, length - plan.start.offset)
        if self._state.resized and not planner.pinning.is_pinned:
            # Look far enough ahead to see whether the stream ends in a tiny step.
            self._read_ahead(ceil_div(2 * self._state.batch_size, self._state.first_device_batch_size))
            rest = sum(chunk.size for chunk in self._buffer)
            samples = min(samples, planner.budget.share_of_epoch(rest, plan.start, self._state.batch_size))
        most_chunks = planner.batching.accumulation_steps if planner.follows_stock else plan.size
        return self._take(samples, most_chunks, planner.ends_on_a_whole_batch(plan.start, plan.size)), not self._fill()

    def _start_pass(self, epoch: int) -> Iterator[Chunk]:
        if hasattr(self._loader.dataset, "set_epoch"):
            self._loader.dataset.set_epoch(epoch)
        self._start_loader(epoch)
        assert self._iterator is not None
        return self._iterator

    def _start_loader(self, seed_part: int) -> None:
        self._chunk_collator.begin_pass(derive_seed(self._seed, "collator", seed_part), self.planner.follows_stock)
        self._chunks_read = 0
        super()._start_loader(seed_part)

    @property
    def _most_chunks_of_a_worker(self) -> int:
        """That it can have made in this pass, even if the others have run out."""
        return self._chunks_read + (self._loader.prefetch_factor or 0) * self._loader.num_workers + 1

    def _enter_epoch(self) -> None:
        cursor = self._state.cursor
        if not self.planner.follows_stock:
            self._chunk_collator.leave_stock(self._most_chunks_of_a_worker)
        if self._epoch == cursor.epoch:
            return
        self._epoch = cursor.epoch
        self._buffer.clear()
        # In the middle of a pass, an unbroken run had read this far before the checkpoint.
        with forked_rng() if cursor.offset else nullcontext():
            self._chunks = self._start_pass(cursor.epoch)
            to_skip = cursor.offset
            while to_skip and (chunks := self._take(to_skip, most_chunks=1, whole=False)):
                to_skip -= chunks[0].size
            if cursor.offset and not self._fill():
                raise different_order_error(f"the stream ends before sample {cursor.offset + 1:,}")

    def _take(self, samples: int, most_chunks: int, whole: bool) -> list[Chunk]:
        chunks: list[Chunk] = []
        while samples > 0 and len(chunks) < most_chunks and self._fill():
            is_too_large = len(self._buffer[0].samples) > samples
            if is_too_large and whole and chunks:
                break
            chunk = self._buffer.popleft()
            if is_too_large and not whole:
                self._buffer.appendleft(Chunk(chunk.samples[samples:], missing=chunk.missing))
                chunk = Chunk(chunk.samples[:samples])
            chunks.append(chunk)
            samples -= chunk.size
        return chunks

    def _read_ahead(self, chunks: int) -> None:
        read: list[Chunk] = self.timer.theirs(list, islice(self._chunks, max(chunks - len(self._buffer), 0)))
        self._buffer.extend(read)
        self._chunks_read += len(read)

    def _fill(self) -> bool:
        """Have a chunk at hand. False at the stream's end."""
        self._read_ahead(1)
        return bool(self._buffer)
