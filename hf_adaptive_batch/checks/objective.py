"""The Trainer's real loss, for passes that are not training."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from typing import Any

import torch
from accelerate.utils import send_to_device
from torch import Tensor

from ..data.collation import MicroBatch
from ..estimators.modes import LEVELS, steady_mode
from ..sizing.state import RunState
from ..utils.engines import Engine
from ..utils.internals import trl
from ..utils.internals.torch import is_compiled, tree_map_only
from ..utils.internals.transformers import overrides_prepare_inputs, prepare_inputs
from ..utils.patching import patched
from ..utils.rng import RandomState
from ..utils.rows import as_plain, tensors_by_path
from ..utils.signals import deferred_signals
from ..utils.tensors import on_device
from .attributes import reachable
from .means import LossMean
from .overrides import refusing_buffered_samples
from .probe import Findings, probe
from .snapshot import Footprint, Snapshot

_METRIC_COLLECTIVES = ("gather", "gather_for_metrics", "reduce")


class TrainerObjective:
    """Its passes run as the step's own do: in training mode, with checkpointing, offloading and autocast."""

    def __init__(self, engine: Engine, state: RunState) -> None:
        self._trainer = trainer = engine.trainer
        self.engine = engine
        self._state = state
        self.model = trainer.model
        self.devices = engine.devices()
        self.is_compiled = is_compiled(trainer.model_wrapped)
        self._steady_level: int | None = None
        self._findings: Findings | None = None
        self._footprint: Footprint | None = None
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
        num_items = on_device(num_items, trainer.args.device)
        with trainer.compute_loss_context_manager():
            loss = trainer.compute_loss(self.engine.model_for_checks, inputs, num_items_in_batch=num_items)
        return loss.mean() if trainer.args.n_gpu > 1 else loss

    def row_fractions(self, inputs: Any) -> Tensor:
        return LossMean.assumed(self._state.loss_mean, inputs).row_fractions(inputs)

    def has_batch_figure(self) -> bool:
        return self._state.loss_mean == LossMean.BATCH.name

    def findings(self, micro_batch: Callable[[], MicroBatch]) -> Findings:
        """The set-up is probed once for each start, before any other check. All processes must first ask together."""
        if self._findings is None:
            self._findings = probe(self, micro_batch())
            self.is_compiled |= self._findings.runs_compiled_code
        return self._findings

    @property
    def has_collectives(self) -> bool:
        """As far as is known."""
        return self._findings is not None and self._findings.has_collectives

    def runs_compiled_code(self, micro_batch: MicroBatch) -> bool:
        return self.findings(lambda: micro_batch).runs_compiled_code

    def runs_collectives(self, micro_batch: MicroBatch) -> bool:
        return self.findings(lambda: micro_batch).has_collectives

    @property
    def precision(self) -> float:
        """How far rounding alone may move the loss when the batch is cut another way, relative to its size."""
        dtypes = {parameter.dtype for parameter in self.model.parameters()}
        if self._trainer.accelerator.mixed_precision != "no" or not dtypes <= {torch.float32, torch.float64}:
            return 2e-3
        if self.devices[0].type != "cpu":  # float32 may be computed as TF32
            return 3e-4
        return 1e-5 if torch.float32 in dtypes else 5e-7  # a float64 model often takes its loss in float32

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
    def isolated(self, compiler_stance: Any = "force_eager", sees_writes: bool = True) -> Iterator[Callable[[], None]]:
        """
        Passes within it leave no trace in the Trainer, the model or the random state. It yields a function that puts
        those back at once, so that the next pass starts from the same state.

        Watching for writes to tensors makes compiled code compile anew. Without `sees_writes`, only buffers are kept.
        """
        trainer = self._trainer
        with ExitStack() as stack:
            stack.enter_context(deferred_signals())
            for parameter in self._outside_parameters:
                stack.enter_context(patched(parameter, grad=None))
            stack.enter_context(patched(trainer, log=lambda *args, **kwargs: None))
            # Processes make different numbers of these passes, so a collective for a metric would hang.
            stack.enter_context(patched(trainer.accelerator, **dict.fromkeys(_METRIC_COLLECTIVES, _unchanged)))
            stack.enter_context(trl.activation_offloading(trainer))
            random_state = RandomState(self.devices)
            snapshot = Snapshot(reachable(trainer, self.engine.is_sharded), copies_all_buffers=not sees_writes)
            footprint = self._footprint = self._footprint or Footprint()

            def reset() -> None:
                random_state.restore()
                footprint.note(snapshot.restore(), snapshot)

            stack.callback(reset)
            if sees_writes:
                stack.enter_context(snapshot.tensors)
            stack.enter_context(torch.compiler.set_stance(compiler_stance))
            yield reset

    def snapshot_for_a_step(self) -> Snapshot:
        """Of the small buffers, and of whatever else passes have been seen to change."""
        if self._footprint is None:
            self._footprint = Footprint()
            self._footprint.note([], Snapshot(reachable(self._trainer, self.engine.is_sharded)))
        return self._footprint.snapshot()


def _unchanged(value: Any, *args: Any, **kwargs: Any) -> Any:
    return value
