"""One try at an optimizer step: its micro-batches through the Trainer's own `training_step`, and its test."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from copy import copy
from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..data.collation import MicroBatch
from ..data.plan import StepPlan
from ..estimators.base import CannotMeasure, Estimator, Share, ignore_loss
from ..estimators.measurement import Measurement
from ..sizing.rules import Statistics
from ..utils.rng import RandomState
from ..utils.rows import as_plain
from .backward import weighed_backward
from .gathering import uneven_gathering
from .throughput import Throughput
from .tools import StepTools
from .weighting import Piece, Weighting, read_pieces

# A test that passes over the step again keeps this much of its inputs, and fetches them anew beyond that.
_HELD_INPUT_BYTES = 2**23


class Attempt:
    """One try at a step. It changes nothing but the gradients, the buffers and the random state."""

    def __init__(self, tools: StepTools, plan: StepPlan, micro_batches: Iterator[MicroBatch]) -> None:
        self.plan = plan
        self.remaining = plan.rounds
        self._lengths: set[int] = set()
        self.statistics: Statistics | None = None
        self.throughput = Throughput(tools.trainer)
        self._tools = tools
        self._measured_plan = plan
        self._pieces = self._read(plan, micro_batches)
        self._weighting: Weighting | None = None
        self._measurement: Measurement | None = None
        self._shares: list[Share] = []
        self._held_bytes = 0
        self._loss_scale = 1.0

    def _read(self, plan: StepPlan, micro_batches: Iterator[MicroBatch]) -> Iterator[Piece]:
        def read(batches: list[MicroBatch]) -> list[Piece]:
            self._lengths.update(*(batch.lengths for batch in batches))
            return read_pieces(batches, self._tools.read_batches, self._tools.trainer.args.device)

        if plan.is_stock:
            return iter(read(list(micro_batches)))
        return (read([batch])[0] for batch in micro_batches)

    def first_piece(self) -> Piece:
        first = next(self._pieces)
        self._pieces = chain([first], self._pieces)
        return first

    def share_of(self, piece: Piece) -> Share:
        calibration = self._tools.calibration
        divisor = (self._accumulation_steps if calibration.divides else 1) * self._tools.engine.backward_divisor()
        weight = piece.factor * self._loss_scale / divisor
        return Share(piece.inputs, piece.samples, piece.num_items, weight, calibration.unit.row_fractions)

    @property
    def _accumulation_steps(self) -> int:
        return self.plan.rounds if self.plan.is_stock else self._tools.calibration.scale

    def begin(self, measures: bool) -> None:
        tools, plan = self._tools, self.plan
        if not plan.is_stock:
            self._weighting = self._weigh(plan, self._pieces, tools.engine.steps_in_backward)
            self._pieces = self._weighting.pieces()
        if measures and tools.selection is not None and plan.size > 1:
            self._loss_scale = tools.engine.loss_scale()
            estimator = tools.selection.for_step(plan.groups)
            if plan.groups == 1 and tools.selection.measures_micro_batches(plan.groups):
                estimator, self._measured_plan = (
                    tools.selection.microbatch_apart,
                    tools.planner.with_random_groups(plan),
                )
            self._measurement = self._measurement_by(estimator)

    def _weigh(self, plan: StepPlan, pieces: Iterator[Piece], loads_all: bool) -> Weighting:
        calibration = self._tools.calibration
        return Weighting(plan, pieces, calibration.unit, calibration.scale, self._tools.engine.processes, loads_all)

    def _measurement_by(self, estimator: Estimator) -> Measurement:
        rule = self._tools.planner.policy.rule
        assert rule is not None
        return Measurement(estimator, rule, self._tools.engine.processes, self.plan.size, self._measured_plan.groups)

    @property
    def can_group_by_length(self) -> bool:
        return len(self._lengths) > 1 and self._tools.calibration.is_exact

    def train_next(self) -> Tensor:
        """Forward and backward through the next micro-batch. Returns its part of the loss."""
        tools, trainer, piece = self._tools, self._tools.trainer, next(self._pieces)
        self.remaining -= 1
        trainer.current_gradient_accumulation_steps = self._accumulation_steps
        with ExitStack() as stack:
            stack.enter_context(tools.engine.micro_step(is_last=not self.remaining))
            if not self.plan.is_even:
                stack.enter_context(uneven_gathering(trainer.accelerator))
            before_backward: Callable[[Tensor], None] = ignore_loss
            if self._measurement is not None:
                share = self._remember(self.share_of(piece), self._measurement.needs_replay)
                before_backward = stack.enter_context(self._measurement.watch(share, is_last=not self.remaining))
            # Step 1 needs no weight, but a `training_step` that would miss it should be refused then.
            if not self.plan.is_stock or self._measurement is not None or self.plan.start.step == 0:
                stack.enter_context(weighed_backward(trainer, piece.factor, before_backward, tools.sentinels))
            loss = tools.training_step(trainer.model_wrapped, copy(piece.inputs), piece.num_items)
        if piece.samples:
            self.throughput.add(piece.inputs)
        return loss if piece.factor == 1 else loss * piece.factor

    def _remember(self, share: Share, will_replay: bool) -> Share:
        if will_replay:
            share = replace(share, random_state=RandomState(self._tools.trainer.args.device))
        self._held_bytes += sum(leaf.nbytes for leaf in tree_leaves(as_plain(share.inputs)) if isinstance(leaf, Tensor))
        holds = self.plan.is_stock or self.plan.rounds == 1 or (will_replay and self._held_bytes <= _HELD_INPUT_BYTES)
        self._shares.append(share if holds else replace(share, inputs=None))
        return share

    def _refetch(self, plan: StepPlan) -> Iterator[Piece]:
        return self._read(plan, self._tools.feed.refetch(plan))

    def _replay(self) -> Iterator[Share]:
        if (plan := self._measured_plan) is not self.plan:
            for piece in self._weigh(plan, self._refetch(plan), loads_all=True).pieces():
                yield self.share_of(piece)
            return
        if all(share.inputs is not None for share in self._shares):
            yield from self._shares
            return
        for share, piece in zip(self._shares, self._refetch(self.plan), strict=True):
            if share.inputs is None:
                inputs = piece.inputs if share.weight else self._tools.calibration.unit.with_some_label(piece.inputs)
                share = replace(share, inputs=inputs)
            yield share

    def finish(self) -> float:
        """Run the test and make the gradient exact. Returns the factor that makes the loss exact too."""
        correction = self._weighting.correction() if self._weighting else 1.0
        if self._measurement is not None:
            self.statistics = self._measure(self._measurement, unit=correction / self._loss_scale)
        if correction != 1:
            self._tools.engine.rescale(correction)
        # The reader refers back to this object, which would keep the test's gradients until garbage is collected.
        self._pieces, self._weighting, self._measurement, self._shares = iter(()), None, None, []
        return correction

    def _measure(self, measurement: Measurement, unit: float) -> Statistics | None:
        selection = self._tools.selection
        assert selection is not None
        try:
            with torch.enable_grad():
                statistics = measurement.finish(
                    self._replay, lambda: self._tools.engine.local_norm_sq(self._loss_scale), unit
                )
        except CannotMeasure as error:
            other = selection.after_failure(measurement.estimator, error)
            return None if other is None else self._measure(self._measurement_by(other), unit)
        selection.has_served = True
        return statistics
