"""Micro-batches through the Trainer's own `get_batch_samples` and `training_step`, overrides included."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import groupby, islice
from typing import Any

import torch
from accelerate.utils import send_to_device
from torch import Tensor

from ..checks.counters import TrainingStepWatch
from ..checks.objective import TrainerObjective
from ..checks.overrides import (
    Backward,
    refusing_buffered_samples,
    watching_the_batch,
    watching_the_loss,
    weighed_backward,
)
from ..cutting.batch_norm import normalising_apart
from ..data.collation import MicroBatch
from ..data.plan import StepPlan
from ..estimators.gradients import trainable_parameters
from ..estimators.measurement import Measurement
from ..sizing.options import Pinning
from ..sizing.state import RunState
from ..sizing.timer import StepTimer
from ..utils.collectives import uneven_gathering
from ..utils.engines import Engine
from ..utils.errors import unsupported
from ..utils.internals.torch import is_compiled, may_use_cuda_graphs
from ..utils.internals.transformers import (
    counts_items_as_stock,
    divides_by_accumulation,
    is_stock,
    overrides_prepare_inputs,
)
from ..utils.tensors import on_device, widest_float


class TrainingPasses:
    def __init__(
        self,
        engine: Engine,
        stock_methods: Mapping[str, Any],
        read_batches: Callable[..., Any],
        train_pass: Callable[..., Tensor],
        state: RunState,
        pinning: Pinning,
        timer: StepTimer,
    ) -> None:
        """
        `stock_methods` are the Trainer's own. `read_batches` calls its `get_batch_samples`, and `train_pass` takes a
        pass's number in the step and calls its `training_step`.
        """
        self._trainer = trainer = engine.trainer
        self.objective = TrainerObjective(engine, state)
        self.engine = engine
        self._is_compiled = is_compiled(trainer.model_wrapped)
        self._training_step = train_pass
        self._read_batches = read_batches
        self._has_stock_reading = is_stock(stock_methods["get_batch_samples"])
        # Counts that stay on the host can be added up without a wait for the device.
        is_on_host = self._has_stock_reading and counts_items_as_stock(trainer)
        self._counting_device = torch.device("cpu") if is_on_host else trainer.args.device
        self.floating_point_ops = partial(timer.theirs, stock_methods["floating_point_ops"])
        self._timer = timer
        self._shares_count = not pinning.keeps_passes  # joined passes are weighed by the step's count alone
        self._has_seen_backward = False
        # Each weighed micro-batch is run as one of the stock step's accumulation steps, and all together weigh this
        # many. Whatever `training_step` and the loss divide by, the gradient then keeps its scale.
        self.scale = state.first_accumulation_steps
        self.overrides_training_step = not is_stock(stock_methods["training_step"])
        self.counter_watch = TrainingStepWatch(engine, self.overrides_training_step)
        self.averages_tokens = trainer.args.average_tokens_across_devices
        self._watches_next_pass = self.overrides_training_step or overrides_prepare_inputs(trainer)
        self._watches_next_read = not self._has_stock_reading
        self.departures: list[str] = []  # ways in which a pass was not just `compute_loss` of its batch
        # The parameters at the model's two ends, of which almost any backward pass reaches one.
        trainable = list(trainable_parameters(trainer.model).values())
        needs_sentinels = self.overrides_training_step and not engine.is_sharded
        self._sentinels = [*trainable[:1], *trainable[-1:]] if needs_sentinels else []

    def count_items(self, micro_batches: list[MicroBatch]) -> list[MicroBatch]:
        """With the Trainer's `num_items_in_batch` for all of them together."""
        inputs = [micro_batch.inputs for micro_batch in micro_batches]
        if not self._has_stock_reading:  # otherwise they can stay off the device until their pass
            inputs = list(map(self._on_device, inputs))
        check = refusing_buffered_samples(self._trainer, inputs) if self._watches_next_read else list
        device = self._counting_device
        batches, num_items = self._read_batches(iter(inputs), len(inputs), device)
        self._watches_next_read = False
        if len(check(batches)) != len(inputs):
            raise unsupported("a `get_batch_samples` that adds or drops batches", "Return one for each that it reads")
        num_items = None if num_items is None else torch.as_tensor(num_items, device=device)
        return [
            MicroBatch(batch, micro_batch.samples, num_items, micro_batch.weight)
            for micro_batch, batch in zip(micro_batches, batches, strict=True)
        ]

    def counted(self, micro_batch: MicroBatch) -> MicroBatch:
        return self.count_items([micro_batch])[0]

    def all_counted(self, micro_batches: Iterator[MicroBatch], plan: StepPlan) -> Iterator[MicroBatch]:
        """Of a regrouped step's counts only the sum matters, so those that are fetched together share one call."""
        if not plan.regroups or not self._has_stock_reading:
            yield from map(self.counted, micro_batches)
            return
        while fetched := list(islice(micro_batches, plan.batches_per_fetch)):
            for _, alike in groupby(fetched, key=lambda batch: (batch.samples > 0, _field_names(batch.inputs))):
                counted = self.count_items(list(alike))
                if (total := counted[0].num_items) is not None and len(counted) > 1:
                    mean = total.to(widest_float(total.device)) / len(counted)
                    counted = [MicroBatch(batch.inputs, batch.samples, mean, batch.weight) for batch in counted]
                yield from counted

    def divides(self, micro_batch: MicroBatch) -> bool:
        return divides_by_accumulation(self._trainer, micro_batch.num_items is not None)

    def as_backpropagated(self, micro_batch: MicroBatch, plan: StepPlan) -> MicroBatch:
        """With all that `training_step` and the engine multiply its loss by."""
        divisor = self.engine.backward_divisor() * (self._accumulation_steps(plan) if self.divides(micro_batch) else 1)
        return replace(micro_batch, weight=micro_batch.weight * self.engine.loss_scale() / divisor)

    def train(
        self, micro_batch: MicroBatch, plan: StepPlan, is_last: bool, measurement: Measurement | None, number: int = 0
    ) -> Tensor:
        """Forward and backward of the step's pass with this `number`. Returns its part of the step's loss."""
        trainer, weight, backward = self._trainer, micro_batch.weight, None
        inputs = self._timer.theirs(self._on_device, copy(micro_batch.inputs))
        num_items = on_device(micro_batch.num_items, self.engine.processes.device)
        trainer.current_gradient_accumulation_steps = self._accumulation_steps(plan)
        may_be_graphed = not (is_last or plan.is_stock or self.engine.is_sharded)
        parameters = (
            trainer.model.parameters() if may_be_graphed and (self._is_compiled or may_use_cuda_graphs()) else ()
        )
        without_gradient = [parameter for parameter in parameters if parameter.grad is None]
        with ExitStack() as stack:
            stack.enter_context(self.engine.micro_step(is_last))
            if not plan.is_even:
                stack.enter_context(uneven_gathering(trainer.accelerator))
            if micro_batch.batch_sizes:
                stack.enter_context(normalising_apart(trainer.model, micro_batch.batch_sizes))
            before_backward = None
            if measurement is not None:
                watch = measurement.watch(self.as_backpropagated(micro_batch, plan), is_last)
                before_backward = stack.enter_context(watch)
            # The first pass needs no weight, but a `training_step` that would miss it should be refused then.
            if not plan.is_stock or weight != 1 or measurement is not None or self._watches_next_pass:
                backward = stack.enter_context(weighed_backward(trainer, weight, before_backward, self._sentinels))
            self._watch_overrides(stack, inputs, num_items if self._shares_count else None, plan)
            loss = self._training_step(number, trainer.model_wrapped, inputs, num_items)
        self._watches_next_pass = False
        if backward is not None:
            self._require_weight(backward, loss)
        # Under CUDA graphs, a fresh gradient and the loss lie in the graph's memory, which the next pass overwrites.
        for parameter in without_gradient:
            if parameter.grad is not None:
                parameter.grad = parameter.grad.clone()
        return loss if plan.is_stock and weight == 1 else loss * weight

    def _watch_overrides(self, stack: ExitStack, inputs: Any, num_items: Tensor | None, plan: StepPlan) -> None:
        if self._watches_next_pass:
            departures = self.departures if self.overrides_training_step else []
            stack.enter_context(watching_the_batch(self._trainer, inputs, departures))
        if self.overrides_training_step and (self._watches_next_pass or plan.regroups or not plan.has_whole_batches):
            stack.enter_context(watching_the_loss(self._trainer, num_items, self._sentinels, self.departures))
        if self.counter_watch.is_looking:
            stack.enter_context(self.counter_watch.watching())

    def _require_weight(self, backward: Backward, loss: Tensor) -> None:
        """A `training_step` may skip a bad batch. It then returns zero, or has shown before how it backpropagates."""
        self._has_seen_backward |= backward.was_called
        if backward.has_strayed or not (self._has_seen_backward or not loss.nan_to_num(0, 0, 0).any()):
            raise unsupported(
                "a `training_step` that runs a backward pass by itself",
                "Call `self.accelerator.backward(loss)` for each",
            )

    def _accumulation_steps(self, plan: StepPlan) -> int:
        return plan.passes if plan.is_stock else self.scale

    def _on_device(self, inputs: Any) -> Any:
        device = self.engine.processes.device
        return send_to_device(inputs, device, non_blocking=device.type == "cuda")


def _field_names(inputs: Any) -> list[Any]:
    """The Trainer decides by the first batch's fields how to count all of them."""
    return list(inputs) if isinstance(inputs, Mapping) else []
