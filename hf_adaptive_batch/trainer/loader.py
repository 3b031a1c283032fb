"""Reading the Trainer's own data loader, and standing in for it in the loop."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from accelerate.data_loader import BatchSamplerShard, DataLoaderDispatcher, SeedableRandomSampler
from torch.utils.data import BatchSampler, DataLoader, IterableDataset
from torch.utils.data.sampler import RandomSampler, SequentialSampler, SubsetRandomSampler, WeightedRandomSampler
from transformers import Trainer
from transformers.trainer_pt_utils import LengthGroupedSampler
from transformers.trainer_utils import has_length

from ..cutting.rules import Batching
from ..data.batches import BatchSamplerFeed
from ..data.feed import Feed
from ..data.indexed import IndexedFeed
from ..data.order import EpochBatches
from ..data.own_streams import OwnStreamsFeed
from ..data.plan import Planner
from ..data.stream import StreamFeed
from ..sizing.budget import round_up
from ..utils.collectives import Processes
from ..utils.errors import failure_of, unsupported
from ..utils.internals.transformers import overrides_sampler
from ..utils.patching import patched
from ..utils.rng import seeded_rng
from ..utils.rows import comes_from, tensors_by_path

# Orders in which it means nothing which samples share a batch. A subclass may give it a meaning.
_PLAIN_SAMPLERS = (
    RandomSampler,
    SeedableRandomSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
    LengthGroupedSampler,
)
# A batch sampler without a length may be endless. An epoch of it is cut off at this many times the stock run's batches.
_LONGEST_EPOCH = 8


@dataclass(frozen=True)
class TrainingData:
    prepared: Any  # what `get_train_dataloader` returned
    loader: DataLoader  # the same before accelerate dealt it out to the processes
    sampler: Any  # a batch sampler where `batching.order` says so, and None for a stream
    batching: Batching
    length: int | None
    leader: int | None = None  # where each process reads its own stream: the one whose stream makes an epoch

    @property
    def epoch_length(self) -> int | None:
        """Samples in an epoch, less those that `dataloader_drop_last` leaves out."""
        per_pass = self.batching.device_batch_size * self.batching.processes
        if self.length is not None and self.batching.order == "batch_sampler" and not self.batching.drop_last:
            return round_up(self.length, per_pass)
        return self.length - self.length % per_pass if self.length and self.batching.drop_last else self.length

    @property
    def collator(self) -> Any:
        return getattr(self.prepared, "base_dataloader", self.prepared).collate_fn

    def for_epoch(self, trainer: Trainer, epoch: int) -> "TrainingData":
        """What the callbacks have made of the loader by now."""
        if self.prepared is self.loader and hasattr(self.loader, "set_epoch"):
            self.loader.set_epoch(epoch)
        return read_training_data(trainer, self)

    def feed(self, trainer: Trainer, planner: Planner, processes: Processes) -> Feed:
        args, batching, state = trainer.args, self.batching, planner.state
        seed = args.seed if args.data_seed is None else args.data_seed
        if self.leader is not None:
            own = getattr(self.prepared, "base_dataloader", self.prepared)
            return OwnStreamsFeed(own, planner, processes, seed, self.leader)
        if batching.order == "stream":
            return StreamFeed(self.loader, planner, processes, seed)
        if batching.order != "batch_sampler":
            return IndexedFeed(self.loader, self.sampler, planner, processes, seed)
        batches = _LONGEST_EPOCH * args.max_steps * batching.accumulation_steps * batching.processes
        if self.length is not None and state.epoch_length is not None:
            batches = min(self.length, state.epoch_length) // batching.device_batch_size
        shared_by = processes if _is_not_dealt_out(self.prepared, self.loader) else None
        orders = EpochBatches(self.sampler, batches, seed, shared_by)
        return BatchSamplerFeed(self.loader, orders, planner, processes)


def read_training_data(trainer: Trainer, earlier: TrainingData | None = None) -> TrainingData:
    """Build the Trainer's loader or, given an `earlier` reading, look at what has become of that."""
    prepared, loader = (earlier.prepared, earlier.loader) if earlier else _build_loader(trainer)
    accelerator, accumulation = trainer.accelerator, trainer.args.gradient_accumulation_steps
    processes, drop_last = accelerator.num_processes, loader.drop_last
    shards_itself = _is_not_dealt_out(prepared, loader) and processes > 1
    size: Any
    sampler: Any = None if isinstance(loader.dataset, IterableDataset) else prepared.batch_sampler
    sampler = sampler.batch_sampler if isinstance(sampler, BatchSamplerShard) else sampler
    if sampler is None:
        order, size, length = "stream", loader.batch_size, _length(loader.dataset)
    elif type(sampler) is BatchSampler and not shards_itself:
        size, drop_last, sampler = sampler.batch_size, sampler.drop_last, sampler.sampler
        is_plain = type(sampler) in _PLAIN_SAMPLERS or (
            type(sampler) is SequentialSampler and not overrides_sampler(trainer)
        )
        order, length = "trainer" if is_plain else "sampler", _length(sampler)
        if length is None:
            raise unsupported("a sampler with no length", "Give it `__len__`, or use an IterableDataset")
    else:
        if accelerator.split_batches and processes > 1:
            raise unsupported("`split_batches` with a batch sampler of your own", "Turn `split_batches` off")
        batches = _length(sampler)
        samples = sum(map(len, sampler)) if isinstance(sampler, Sequence) else _length(loader.dataset)
        if shards_itself and prepared is not loader and not isinstance(sampler, Sequence):
            samples = samples and samples // processes
        size = getattr(sampler, "batch_size", None) or (samples and batches and max(round(samples / batches), 1))
        size = size or trainer.args.train_batch_size
        batches = batches and batches * (processes if shards_itself else 1)
        order, length, drop_last = "batch_sampler", batches and batches * size, getattr(sampler, "drop_last", False)
    device_batch = size // (processes if accelerator.split_batches else 1)
    follows_length = isinstance(sampler, LengthGroupedSampler)
    batching = Batching(order, device_batch, accumulation, processes, drop_last, follows_length)  # type: ignore[arg-type]
    data = TrainingData(prepared, loader, sampler, batching, length)
    if order == "stream" and processes > 1 and not isinstance(prepared, DataLoaderDispatcher):
        data = _with_own_streams(data, Processes(accelerator.process_index, processes, accelerator.device))
    if data.epoch_length == 0 and earlier is None:
        raise ValueError(f"`train_dataset` has {length} samples, too few for a batch. Unset `dataloader_drop_last`.")
    return data


def _with_own_streams(data: TrainingData, processes: Processes) -> TrainingData:
    """The processes must agree on an epoch's length. The longest stream sets it or, without lengths, the main one."""
    lengths = processes.gather(data.length or 0)
    if not all(lengths):
        return replace(data, length=None, leader=0)
    length = max(lengths)  # accelerate gives each process only its share of what its stream yields
    if data.prepared is data.loader:
        batch = data.batching.device_batch_size
        length = processes.count * (length if data.batching.drop_last else round_up(length, batch))
    return replace(data, length=length, leader=lengths.index(max(lengths)))


def _is_not_dealt_out(prepared: Any, loader: DataLoader) -> bool:
    """Whether each process gets all that its sampler gives. For `batch_rebalance`, accelerate's shard passes all on."""
    shard = getattr(prepared, "batch_sampler", None)
    return prepared is loader or (isinstance(shard, BatchSamplerShard) and shard.num_processes == 1)


def _length(source: Any) -> int | None:
    return len(source) if has_length(source) else None


def _build_loader(trainer: Trainer) -> tuple[Any, DataLoader]:
    """What `get_train_dataloader` returns, and the same before accelerate prepared it."""
    accelerator = trainer.accelerator
    prepare, unprepared = accelerator.prepare_data_loader, []

    def record(loader: DataLoader, *args: Any, **kwargs: Any) -> Any:
        unprepared.append(loader)
        return prepare(loader, *args, **kwargs)

    with patched(accelerator, prepare_data_loader=record):
        prepared = trainer.get_train_dataloader()
    loader = unprepared[-1] if unprepared else prepared
    is_usable = isinstance(loader, DataLoader) and loader.batch_sampler is not None
    # What accelerate prepares is a plain loader, whatever class it was given.
    if not is_usable or (prepared is loader and not _yields_plain_batches(loader)):
        raise unsupported(
            f"the data loader that {type(trainer).__name__}.get_train_dataloader builds",
            "Return `self.accelerator.prepare(DataLoader(dataset, ...))` with a `batch_size` or a `batch_sampler`, or "
            "override `_get_train_sampler` instead",
        )
    return prepared, loader


def _yields_plain_batches(loader: DataLoader) -> bool:
    """Whether a subclass gives what a plain loader would, but for the device. Its own sampler is left untouched."""
    if type(loader).__iter__ is DataLoader.__iter__:
        return True
    if isinstance(loader.dataset, IterableDataset) or not (length := _length(loader.dataset)):
        return False
    size = getattr(loader.batch_sampler, "batch_size", None) or 1
    batches = [[index % length for index in range(start, start + size)] for start in (size, 0, 2 * size)]
    probe, found = copy(loader), []
    vars(probe).update(batch_sampler=batches, num_workers=0, persistent_workers=False, pin_memory=False, generator=None)

    def read(iterate: Callable[[DataLoader], Iterator[Any]]) -> None:
        with seeded_rng(0):
            found.append(tensors_by_path(list(islice(iterate(probe), len(batches) + 1))))

    if failure_of(lambda: read(iter)) or failure_of(lambda: read(DataLoader.__iter__)):
        return False
    own, plain = found
    return own.keys() == plain.keys() and all(comes_from(own[path], {(): plain[path]}) for path in own)


@dataclass(frozen=True)
class LoopLoader:
    """Gives the loop a length to count by. The feed supplies the data, so the loop never reads from this."""

    dataset: Any
    length: int

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Any]:
        return iter(())
