"""Micro-batches through the Trainer's own `get_batch_samples` and `training_step`, overrides included."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from copy import copy
from dataclasses import replace
from itertools import groupby, islice
from typing import Any

import torch
from accelerate.utils import send_to_device
from torch import Tensor

from ..data.collation import MicroBatch
from ..data.plan import StepPlan
from ..estimators.gradients import trainable_parameters
from ..estimators.measurement import Measurement
from ..sizing.state import RunState
from ..utils.collectives import uneven_gathering
from ..utils.errors import unsupported
from ..utils.internals.torch import is_compiled, may_use_cuda_graphs
from ..utils.internals.transformers import divides_by_accumulation, is_stock, overrides_prepare_inputs
from ..utils.tensors import widest_float
from .batch_norm import normalising_apart
from .counters import TrainingStepWatch
from .engines import Engine
from .objective import TrainerObjective
from .overrides import refusing_buffered_samples, watching_the_loss, weighed_backward


class TrainingPasses:
    def __init__(
        self, engine: Engine, stock_methods: Mapping[str, Any], train_pass: Callable[..., Tensor], state: RunState
    ) -> None:
        """`stock_methods` are the Trainer's own, and `train_pass` calls its `training_step`."""
        self._trainer = trainer = engine.trainer
        self.objective = TrainerObjective(engine, state)
        self.engine = engine
        self._is_compiled = is_compiled(trainer.model_wrapped)
        self._training_step = train_pass
        self._get_batch_samples = stock_methods["get_batch_samples"]
        # Each weighed micro-batch is run as one of the stock step's accumulation steps, and all together weigh this
        # many. Whatever `training_step` and the loss divide by, the gradient then keeps its scale.
        self.scale = state.first_accumulation_steps
        self.overrides_training_step = not is_stock(stock_methods["training_step"])
        self.counter_watch = TrainingStepWatch(engine, self.overrides_training_step)
        self.averages_tokens = trainer.args.average_tokens_across_devices
        self._watches_next_pass = self.overrides_training_step or overrides_prepare_inputs(trainer)
        self._watches_next_read = not is_stock(self._get_batch_samples)
        self.departures: list[str] = []  # ways in which the first pass was not just `compute_loss` of its batch
        # The parameters at the model's two ends, of which almost any backward pass reaches one.
        trainable = list(trainable_parameters(trainer.model).values())
        needs_sentinels = self.overrides_training_step and not engine.is_sharded
        self._sentinels = [*trainable[:1], *trainable[-1:]] if needs_sentinels else []

    def count_items(self, micro_batches: list[MicroBatch]) -> list[MicroBatch]:
        """With the Trainer's `num_items_in_batch` for all of them together."""
        inputs = [micro_batch.inputs for micro_batch in micro_batches]
        if not is_stock(self._get_batch_samples):  # otherwise they can stay off the device until their pass
            inputs = list(map(self._on_device, inputs))
        check = refusing_buffered_samples(self._trainer, inputs) if self._watches_next_read else list
        batches, num_items = self._get_batch_samples(iter(inputs), len(inputs), self._trainer.args.device)
        self._watches_next_read = False
        if len(check(batches)) != len(inputs):
            raise unsupported("a `get_batch_samples` that adds or drops batches", "Return one for each that it reads")
        num_items = None if num_items is None else torch.as_tensor(num_items, device=self._trainer.args.device)
        return [
            replace(micro_batch, inputs=batch, num_items=num_items)
            for micro_batch, batch in zip(micro_batches, batches, strict=True)
        ]

    def counted(self, micro_batch: MicroBatch) -> MicroBatch:
        return self.count_items([micro_batch])[0]

    def all_counted(self, micro_batches: Iterator[MicroBatch], plan: StepPlan) -> Iterator[MicroBatch]:
        """Of a regrouped step's counts only the sum matters, so those that are fetched together share one call."""
        if not plan.regroups or not is_stock(self._get_batch_samples):
            yield from map(self.counted, micro_batches)
            return
        while fetched := list(islice(micro_batches, plan.batches_per_fetch)):
            for _, alike in groupby(fetched, key=lambda batch: (batch.samples > 0, _field_names(batch.inputs))):
                counted = self.count_items(list(alike))
                if (total := counted[0].num_items) is not None and len(counted) > 1:
                    mean = total.to(widest_float(total.device)) / len(counted)
                    counted = [replace(batch, num_items=mean) for batch in counted]
                yield from counted

    def divides(self, micro_batch: MicroBatch) -> bool:
        return divides_by_accumulation(self._trainer, micro_batch.num_items is not None)

    def as_backpropagated(self, micro_batch: MicroBatch, plan: StepPlan) -> MicroBatch:
        """With all that `training_step` and the engine multiply its loss by."""
        divisor = self.engine.backward_divisor() * (self._accumulation_steps(plan) if self.divides(micro_batch) else 1)
        return replace(micro_batch, weight=micro_batch.weight * self.engine.loss_scale() / divisor)

    def prepare_for_checks(self) -> None:
        self._trainer.model_wrapped.train()
        self._trainer.current_gradient_accumulation_steps = 1

    def train(self, micro_batch: MicroBatch, plan: StepPlan, is_last: bool, measurement: Measurement | None) -> Tensor:
        """Forward and backward. Returns the micro-batch's part of the step's loss."""
        trainer, weight = self._trainer, micro_batch.weight
        inputs = self._on_device(copy(micro_batch.inputs))
        trainer.current_gradient_accumulation_steps = self._accumulation_steps(plan)
        may_be_graphed = not self.engine.is_sharded and (self._is_compiled or may_use_cuda_graphs())
        parameters = trainer.model.parameters() if may_be_graphed and not (is_last or plan.is_stock) else ()
        without_gradient = [parameter for parameter in parameters if parameter.grad is None]
        with ExitStack() as stack:
            stack.enter_context(self.engine.micro_step(is_last))
            if not plan.is_even:
                stack.enter_context(uneven_gathering(trainer.accelerator))
            stack.enter_context(normalising_apart(trainer.model, micro_batch.batch_sizes))
            before_backward = None
            if measurement is not None:
                watch = measurement.watch(self.as_backpropagated(micro_batch, plan), is_last)
                before_backward = stack.enter_context(watch)
            # The first pass needs no weight, but a `training_step` that would miss it should be refused then.
            if not plan.is_stock or weight != 1 or measurement is not None or self._watches_next_pass:
                stack.enter_context(weighed_backward(trainer, weight, before_backward, self._sentinels))
            if self._watches_next_pass:
                # A check runs `_prepare_inputs` too, so only what `training_step` adds can mislead it.
                departures = self.departures if self.overrides_training_step else []
                stack.enter_context(watching_the_loss(trainer, inputs, departures))
            stack.enter_context(self.counter_watch.watching())
            loss = self._training_step(trainer.model_wrapped, inputs, micro_batch.num_items)
        self._watches_next_pass = False
        # Under CUDA graphs, a fresh gradient and the loss lie in the graph's memory, which the next pass overwrites.
        for parameter in without_gradient:
            if parameter.grad is not None:
                parameter.grad = parameter.grad.clone()
        return loss if plan.is_stock and weight == 1 else loss * weight

    def _accumulation_steps(self, plan: StepPlan) -> int:
        return plan.passes if plan.is_stock else self.scale

    def _on_device(self, inputs: Any) -> Any:
        device = self._trainer.args.device
        return send_to_device(inputs, device, non_blocking=device.type == "cuda")


def _field_names(inputs: Any) -> list[Any]:
    """The Trainer decides by the first batch's fields how to count all of them."""
    return list(inputs) if isinstance(inputs, Mapping) else []
