"""Each epoch's order, drawn from the Trainer's own sampler and recoverable after a resume."""

import base64
import json
import random
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ..sizing.budget import Cursor
from ..utils.rng import derive_seed, forked_rng, seeded_rng
from .feed import different_order_error

Order = NDArray[np.int64]


class EpochOrders:
    def __init__(self, sampler: Any, epoch_length: int, seed: int) -> None:
        self._sampler = sampler
        self._epoch_length = epoch_length
        self._seed = seed
        self._orders: dict[int, Order] = {}
        self._recipes: dict[int, dict[str, Any]] = {}

    def indices(self, start: Cursor, positions: Sequence[int], ambient: bool) -> dict[int, list[int]]:
        """
        Data set indices at `positions` after `start`, by epoch. An `ambient` draw uses the global generators, as stock.
        """
        epochs, offsets = np.divmod(start.offset + np.asarray(positions), self._epoch_length)
        # Every process draws every epoch, even one that it has no part in, so that their samplers stay in step.
        orders = [self._order(start.epoch + ahead, ambient) for ahead in range(int(epochs.max()) + 1)]
        parts = {start.epoch + ahead: order[offsets[epochs == ahead]] for ahead, order in enumerate(orders)}
        return {epoch: part.tolist() for epoch, part in parts.items() if len(part)}

    def checksum(self, epoch: int) -> int:
        return zlib.crc32(self._order(epoch, ambient=False).tobytes())

    def forget_before(self, epoch: int) -> None:
        for kept in (self._orders, self._recipes):
            for old in [old for old in kept if old < epoch]:
                del kept[old]

    def recipe(self, epoch: int) -> dict[str, Any] | None:
        return self._recipes.get(epoch)

    def restore(self, recipe: dict[str, Any], is_in_use: bool) -> None:
        """Draw a checkpoint's epoch again. That also leaves a sampler's own generator where it was."""
        try:
            epoch, checksum, generators = recipe["epoch"], recipe["checksum"], recipe["generators"]
            if recipe["group_size"] is not None and hasattr(self._sampler, "batch_size"):
                self._sampler.batch_size = recipe["group_size"]
            with forked_rng():
                self._set_generators(generators)
                self._order(epoch, ambient=True)
        except (KeyError, TypeError, ValueError, RuntimeError, AttributeError, zlib.error) as error:
            raise different_order_error(f"its record of the epoch's order is damaged ({error!r})") from error
        if is_in_use and self.checksum(epoch) != checksum:
            raise different_order_error(f"the sampler now gives another order for epoch {epoch}")

    def _order(self, epoch: int, ambient: bool) -> Order:
        if epoch not in self._orders:
            with seeded_rng(None if ambient else derive_seed(self._seed, "order", epoch)):
                self._draw(epoch)
        return self._orders[epoch]

    def _draw(self, epoch: int) -> None:
        if hasattr(self._sampler, "set_epoch"):
            self._sampler.set_epoch(epoch)
        before = self._generators()
        order = np.fromiter(self._sampler, dtype=np.int64)
        if len(order) < self._epoch_length:
            raise ValueError(f"The sampler gave {len(order)} indices, but its length promises {self._epoch_length}.")
        after = self._generators()
        if hasattr(self._sampler, "initial_seed"):  # accelerate's sampler reseeds its generator from the epoch
            before.pop("sampler", None)
        self._orders[epoch] = order
        self._recipes[epoch] = {
            "epoch": epoch,
            "checksum": zlib.crc32(order.tobytes()),
            "generators": {name: _encode(state) for name, state in before.items() if state != after[name]},
            # A length-grouped order depends on the batch size that the sampler was built for.
            "group_size": getattr(self._sampler, "batch_size", None),
        }

    def _generators(self) -> dict[str, bytes]:
        states = {
            "torch": torch.get_rng_state().numpy().tobytes(),
            "python": json.dumps(random.getstate()).encode(),
            "numpy": json.dumps(np.random.get_state(legacy=False), default=np.ndarray.tolist).encode(),
        }
        if isinstance(getattr(self._sampler, "generator", None), torch.Generator):
            states["sampler"] = self._sampler.generator.get_state().numpy().tobytes()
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
                generator = self._sampler.generator if name == "sampler" else torch.default_generator
                generator.set_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))


def _encode(state: bytes) -> str:
    return base64.b64encode(zlib.compress(state)).decode()
