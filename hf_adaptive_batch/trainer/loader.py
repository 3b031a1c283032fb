"""Reading the Trainer's own data loader, and standing in for it in the loop."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from accelerate.data_loader import BatchSamplerShard
from torch.utils.data import BatchSampler, DataLoader, IterableDataset
from transformers import Trainer
from transformers.trainer_utils import has_length

from ..utils.patching import patched
from .support import unsupported


@dataclass(frozen=True)
class TrainingData:
    prepared: Any  # what `get_train_dataloader` returned
    loader: DataLoader  # the same before accelerate cut it into processes' shares
    sampler: Any  # None for a stream
    device_batch_size: int
    length: int | None

    def epoch_length(self, processes: int) -> int | None:
        """Samples in an epoch, less those that `dataloader_drop_last` leaves out."""
        if self.length is None or not self.loader.drop_last:
            return self.length
        return self.length - self.length % (self.device_batch_size * processes)


def read_training_data(trainer: Trainer) -> TrainingData:
    accelerator = trainer.accelerator
    prepare, unprepared = accelerator.prepare_data_loader, []

    def record(loader: DataLoader, *args: Any, **kwargs: Any) -> Any:
        unprepared.append(loader)
        return prepare(loader, *args, **kwargs)

    with patched(accelerator, prepare_data_loader=record):
        prepared = trainer.get_train_dataloader()
    loader: Any = unprepared[-1] if unprepared else prepared
    _require_plain(trainer, loader, is_prepared=bool(unprepared))
    sampler = None
    if not isinstance(loader.dataset, IterableDataset):
        batches = prepared.batch_sampler
        sampler = (batches.batch_sampler if isinstance(batches, BatchSamplerShard) else batches).sampler
    source: Any = loader.dataset if sampler is None else sampler
    processes = accelerator.num_processes
    data = TrainingData(
        prepared,
        loader,
        sampler,
        loader.batch_size // (processes if accelerator.split_batches else 1),
        len(source) if has_length(source) else None,
    )
    if sampler is not None and data.length is None:
        raise unsupported("a sampler with no length", "Give it `__len__`, or use an IterableDataset")
    if data.epoch_length(processes) == 0:
        raise ValueError(
            f"`train_dataset` has {data.length} samples, too few for a batch. Unset `dataloader_drop_last`."
        )
    return data


def _require_plain(trainer: Trainer, loader: Any, is_prepared: bool) -> None:
    if type(getattr(loader, "batch_sampler", None)).__name__ == "BatchRebalanceSampler":
        raise unsupported(
            '`train_sampling_strategy`="batch_rebalance"', 'Use "random": a grown step is grouped by length anyway'
        )
    is_plain = (
        type(loader) is DataLoader
        and type(loader.batch_sampler) is BatchSampler
        and loader.batch_size is not None
        and (is_prepared or trainer.accelerator.num_processes == 1)
    )
    if not is_plain:
        raise unsupported(
            f"the data loader that {type(trainer).__name__}.get_train_dataloader builds",
            "Return `self.accelerator.prepare(DataLoader(dataset, batch_size=..., sampler=...))`, or override "
            "`_get_train_sampler` instead",
        )


class LoopLoader:
    """Gives the loop a length to count by. The feed supplies the data, so the loop never reads from this."""

    def __init__(self, dataset: Any, length: int) -> None:
        self.dataset = dataset
        self._length = length

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Any]:
        return iter(())
