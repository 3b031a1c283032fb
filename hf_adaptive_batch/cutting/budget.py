"""How much a pass may hold. Nothing else writes the run's memory limits."""

import numpy as np

from ..sizing.options import Options
from ..sizing.state import RunState
from .cut import ELEMENTS, ROW_LENGTHS, SAMPLES, TOKENS, UNLIMITED, Counts, fit, widths_in
from .rules import Batching

# Of the sizes that have fitted and that do not cover each other, so many are kept for a kind of batch.
_MOST_FITTING_SIZES = 8


class MemoryBudget:
    """
    What has fitted, fits: a pass may always be as large as one of the user's own batches. A limit that the user names
    takes the place of that, and a measurement adds to it. A shortage takes back the latter two first.

    Runs that cut by count have one figure instead, `samples_per_pass`.
    """

    def __init__(self, state: RunState, options: Options, batching: Batching) -> None:
        self._state = state
        self._named_samples = options.max_micro_batch_size
        self._named_tokens = options.max_micro_batch_tokens
        self._device_batch = batching.device_batch_size
        setup = [batching.device_batch_size, batching.processes, self._named_samples or 0]
        setup += [self._named_tokens] if self._named_tokens else []
        if state.micro_batch_limit_setup != setup:
            state.micro_batch_limit_setup = setup
            state.micro_batch_limit = self._named_samples
            state.fitting_sizes, state.measured_sizes, state.size_ceilings = {}, {}, {}
        if batching.processes > 1 and self._named_samples is None:
            state.micro_batch_limit = None  # only what has been shown to fit, whatever an older checkpoint says

    @property
    def samples_per_pass(self) -> int:
        return self._state.micro_batch_limit or self._device_batch

    def limit_samples(self, samples: int) -> None:
        self._state.micro_batch_limit = samples

    def forget_measurements(self) -> None:
        """For an engine that cannot redo a pass. A checkpoint may come from one that could."""
        self._state.measured_sizes = {}

    def reset(self) -> None:
        """Back to passes like the user's own batches, or to the user's own lower limit."""
        self._state.micro_batch_limit = min(self._named_samples or self._device_batch, self._device_batch)
        self._state.measured_sizes = {kind: [] for kind in self._state.measured_sizes}
        self._state.size_ceilings = {}

    def is_news(self, kind: str, own_sizes: Counts) -> bool:
        return kind not in self._state.fitting_sizes or not fit(own_sizes, self._fitting(kind, own_sizes[:0])).all()

    def learn(self, kind: str, own_sizes: Counts) -> None:
        """These are sizes of the user's own batches, which the run would have had to fit anyway."""
        kept: list[Counts] = []
        for size in sorted(self._fitting(kind, own_sizes), key=lambda size: size[TOKENS:].tolist(), reverse=True):
            if len(kept) < _MOST_FITTING_SIZES and not any((size <= larger).all() for larger in kept):
                kept.append(size)
        self._state.fitting_sizes[kind] = np.array(kept).tolist()

    def _fitting(self, kind: str, own_sizes: Counts) -> Counts:
        stored = np.array(self._state.fitting_sizes.get(kind, []), dtype=np.int64).reshape(-1, own_sizes.shape[1])
        sizes = np.concatenate([stored, own_sizes])
        sizes[:, SAMPLES] = UNLIMITED  # memory follows the fields, and not the number of their rows
        return sizes

    def widest(self, kind: str, own_sizes: Counts) -> Counts:
        """On each padded axis, of the user's batches so far. The model may have no position beyond that."""
        return widths_in(self._fitting(kind, own_sizes)).max(0)

    def wants_measurement(self, kind: str, own_sizes: Counts) -> bool:
        return kind not in self._state.measured_sizes and not self._is_named(own_sizes)

    def raise_by_measurement(self, kind: str, size: Counts, factor: float) -> None:
        """A pass may be `factor` times as large as one of `size`."""
        self._state.measured_sizes[kind] = [_scaled(size, factor).tolist()] if factor > 1 else []

    def _is_named(self, own_sizes: Counts) -> bool:
        return self._named_samples is not None or (self._named_tokens is not None and bool(own_sizes[0, TOKENS]))

    def known_limits(self, kind: str, own_sizes: Counts) -> Counts:
        """For DDP's last pass, which cannot be redone. It costs little there to keep to a batch's samples as well."""
        limits = self._fitting(kind, own_sizes)
        limits[:, SAMPLES] = own_sizes[:, SAMPLES].max()
        return self._bounded(kind, limits)

    def limits(self, kind: str, own_sizes: Counts) -> Counts:
        return self._bounded(kind, np.concatenate([self._fitting(kind, own_sizes), self._raised(kind, own_sizes)]))

    def _raised(self, kind: str, own_sizes: Counts) -> Counts:
        counts = own_sizes.shape[1]
        named = [[UNLIMITED] * counts] if self._is_named(own_sizes) else []
        return np.array(self._state.measured_sizes.get(kind, named), dtype=np.int64).reshape(-1, counts)

    def _bounded(self, kind: str, limits: Counts) -> Counts:
        for count, bound in ((SAMPLES, self._named_samples), (TOKENS, self._named_tokens)):
            limits[:, count] = np.minimum(limits[:, count], bound or UNLIMITED)
        if (ceiling := self._state.size_ceilings.get(kind)) is not None:
            count = _main_count(limits[0])
            limits[:, count] = np.minimum(limits[:, count], ceiling)
        return limits

    def shrink_measurement(self, kind: str, size: Counts) -> bool:
        """After a shortage in a pass of `size`. False if it was not a measurement or a named limit that allowed it."""
        sizes = size[None]
        if fit(sizes, self._fitting(kind, sizes[:0]))[0] or not fit(sizes, self._raised(kind, sizes))[0]:
            return False
        self._state.measured_sizes[kind] = [_scaled(size, 0.5).tolist()]
        return True

    def shrink(self, kind: str, size: Counts) -> bool:
        """After a shortage in a pass of `size`. Returns whether that leads to smaller passes."""
        if size[SAMPLES] < 2:
            return False
        if self.shrink_measurement(kind, size):
            return True
        # This bounds the tokens, not the samples, so that one long outlier leaves the usual batches as they are.
        amount = int(size[_main_count(size)])
        if amount > self._state.size_ceilings.get(kind, UNLIMITED):
            return False
        self._state.size_ceilings[kind] = amount // 2
        return True


def _main_count(size: Counts) -> int:
    return TOKENS if size[TOKENS] else ELEMENTS


def _scaled(size: Counts, factor: float) -> Counts:
    scaled = np.minimum(size * factor, UNLIMITED).astype(np.int64)
    scaled[SAMPLES] = scaled[ROW_LENGTHS] = UNLIMITED
    return scaled
