"""The Trainer's real loss, for passes that are not training."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from transformers import Trainer

from ..utils.patching import patched
from ..utils.rng import forked_rng
from ..utils.rows import as_plain
from .engines import Engine, is_compiled

# Larger integer buffers are masks or quantised weights, which no forward pass changes.
_LARGEST_COUNTER = 2**16


class TrainerObjective:
    def __init__(self, trainer: Trainer, engine: Engine) -> None:
        self._trainer = trainer
        self._engine = engine
        self.is_compiled = is_compiled(trainer.model_wrapped)
        # Such as a learned weight of the loss. Stand-ins shield only the model's own from an extra backward pass.
        inside = set(trainer.model.parameters())
        groups = trainer.optimizer.param_groups if engine.sharding is None else []
        self._outside_parameters = [p for group in groups for p in group["params"] if p not in inside]

    @property
    def model(self) -> nn.Module:
        return self._trainer.model

    def loss(self, inputs: Any, num_items: Tensor | None) -> Tensor:
        trainer = self._trainer
        inputs = trainer._prepare_inputs(as_plain(inputs))
        with trainer.compute_loss_context_manager():
            return trainer.compute_loss(self._engine.model_for_probes, inputs, num_items_in_batch=num_items)

    @contextmanager
    def isolated(self) -> Iterator[None]:
        trainer = self._trainer
        # Subclasses keep counters and, in TRL, `_metrics` up to date from inside `compute_loss`.
        counters = {name: value for name, value in vars(trainer).items() if type(value) in (int, float)}
        if hasattr(trainer, "_metrics"):
            counters["_metrics"] = deepcopy(trainer._metrics)
        with ExitStack() as stack:
            stack.enter_context(forked_rng(trainer.args.device))
            stack.enter_context(_buffer_copies(self.model))
            stack.enter_context(_gradients_set_aside(self._outside_parameters))
            stack.enter_context(patched(trainer, **counters, log=lambda *args, **kwargs: None))
            stack.enter_context(patched(trainer.state, num_input_tokens_seen=trainer.state.num_input_tokens_seen))
            stack.enter_context(patched(trainer.args, average_tokens_across_devices=False))
            # Processes make different numbers of these passes, so a collective for a metric would hang.
            stack.enter_context(patched(trainer.accelerator, gather=_alone, gather_for_metrics=_alone, reduce=_alone))
            if self.is_compiled:
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            yield


def _alone(value: Any, *args: Any, **kwargs: Any) -> Any:
    return value


@contextmanager
def _gradients_set_aside(parameters: list[Tensor]) -> Iterator[None]:
    with ExitStack() as stack:
        for parameter in parameters:
            stack.enter_context(patched(parameter, grad=None))
        yield


@contextmanager
def _buffer_copies(model: nn.Module) -> Iterator[None]:
    """Let forward passes update copies of the buffers, and of the numbers that modules keep beside them."""
    saved = [
        (module, dict(module._buffers), {key: value for key, value in vars(module).items() if type(value) is int})
        for module in model.modules()
        if module._buffers
    ]
    try:
        for module, buffers, _ in saved:
            for name, buffer in buffers.items():
                if buffer is not None and (buffer.is_floating_point() or buffer.numel() <= _LARGEST_COUNTER):
                    module._buffers[name] = buffer.clone()
        yield
    finally:
        for module, buffers, numbers in saved:
            module._buffers.update(buffers)
            vars(module).update(numbers)
