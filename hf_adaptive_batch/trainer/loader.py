"""Reading the Trainer's own data loader, and standing in for it in the loop."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from accelerate.data_loader import BatchSamplerShard, SeedableRandomSampler
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)
from transformers import Trainer
from transformers.trainer_pt_utils import LengthGroupedSampler
from transformers.trainer_utils import has_length

from ..data.batches import BatchSamplerFeed
from ..data.cutting import Batching
from ..data.feed import Feed
from ..data.indexed import IndexedFeed
from ..data.plan import Planner
from ..data.stream import StreamFeed
from ..sizing.budget import round_up
from ..utils.collectives import Processes
from ..utils.errors import unsupported
from ..utils.internals.transformers import overrides_sampler
from ..utils.patching import patched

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

    @property
    def epoch_length(self) -> int | None:
        """Samples in an epoch, less those that `dataloader_drop_last` leaves out."""
        per_pass = self.batching.device_batch_size * self.batching.processes
        if self.length is not None and self.batching.order == "batch_sampler" and not self.batching.drop_last:
            return round_up(self.length, per_pass)
        return self.length - self.length % per_pass if self.length and self.batching.drop_last else self.length

    def feed(self, trainer: Trainer, planner: Planner, processes: Processes, max_batch_size: int | None) -> Feed:
        args, batching, state = trainer.args, self.batching, planner.state
        seed = args.seed if args.data_seed is None else args.data_seed
        if batching.order == "stream":
            return StreamFeed(self.loader, planner, processes, seed)
        if batching.order != "batch_sampler":
            return IndexedFeed(self.loader, self.sampler, planner, processes, seed)
        batches = _LONGEST_EPOCH * args.max_steps * batching.accumulation_steps * batching.processes
        if self.length is not None and state.epoch_length is not None:
            batches = min(self.length, state.epoch_length) // batching.device_batch_size
        return BatchSamplerFeed(self.loader, self.sampler, planner, processes, seed, batches, max_batch_size)


def read_training_data(trainer: Trainer) -> TrainingData:
    prepared, loader = _build_loader(trainer)
    accelerator, accumulation = trainer.accelerator, trainer.args.gradient_accumulation_steps
    processes, drop_last = accelerator.num_processes, loader.drop_last
    size: Any
    sampler: Any = None if isinstance(loader.dataset, IterableDataset) else prepared.batch_sampler
    sampler = sampler.batch_sampler if isinstance(sampler, BatchSamplerShard) else sampler
    if sampler is None:
        order, size, length = "stream", loader.batch_size, _length(loader.dataset)
    elif type(sampler) is BatchSampler:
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
        size = getattr(sampler, "batch_size", None) or (samples and batches and max(round(samples / batches), 1))
        size = size or trainer.args.train_batch_size
        order, length, drop_last = "batch_sampler", batches and batches * size, getattr(sampler, "drop_last", False)
    device_batch = size // (processes if accelerator.split_batches else 1)
    follows_length = isinstance(sampler, LengthGroupedSampler)
    batching = Batching(order, device_batch, accumulation, processes, drop_last, follows_length)  # type: ignore[arg-type]
    data = TrainingData(prepared, loader, sampler, batching, length)
    if data.epoch_length == 0:
        raise ValueError(f"`train_dataset` has {length} samples, too few for a batch. Unset `dataloader_drop_last`.")
    return data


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
    if (
        type(loader) is not DataLoader
        or loader.batch_sampler is None
        or not (unprepared or accelerator.num_processes == 1)
    ):
        raise unsupported(
            f"the data loader that {type(trainer).__name__}.get_train_dataloader builds",
            "Return `self.accelerator.prepare(DataLoader(dataset, ...))` with a `batch_size` or a `batch_sampler`, or "
            "override `_get_train_sampler` instead",
        )
    return prepared, loader


class LoopLoader:
    """Gives the loop a length to count by. The feed supplies the data, so the loop never reads from this."""

    def __init__(self, dataset: Any, length: int) -> None:
        self.dataset = dataset
        self._length = length

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Any]:
        return iter(())
