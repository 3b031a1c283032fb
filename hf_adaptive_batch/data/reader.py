"""Reading samples by index and collating them, in the loader's workers."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any

from torch.utils.data import DataLoader, Dataset

from ..utils.rng import seeded_rng
from .collation import MicroBatch, collate_window


@dataclass(frozen=True)
class Window:
    """Samples that are read together, and the sizes of the micro-batches that they are cut into."""

    indices: dict[int, list[int]]  # by epoch
    sizes: list[int]
    seed: int | None  # for random transforms; without one, they draw from the global generators as in a stock run
    by_length: bool = False
    filler_size: int = 0


class WindowReader(Dataset):
    def __init__(self, dataset: Any, collator: Callable[[list[Any]], Any]) -> None:
        self.dataset = dataset
        self.collator = collator
        self._epoch: int | None = None

    def loader(self, sampler: Any, settings: dict[str, Any]) -> DataLoader:
        return DataLoader(self, batch_size=None, sampler=sampler, collate_fn=_as_is, **settings)

    def __getitem__(self, window: Window) -> list[MicroBatch]:
        with seeded_rng(window.seed):
            samples = self.read(window.indices)
            if not isinstance(samples, list):  # `__getitems__` has stacked them, in a form that only the collator knows
                return [MicroBatch(self.collator(samples), sum(window.sizes))]
            return collate_window(samples, window.sizes, window.by_length, window.filler_size, self.collator)

    def read(self, indices_by_epoch: dict[int, list[int]]) -> Any:
        if not hasattr(self.dataset, "set_epoch"):
            return self._fetch(list(chain.from_iterable(indices_by_epoch.values())))
        samples = []
        for epoch, indices in indices_by_epoch.items():
            if epoch != self._epoch:
                self.dataset.set_epoch(epoch)
                self._epoch = epoch
            part = self._fetch(indices)
            if not isinstance(part, list):
                raise ValueError("A data set with `set_epoch` must return a list of samples from `__getitems__`.")
            samples += part
        return samples

    def _fetch(self, indices: list[int]) -> Any:
        if getattr(self.dataset, "__getitems__", None):
            return self.dataset.__getitems__(indices)
        return [self.dataset[index] for index in indices]


def _as_is(micro_batches: list[MicroBatch]) -> list[MicroBatch]:
    return micro_batches
