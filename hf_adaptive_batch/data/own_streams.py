"""The feed for iterable data sets of which each process reads its own, as under `dispatch_batches=False`."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from itertools import islice

from torch.utils.data import DataLoader

from ..utils.collectives import Processes
from ..utils.rng import derive_seed
from .feed import RawBatches
from .order import different_order_error
from .plan import Planner, StepPlan
from .stream import Chunk, StreamFeed


@dataclass(frozen=True)
class _Place:
    """Where one process is in its stream."""

    epoch: int = 0
    batches: int = 0


class _Elsewhere:
    """Stands for a sample that another process has read."""


class OwnStreamsFeed(StreamFeed):
    """
    The processes' batches take turns in one common stream, of which each knows all sizes but holds only its own
    samples. So all plan alike, and a batch is trained where it was read. Samples travel only for a check, or for a
    step that does not deal whole turns.

    The run's epoch is one pass over the stream of the `leader`. Any other stream starts again when it ends, as it
    does in the stock run.
    """

    def __init__(self, stock: DataLoader, planner: Planner, processes: Processes, seed: int, leader: int) -> None:
        super().__init__(stock, planner, processes, seed)
        self._leader = leader
        self._is_reader = True
        self._place |= {"batch_size": planner.batching.device_batch_size}
        self._places = [_Place()] * processes.count  # as far as the streams have been read
        self._places_at_epoch_start = self._places
        self._ended_with_epoch: set[int] = set()
        self._own_batches: Iterator[Chunk] | None = None
        self._next_own: Chunk | None = None
        self._empty_streams: set[int] = set()

    def open(self) -> None:
        saved, cursor = dict(self._state.order or {}), self._state.cursor
        places = saved.pop("streams", None)
        is_same_setup = self._place | saved == self._place and len(places or self._places) == len(self._places)
        if cursor.offset and not is_same_setup:
            raise different_order_error(
                "where each process reads its own stream, the number of processes, the device batch and "
                "`dataloader_num_workers` must stay as they were"
            )
        self._places = [_Place(cursor.epoch)] * self._processes.count
        if places and is_same_setup:
            try:
                self._places = [_Place(int(place["epoch"]), int(place["batches"])) for place in places]
            except (KeyError, TypeError, ValueError) as error:
                raise different_order_error(f"its record of the streams' places is damaged ({error!r})") from error
        self._places_at_epoch_start = self._places

    def save_place(self) -> None:
        """The places at the start of the cursor's epoch. A resume reads on from there to the cursor."""
        is_epoch_over = self._epoch not in (None, self._state.cursor.epoch)
        places = self._places_in_next_epoch() if is_epoch_over else self._places_at_epoch_start
        self._state.order = self._place | {"streams": [asdict(place) for place in places]}

    def replan(self, plan: StepPlan) -> StepPlan:
        plan = super().replan(plan)
        samples = [sample for chunk in self._step for sample in chunk.samples]
        dealt = (position for cuts, _ in self._fetches(plan) for positions, _ in cuts for position in positions)
        if self._processes.any(any(samples[position] is _Elsewhere for position in dealt)):
            self._step = self._shared(self._step)
        return plan

    def raw_batches(self, count: int) -> RawBatches:
        return RawBatches([chunk.samples for chunk in self._shared(self._chunks_at_hand(count))], self._collator)

    def _shared(self, chunks: list[Chunk]) -> list[Chunk]:
        own = {index: chunk for index, chunk in enumerate(chunks) if chunk.samples[0] is not _Elsewhere}
        found = {index: chunk for share in self._processes.gather(own) for index, chunk in share.items()}
        return [found[index] for index in range(len(chunks))]

    def _read_for_all(self, plan: StepPlan) -> tuple[list[Chunk], bool]:
        return self._read(plan)

    def _start_pass(self, epoch: int) -> Iterator[Chunk]:
        if self._own_batches is not None:
            places = self._places_in_next_epoch()
            if places[self._processes.rank] != self._places[self._processes.rank]:
                self._own_batches = self._next_own = None
            self._places = places
        self._places_at_epoch_start = self._places
        self._ended_with_epoch = set()
        if self._own_batches is None:
            self._start_own_stream()
        return self._turns()

    def _places_in_next_epoch(self) -> list[_Place]:
        """If the epoch was cut short, all streams start again."""
        return self._places_after_restart(self._ended_with_epoch or set(range(self._processes.count)))

    def _places_after_restart(self, ranks: set[int]) -> list[_Place]:
        return [_Place(place.epoch + 1) if rank in ranks else place for rank, place in enumerate(self._places)]

    def _start_own_stream(self) -> None:
        rank = self._processes.rank
        place = self._places[rank]
        if hasattr(self._loader.dataset, "set_epoch"):
            self._loader.dataset.set_epoch(place.epoch)
        self._start_loader(derive_seed(place.epoch, rank))
        assert self._iterator is not None
        self._own_batches = islice(self._iterator, place.batches, None)

    def _turns(self) -> Iterator[Chunk]:
        while (sizes := self._sizes_of_next_turn())[self._leader]:
            if ended := _ended(sizes) - self._empty_streams:
                sizes = self._start_again(ended)
            own, self._next_own = self._next_own, None
            self._places = [replace(place, batches=place.batches + 1) for place in self._places]
            for rank, size in enumerate(sizes):
                chunk = own if own and rank == self._processes.rank else Chunk([_Elsewhere] * size)
                if chunk.samples:  # a short batch takes a whole turn, as in the stock run
                    yield replace(chunk, missing=self._state.first_device_batch_size - size)
        self._ended_with_epoch = _ended(sizes)

    def _start_again(self, ranks: set[int]) -> list[int]:
        self._places = self._places_after_restart(ranks)
        if self._processes.rank in ranks:
            self._start_own_stream()
        sizes = self._sizes_of_next_turn()
        self._empty_streams |= _ended(sizes)
        return sizes

    def _sizes_of_next_turn(self) -> list[int]:
        """Each process's next batch, with 0 for a stream that has ended."""
        assert self._own_batches is not None
        self._next_own = self._next_own or next(self._own_batches, None)
        sizes = [0] * self._processes.count
        sizes[self._processes.rank] = len(self._next_own.samples) if self._next_own else 0
        return [int(size) for size in self._processes.sum(sizes)]


def _ended(sizes: list[int]) -> set[int]:
    return {rank for rank, size in enumerate(sizes) if not size}
