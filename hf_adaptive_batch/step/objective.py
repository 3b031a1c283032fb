"""The Trainer's real loss, for passes that are not training."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from typing import Any

import torch
from accelerate.utils import send_to_device
from torch import Tensor
from torch.overrides import BaseTorchFunctionMode

from ..data.collation import MicroBatch
from ..estimators.modes import LEVELS, steady_mode
from ..sizing.state import RunState
from ..utils.errors import failure_of
from ..utils.internals import trl
from ..utils.internals.torch import TorchDispatchMode, is_compiled, tree_map_only
from ..utils.internals.transformers import overrides_prepare_inputs, prepare_inputs
from ..utils.patching import patched
from ..utils.rng import RandomState, forked_rng
from ..utils.rows import as_plain, tensors_by_path
from .engines import Engine
from .overrides import refusing_buffered_samples
from .snapshot import restoring_attributes
from .weights import LossMean

_METRIC_COLLECTIVES = ("gather", "gather_for_metrics", "reduce")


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
        trainer = self._trainer
        # As the Trainer's loader would. `_prepare_inputs` moves only tensors, and no field that has its own `to`.
        given = set(map(id, tensors_by_path(inputs).values()))
        inputs = as_plain(send_to_device(copy(inputs), trainer.args.device))
        # The loss may write to its batch, which the step has yet to train on.
        inputs = tree_map_only(Tensor, lambda tensor: tensor.clone() if id(tensor) in given else tensor, inputs)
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

    def runs_collectives(self, micro_batch: MicroBatch) -> bool:
        with self.isolated(), torch.no_grad(), _CollectiveWatch() as watch:
            failure_of(lambda: self.loss(micro_batch.inputs, micro_batch.num_items))
        return watch.has_seen_one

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
        """Passes within it leave no trace in the Trainer, the model or the random state."""
        trainer = self._trainer
        runs_compiled = compiler_stance == "default" and self.is_compiled
        with ExitStack() as stack:
            stack.enter_context(forked_rng(self.devices))
            stack.enter_context(restoring_attributes(trainer, self._engine.is_sharded, sees_writes=not runs_compiled))
            for parameter in self._outside_parameters:
                stack.enter_context(patched(parameter, grad=None))
            stack.enter_context(patched(trainer, log=lambda *args, **kwargs: None))
            # Processes make different numbers of these passes, so a collective for a metric would hang.
            stack.enter_context(patched(trainer.accelerator, **dict.fromkeys(_METRIC_COLLECTIVES, _unchanged)))
            stack.enter_context(trl.activation_offloading(trainer))
            stack.enter_context(torch.compiler.set_stance(compiler_stance))
            yield


class _CollectiveWatch(TorchDispatchMode):
    has_seen_one = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.has_seen_one |= "c10d" in func.namespace
        return func(*args, **(kwargs or {}))


def _unchanged(value: Any, *args: Any, **kwargs: Any) -> Any:
    return value
