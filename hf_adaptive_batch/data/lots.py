"""A lot is as many of a step's batches as are held at once. Its passes are planned together, and joined one by one."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from ..cutting.layouts import layout_of
from ..cutting.layouts.base import Layout, Rows
from ..cutting.padding import Padding
from ..cutting.stack import Joining, PassPlan, Stack, stacks_of
from ..data.collation import MicroBatch


class Batches:
    """Those of a step that are still to be run. A look ahead loads them, and does not use them up."""

    def __init__(self, source: Iterator[MicroBatch]) -> None:
        self._source = source
        self._loaded: deque[MicroBatch] = deque()

    def peek(self, count: int) -> list[MicroBatch]:
        self._loaded.extend(islice(self._source, max(count - len(self._loaded), 0)))
        return list(islice(self._loaded, count))

    def take(self, count: int) -> list[MicroBatch]:
        return [self._loaded.popleft() for _ in self.peek(count)]


class Lot:
    def __init__(self, batches: list[MicroBatch], is_encoder_decoder: bool) -> None:
        self.batches = batches
        found = (layout_of(batch.inputs, batch.samples, is_encoder_decoder) for batch in batches)
        self.layouts: dict[int, Layout] = {place: layout for place, layout in enumerate(found) if layout is not None}
        self._stacks: list[Stack] | None = None

    def stacks(self, joining: Joining) -> list[Stack]:
        if self._stacks is None:
            self._stacks = stacks_of(self.layouts, joining, {})
        return self._stacks

    def micro_batch(self, plan: PassPlan, padding: Padding) -> MicroBatch:
        made = self.batches[plan.place]
        if plan.widths is not None:
            parts = [Rows(self.layouts[place], start, stop) for place, start, stop in plan.parts]
            sizes = tuple(part.stop - part.start for part in parts)
            inputs = parts[0].layout.join(parts, plan.widths, padding)
            made = replace(
                made,
                inputs=inputs,
                samples=sum(sizes),
                batch_sizes=sizes if plan.keeps_batches else (),
                filled_labels=parts[0].layout.filled_labels(parts, plan.widths, padding),
            )
        return replace(made, samples=0) if plan.is_filler else made
