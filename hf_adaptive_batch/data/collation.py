"""From indices to samples, and from samples to micro-batches. The loader's workers run this."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import accumulate, chain, islice, pairwise
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils.data import Dataset, get_worker_info

from ..utils.internals.torch import fetch_samples, pin_memory, show_worker
from ..utils.rng import RandomState, seeded_rng
from ..utils.rows import tensors_by_path

Collator = Callable[[list[Any]], Any]
_SEQUENCE_KEYS = ("input_ids", "input_values", "chosen_ids", "chosen_input_ids")


@dataclass(frozen=True)
class MicroBatch:
    """What one pass takes: it backpropagates `weight * loss(inputs, num_items)`."""

    inputs: Any
    # 0 for a filler, which keeps a process that was dealt nothing in line with the others and weighs nothing.
    samples: int
    num_items: Tensor | None = None  # the Trainer's `num_items_in_batch`
    weight: float = 1.0
    random_state: RandomState | None = None  # as its training pass found it, where a test will repeat that pass
    batch_sizes: tuple[int, ...] = ()  # of the user's batches in it, where BatchNorm has to keep them apart
    filled_labels: int = 0  # places that joining has padded with a real label, which a count of labels leaves out

    @property
    def elements(self) -> int:
        return sum(tensor.numel() for tensor in tensors_by_path(self.inputs).values())

    def pin_memory(self) -> "MicroBatch":
        return replace(self, inputs=pin_memory(self.inputs))


def sample_length(sample: Any) -> int:
    """The length that a collator would pad; 0 for a sample that is not a sequence."""
    if isinstance(sample, Mapping):
        sample = next((sample[key] for key in _SEQUENCE_KEYS if key in sample), None)
    return len(sample) if isinstance(sample, list) or getattr(sample, "ndim", None) == 1 else 0


def unshared(samples: Sequence[Any]) -> list[Any]:
    """Copies for a collator, since some pop keys from their samples."""
    return [copy(sample) if isinstance(sample, Mapping) else sample for sample in samples]


def collate(samples: Sequence[Any], collator: Collator) -> MicroBatch:
    return MicroBatch(collator(unshared(samples)), len(samples))


def collate_window(samples: list[Any], sizes: Sequence[int], filler_size: int, collator: Collator) -> list[MicroBatch]:
    """Cut `samples` into micro-batches of `sizes`. A size of 0 makes a filler from the first samples."""
    spare, remaining = unshared(samples[:filler_size]) if 0 in sizes else [], iter(samples)
    parts = [list(islice(remaining, size)) for size in sizes]
    return [MicroBatch(collator(part or unshared(spare)), len(part)) for part in parts]


@dataclass(frozen=True)
class Window:
    """Samples that are read together, and the sizes of the micro-batches that they are cut into."""

    indices: dict[int, list[Any]]  # by epoch; a sampler's keys may be of any type
    sizes: list[int]
    by_length: bool = False
    filler_size: int = 0


class Fetch(NamedTuple):
    """What the loader asks for at once. axolotl's fetcher looks at the first item, and takes a list for packed bins."""

    seed: int | None  # for random transforms; without one, they draw from the global generators as in a stock run
    windows: list[Window]


class WindowReader(Dataset):
    def __init__(self, dataset: Any, collator: Collator) -> None:
        self.dataset = dataset
        self.collator = collator
        self._epoch: int | None = None

    def __getitem__(self, fetch: Fetch) -> list[MicroBatch]:
        with seeded_rng(fetch.seed):
            return [micro_batch for window in fetch.windows for micro_batch in self._collated(window)]

    def _collated(self, window: Window) -> list[MicroBatch]:
        samples = self.read(window.indices)
        if not isinstance(samples, list):  # `__getitems__` has stacked them, in a form that only the collator knows
            return [MicroBatch(self.collator(samples), sum(window.sizes))]
        if window.by_length:  # longest first: that micro-batch takes the most memory, and the rest reuse it
            samples = sorted(samples, key=sample_length, reverse=True)
        if len(samples) == sum(map(len, window.indices.values())) or not any(window.sizes):
            return collate_window(samples, window.sizes, window.filler_size, self.collator)
        # The data set has dropped some or made more. All of them train, and count as those that were asked for.
        ends = [end * len(samples) // sum(window.sizes) for end in accumulate(window.sizes, initial=0)]
        shares = [stop - start for start, stop in pairwise(ends)]
        batches = collate_window(samples, shares, window.filler_size, self.collator)
        return [
            replace(batch, samples=size if batch.samples else 0)
            for batch, size in zip(batches, window.sizes, strict=True)
        ]

    def read(self, indices_by_epoch: dict[int, list[Any]]) -> Any:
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

    def _fetch(self, indices: list[Any]) -> Any:
        return fetch_samples(self.dataset, indices)


@dataclass(frozen=True)
class WorkerSetup:
    """The `worker_init_fn` for a `WindowReader`. The user's own function, and all that follows, see their data set."""

    own: Callable[[int], None] | None

    def __call__(self, worker: int) -> None:
        show_worker(get_worker_info().dataset.dataset)  # type: ignore[union-attr]
        if self.own is not None:
            self.own(worker)
