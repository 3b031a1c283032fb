"""The Trainer's real loss, for passes that are not training."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import BaseTorchFunctionMode

from ..data.collation import MicroBatch
from ..estimators.modes import LEVELS, steady_mode
from ..sizing.state import RunState
from ..utils.errors import failure_of
from ..utils.internals import trl
from ..utils.internals.torch import is_compiled, own_buffers
from ..utils.internals.transformers import overrides_prepare_inputs, prepare_inputs
from ..utils.patching import patched
from ..utils.rng import RandomState, forked_rng
from ..utils.rows import as_plain
from .engines import Engine
from .overrides import refusing_buffered_samples
from .weights import LossMean

_METRIC_COLLECTIVES = ("gather", "gather_for_metrics", "reduce")
# Larger integer buffers are masks or quantised weights, which no forward pass changes.
_LARGEST_COUNTER = 2**16


class TrainerObjective:
    """Its passes run as the step's own do: in training mode, with checkpointing, offloading and autocast."""

    def __init__(self, engine: Engine, state: RunState) -> None:
        self._trainer = trainer = engine.trainer
        self._engine = engine
        self._state = state
        self.model = trainer.model
        self.devices = engine.devices()
        self.is_compiled = is_compiled(trainer.model_wrapped)
        self._steady_level: int | None = None
        # Such as a learned weight of the loss. Stand-ins shield only the model's own from an extra backward pass.
        inside = set(trainer.model.parameters())
        groups = trainer.optimizer.param_groups if not engine.is_sharded else []
        self._outside_parameters = [p for group in groups for p in group["params"] if p not in inside]

    def loss(self, inputs: Any, num_items: Tensor | None) -> Tensor:
        trainer, inputs = self._trainer, as_plain(inputs)
        check = refusing_buffered_samples(trainer, inputs) if overrides_prepare_inputs(trainer) else _unchanged
        inputs = check(prepare_inputs(trainer, inputs))
        with trainer.compute_loss_context_manager():
            loss = trainer.compute_loss(self._engine.model_for_checks, inputs, num_items_in_batch=num_items)
        return loss.mean() if trainer.args.n_gpu > 1 else loss

    def row_fractions(self, inputs: Any) -> Tensor:
        return LossMean.assumed(self._state.loss_mean, inputs).row_fractions(inputs)

    def has_batch_figure(self) -> bool:
        return self._state.loss_mean == LossMean.BATCH.name

    def runs_compiled_code(self, micro_batch: MicroBatch) -> bool:
        """Also a function that is compiled inside a plain model. Under a mode, as in a trace, it would compile anew."""
        if not self.is_compiled:
            with self.isolated("fail_on_recompile"), torch.no_grad(), BaseTorchFunctionMode():
                failure = failure_of(lambda: self.loss(micro_batch.inputs, micro_batch.num_items))
            self.is_compiled = "fail_on_recompile" in (failure or "")
        return self.is_compiled

    @property
    def precision(self) -> float:
        """How far rounding alone may move the loss when the batch is cut another way, relative to its size."""
        dtypes = {parameter.dtype for parameter in self.model.parameters()}
        if self._trainer.accelerator.mixed_precision != "no" or not dtypes <= {torch.float32, torch.float64}:
            return 2e-3
        if self.devices[0].type != "cpu":  # float32 may be computed as TF32
            return 3e-4
        return 1e-5 if torch.float32 in dtypes else 1e-7

    @contextmanager
    def steady(self, micro_batch: MicroBatch) -> Iterator[None]:
        if self._steady_level is None:
            levels = (level for level in LEVELS[:-1] if not self._draws_random_numbers(micro_batch, level))
            self._steady_level = next(levels, LEVELS[-1])
        with steady_mode(self.model, self._steady_level):
            yield

    def _draws_random_numbers(self, micro_batch: MicroBatch, level: int) -> bool:
        with steady_mode(self.model, level), self.isolated(), torch.no_grad():
            return RandomState(self.devices).is_moved_by(lambda: self.loss(micro_batch.inputs, micro_batch.num_items))

    @contextmanager
    def isolated(self, compiler_stance: Any = "force_eager") -> Iterator[None]:
        trainer = self._trainer
        # Subclasses keep counters and running metrics up to date from inside `compute_loss`.
        counters = {name: value for name, value in vars(trainer).items() if type(value) in (int, float)}
        counters |= deepcopy(trl.running_metrics(trainer))
        with ExitStack() as stack:
            stack.enter_context(forked_rng(self.devices))
            stack.enter_context(_buffer_copies(self.model))
            for parameter in self._outside_parameters:
                stack.enter_context(patched(parameter, grad=None))
            stack.enter_context(patched(trainer, **counters, log=lambda *args, **kwargs: None))
            stack.enter_context(patched(trainer.state, num_input_tokens_seen=trainer.state.num_input_tokens_seen))
            # Processes make different numbers of these passes, so a collective for a metric would hang.
            stack.enter_context(patched(trainer.accelerator, **dict.fromkeys(_METRIC_COLLECTIVES, _unchanged)))
            stack.enter_context(trl.activation_offloading(trainer))
            stack.enter_context(torch.compiler.set_stance(compiler_stance))
            yield


def _unchanged(value: Any, *args: Any, **kwargs: Any) -> Any:
    return value


@contextmanager
def _buffer_copies(model: nn.Module) -> Iterator[None]:
    """Let forward passes update copies of the buffers, and of the numbers that modules keep beside them."""
    saved = [
        (module, dict(own_buffers(module)), {key: value for key, value in vars(module).items() if type(value) is int})
        for module in model.modules()
        if own_buffers(module)
    ]
    try:
        for module, buffers, _ in saved:
            for name, buffer in buffers.items():
                if buffer is not None and (buffer.is_floating_point() or buffer.numel() <= _LARGEST_COUNTER):
                    own_buffers(module)[name] = buffer.clone()
        yield
    finally:
        for module, buffers, numbers in saved:
            own_buffers(module).update(buffers)
            vars(module).update(numbers)
