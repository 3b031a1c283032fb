"""Metrics that a library notes for each pass and then averages, so that they would depend on the cut."""

from typing import Any

from ..data.collation import MicroBatch
from ..utils.engines import Engine
from ..utils.internals import trl
from ..utils.messages import Messages


class PassMetrics:
    """For one step: its passes' entries give way to their weighted mean, once for each of the user's batches."""

    def __init__(self, engine: Engine, metrics: dict[str, list[Any]], messages: Messages) -> None:
        self._processes = engine.processes
        self._metrics = metrics
        self._messages = messages
        self._before = {name: len(entries) for name, entries in metrics.items()}
        self._counts: list[dict[str, float]] = []  # for each pass, of each thing that a metric may be a mean over

    def note(self, micro_batch: MicroBatch) -> None:
        counts = {trl.SAMPLES: micro_batch.samples, **trl.token_counts(micro_batch.inputs)}
        self._counts.append({unit: count if micro_batch.samples else 0 for unit, count in counts.items()})

    def finish(self, batches: int) -> None:
        """Every process must call this. The library has already gathered each entry from all of them."""
        passes = len(self._counts)
        totals = self._processes.sum([counts.get(unit, 0) for unit in trl.UNITS for counts in self._counts])
        by_unit = {unit: totals[index * passes : (index + 1) * passes] for index, unit in enumerate(trl.UNITS)}
        by_tokens = []
        for name, entries in self._metrics.items():
            start = self._before.get(name, 0)
            if len(entries) - start != passes or not all(isinstance(own, (int, float)) for own in entries[start:]):
                continue
            unit = trl.unit_of(name, is_in_pairs=any(by_unit[trl.CHOSEN]))
            weights = by_unit[unit] if any(by_unit[unit]) else by_unit[trl.SAMPLES]
            weighted = sum(entry * weight for entry, weight in zip(entries[start:], weights, strict=True) if weight)
            entries[start:] = [weighted / sum(weights)] * batches
            by_tokens += [f"`{name}`"] if weights is not by_unit[trl.SAMPLES] else []
            if not trl.is_a_mean(name):
                self._messages.warn(f"`{name}` is now taken over other passes, and so differs from the stock run's.")
        if by_tokens:
            self._messages.warn(
                f"some logged means now give each token of a step the same weight, where the stock run gives each "
                f"batch the same weight: {', '.join(by_tokens)}. Compare them only with runs that also regroup.",
                topic="metrics",
            )
