"""Each epoch's order, drawn from the Trainer's own sampler and recoverable after a resume."""

import base64
import json
import random
import re
import zlib
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from transformers.trainer_pt_utils import LengthGroupedSampler

from ..sizing.budget import Cursor
from ..utils.collectives import Processes
from ..utils.errors import unsupported
from ..utils.rng import derive_seed, forked_rng, seeded_rng

Order = NDArray[np.signedinteger[Any]]
# An epoch can have many millions of indices, so they are handled in blocks, and kept in 32 bits where they fit.
_BLOCK = 2**18
_END_OF_BATCH = -1


def different_order_error(cause: str) -> ValueError:
    return ValueError(
        f"Cannot resume at the checkpoint's place in the data: {cause}. Samples would be skipped or repeated. Resume "
        "with the original data set, seeds and loader settings, or set `ignore_data_skip=True` to start the current "
        "epoch afresh."
    )


def _compact(numbers: Iterable[int]) -> Order:
    stored, rest = array("i"), iter(numbers)
    while len(block := np.fromiter(islice(rest, _BLOCK), dtype=np.int64)):
        if stored.typecode == "i" and np.abs(block).max() > np.iinfo(np.intc).max:
            stored = array("q", stored)
        stored.frombytes(block.astype(stored.typecode).tobytes())
    return np.frombuffer(stored, dtype=stored.typecode)


class Keys:
    """
    A sampler's items are keys of any type, such as the lists of a packing sampler. An index stands for itself in an
    order, and any other key is kept here as it is, under a number below that which ends a batch.
    """

    def __init__(self) -> None:
        self.others: list[Any] = []

    def number(self, key: Any) -> int:
        is_index = type(key) is int or isinstance(key, np.integer) or _is_index_tensor(key)
        if is_index and key >= 0:
            return key
        self.others.append(key)
        return _END_OF_BATCH - len(self.others)

    def keys(self, numbers: Order) -> list[Any]:
        found = numbers.tolist()
        return [own if own >= 0 else self.others[_END_OF_BATCH - 1 - own] for own in found] if self.others else found

    def checksum(self, order: Order) -> int:
        checksum = _checksum(order)
        for key in self.others:  # an object's address differs from one start to the next
            checksum = zlib.crc32(re.sub(" at 0x[0-9a-f]+", "", repr(key)).encode(), checksum)
        return checksum


def _is_index_tensor(key: Any) -> bool:
    return isinstance(key, torch.Tensor) and not key.dim() and not key.is_floating_point()


def _blocks(order: Order) -> Iterator[tuple[int, Order]]:
    return ((start, order[start : start + _BLOCK]) for start in range(0, len(order), _BLOCK))


def _checksum(order: Order) -> int:
    checksum = 0
    for _, block in _blocks(order):
        checksum = zlib.crc32(block.astype(np.int64).tobytes(), checksum)
    return checksum


class EpochOrders:
    """Draws each epoch once, and keeps a recipe for drawing it again: the states of the generators that it used."""

    def __init__(self, sampler: Any, epoch_length: int, seed: int) -> None:
        self.sampler = sampler
        self.epoch_length = epoch_length
        self.seed = seed
        self._orders: dict[int, Order] = {}
        self._keys: dict[int, Keys] = {}
        self._recipes: dict[int, dict[str, Any]] = {}

    def indices(self, start: Cursor, positions: Sequence[int], ambient: bool) -> dict[int, list[Any]]:
        """
        Data set indices at `positions` after `start`, by epoch. An `ambient` draw uses the global generators, as stock.
        """
        first, last = start.offset + positions[0], start.offset + positions[-1]
        if isinstance(positions, range) and 0 <= first <= last < self.epoch_length:  # as in nearly every fetch
            return {start.epoch: self.keys_of(start.epoch, self._order(start.epoch, ambient)[first : last + 1])}
        epochs, offsets = np.divmod(start.offset + np.asarray(positions), self.epoch_length)
        # Every process draws every epoch, even one that it has no part in, so that their samplers stay in step.
        orders = [self._order(start.epoch + ahead, ambient) for ahead in range(int(epochs.max()) + 1)]
        parts = {start.epoch + ahead: order[offsets[epochs == ahead]] for ahead, order in enumerate(orders)}
        return {epoch: self.keys_of(epoch, part) for epoch, part in parts.items() if len(part)}

    def keys_of(self, epoch: int, numbers: Order) -> list[Any]:
        return self._keys[epoch].keys(numbers)

    def is_drawn(self, epoch: int) -> bool:
        return epoch in self._orders

    def length(self, epoch: int, ambient: bool) -> int:
        """A sampler may give fewer indices than its length promises, as a curriculum does in its first epochs."""
        return min(len(self._order(epoch, ambient)), self.epoch_length)

    def spread(self, epoch: int, batch_size: int, count: int, ambient: bool) -> list[list[Any]]:
        """Up to `count` of the epoch's full batches, from its first to its last."""
        order, batches = self._order(epoch, ambient), max(self.length(epoch, ambient) // batch_size, 1)
        starts = np.unique(np.linspace(0, batches - 1, count).round().astype(int)) * batch_size
        return [self.keys_of(epoch, order[start : start + batch_size]) for start in starts]

    def checksum(self, epoch: int) -> int:
        self._order(epoch, ambient=False)
        return self._recipes[epoch]["checksum"]

    def forget_before(self, epoch: int) -> None:
        """The recipe of the epoch before stays, for a checkpoint between the two."""
        if min(self._recipes, default=epoch) >= epoch - 1 and min(self._orders, default=epoch) >= epoch:
            return
        self._orders = {kept: order for kept, order in self._orders.items() if kept >= epoch}
        self._keys = {kept: keys for kept, keys in self._keys.items() if kept >= epoch}
        self._recipes = {kept: recipe for kept, recipe in self._recipes.items() if kept >= epoch - 1}

    def recipe_at(self, cursor: Cursor) -> dict[str, Any] | None:
        if cursor.offset:
            self.checksum(cursor.epoch)  # draws it, if only other processes have reached it so far
        return self._recipes.get(cursor.epoch if cursor.offset else cursor.epoch - 1)

    def open(self, recipe: dict[str, Any] | None, cursor: Cursor, processes: Processes) -> None:
        if recipe is not None:
            self._restore(recipe, is_in_use=cursor.offset > 0)
        if processes.count > 1 and len(set(processes.gather(self.checksum(cursor.epoch)))) > 1:
            raise ValueError(
                "The sampler gives each process another order, so samples would be skipped or repeated. Use one that "
                "covers the whole data set, and set `data_seed` to the same value on all processes."
            )

    def _restore(self, recipe: dict[str, Any], is_in_use: bool) -> None:
        """Draw a checkpoint's epoch again. That also leaves a sampler's own generator where it was."""
        try:
            epoch, checksum, generators = recipe["epoch"], recipe["checksum"], recipe["generators"]
            if recipe["group_size"] is not None and isinstance(self.sampler, LengthGroupedSampler):
                self.sampler.batch_size = recipe["group_size"]
            # A sampler with a generator of its own making gets there only by way of the earlier epochs.
            for _ in range(epoch + 1):
                self._orders.pop(epoch, None)
                with forked_rng():
                    self._set_generators(generators)
                    self._order(epoch, ambient=True)
                if self.checksum(epoch) == checksum:
                    break
        except (KeyError, TypeError, ValueError, RuntimeError, AttributeError, zlib.error) as error:
            raise different_order_error(f"its record of the epoch's order is damaged ({error!r})") from error
        if is_in_use and self.checksum(epoch) != checksum:
            raise different_order_error(f"the sampler's order for epoch {epoch} cannot be drawn again")

    def _order(self, epoch: int, ambient: bool) -> Order:
        if epoch not in self._orders:
            with seeded_rng(None if ambient else derive_seed(self.seed, "order", epoch)):
                self._draw(epoch)
        return self._orders[epoch]

    def _draw(self, epoch: int) -> None:
        for sampler in self._samplers.values():
            if hasattr(sampler, "set_epoch"):
                sampler.set_epoch(epoch)
        before = self._generators()
        self._keys[epoch] = keys = Keys()
        order = self._read_sampler(keys)
        # accelerate's sampler reseeds its generator from the epoch.
        reseeded = [name for name, sampler in self._samplers.items() if hasattr(sampler, "initial_seed")]
        after = self._generators()
        used = {name: state for name, state in before.items() if state != after[name] and name not in reseeded}
        self._orders[epoch] = order
        self._recipes[epoch] = {
            "epoch": epoch,
            "checksum": keys.checksum(order),
            "generators": {name: base64.b64encode(zlib.compress(state)).decode() for name, state in used.items()},
            # A length-grouped order depends on the batch size that the sampler was built for.
            "group_size": self.sampler.batch_size if isinstance(self.sampler, LengthGroupedSampler) else None,
        }

    def _read_sampler(self, keys: Keys) -> Order:
        return _compact(map(keys.number, self.sampler))

    @property
    def _samplers(self) -> dict[str, Any]:
        return {"sampler": self.sampler}

    def _generators(self) -> dict[str, bytes]:
        states = {
            "torch": torch.get_rng_state().numpy().tobytes(),
            "python": json.dumps(random.getstate()).encode(),
            "numpy": json.dumps(np.random.get_state(legacy=False), default=np.ndarray.tolist).encode(),
        }
        for name, sampler in self._samplers.items():
            if isinstance(getattr(sampler, "generator", None), torch.Generator):
                states[name] = sampler.generator.get_state().numpy().tobytes()
        return states

    def _set_generators(self, encoded: dict[str, str]) -> None:
        for name, text in encoded.items():
            state = zlib.decompress(base64.b64decode(text))
            if name == "python":
                version, words, gauss = json.loads(state)
                random.setstate((version, tuple(words), gauss))
            elif name == "numpy":
                np.random.set_state(json.loads(state))
            else:
                generator = torch.default_generator if name == "torch" else self._samplers[name].generator
                generator.set_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))


class Batches:
    """A batch sampler's batches, from an order in which a mark ends each."""

    def __init__(self, order: Order) -> None:
        self.order = order
        ends = ((start + np.flatnonzero(block == _END_OF_BATCH)).tolist() for start, block in _blocks(order))
        self._ends = _compact(chain.from_iterable(ends))

    def __len__(self) -> int:
        return len(self._ends)

    def __getitem__(self, index: int) -> Order:
        return self.order[self._ends[index - 1] + 1 if index else 0 : self._ends[index]]

    def __iter__(self) -> Iterator[Order]:
        return map(self.__getitem__, range(len(self)))


class EpochBatches(EpochOrders):
    """For a batch sampler, of which at most `epoch_length` batches count."""

    def __init__(self, sampler: Any, epoch_length: int, seed: int, shared_by: Processes | None) -> None:
        """With `shared_by`, the sampler gives each of those processes only its own share."""
        super().__init__(sampler, epoch_length, seed)
        self._shared_by = shared_by
        self._batches: dict[int, Batches] = {}

    def batches(self, epoch: int, ambient: bool) -> Batches:
        order = self._order(epoch, ambient)
        if epoch not in self._batches or self._batches[epoch].order is not order:
            self._batches[epoch] = Batches(order)
        return self._batches[epoch]

    def forget_before(self, epoch: int) -> None:
        super().forget_before(epoch)
        self._batches = {kept: batches for kept, batches in self._batches.items() if kept >= epoch}

    def _read_sampler(self, keys: Keys) -> Order:
        processes = self._shared_by
        batches = islice(self.sampler, self.epoch_length // (processes.count if processes else 1))
        if processes is None or processes.count == 1:
            return _joined(batches, keys)
        own_keys = Keys()
        shares = processes.gather((_joined(batches, own_keys), own_keys))
        _require_different_samples(shares)
        turns = zip_longest(*(map(own.keys, Batches(order)) for order, own in shares), fillvalue=[])
        return _joined(chain.from_iterable(turns), keys)

    @property
    def _samplers(self) -> dict[str, Any]:
        return {"sampler": self.sampler, "inner sampler": getattr(self.sampler, "sampler", None)}


def _joined(batches: Iterable[Any], keys: Keys) -> Order:
    return _compact(chain.from_iterable([*map(keys.number, batch), _END_OF_BATCH] for batch in batches if len(batch)))


def _require_different_samples(shares: list[tuple[Order, Keys]]) -> None:
    first, *others = (np.unique(list(map(repr, keys.others)) or order[order >= 0]) for order, keys in shares)
    if any(np.isin(first, other).sum() > 0.9 * len(first) for other in others):
        remedy = "Return `self.accelerator.prepare(loader)`"
        raise unsupported("a data loader that gives every process the same samples", remedy)
