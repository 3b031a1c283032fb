"""What a training pass does that no comparison of gradients shows. A few forward passes over one batch find it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.overrides import BaseTorchFunctionMode

from ..data.collation import MicroBatch
from ..estimators.gradients import call_with, detached_parameters
from ..utils.engines import Engine
from ..utils.errors import failure_of
from ..utils.internals.torch import (
    TorchDispatchMode,
    has_compiled_module,
    has_gradient_hook,
    is_compiled,
    may_use_cuda_graphs,
    reads_a_loader,
)
from ..utils.rng import forked_rng
from ..utils.rows import count_rows, take_rows, tensors_by_path
from .counters import Numbers, changes_between, counter_among, read_numbers

# Dropout draws its masks by other operations than these.
_NOISE = ("uniform", "normal", "rand", "randn", "rand_like", "randn_like")
_RECOMPILATION = "fail_on_recompile"


class Loss(Protocol):
    engine: Engine
    model: nn.Module
    devices: list[torch.device]

    def loss(self, inputs: Any, num_items: Tensor | None) -> Tensor: ...

    def isolated(self, compiler_stance: Any = ..., sees_writes: bool = ...) -> AbstractContextManager[Any]: ...


@dataclass(frozen=True)
class Findings:
    """What any of the processes has found."""

    runs_compiled_code: bool  # also a function that is compiled inside a plain model
    has_collectives: bool
    draws_noise_by_position: bool
    obstacle: str | None  # why a comparison of passes would not tell what the real ones do
    counter: str | None  # the name of something that moves on at every pass


def probe(objective: Loss, micro_batch: MicroBatch) -> Findings:
    """Every process must call this, and all make the same passes."""
    engine = objective.engine
    is_known_to_compile = is_compiled(engine.trainer.model_wrapped)
    forward = partial(_run_forward, objective, micro_batch.inputs, micro_batch.num_items)
    watch = _Watch(micro_batch, objective.model)
    counter = _find_counter(objective, micro_batch, watch)
    obstacle = watch.obstacle
    if not engine.is_sharded and any(map(has_gradient_hook, objective.model.parameters())):
        obstacle = "a hook on a parameter sees each pass's gradient by itself"
    # Under a mode that it has not met, any compiled function would compile anew.
    with objective.isolated(_RECOMPILATION), BaseTorchFunctionMode():
        compiles = is_known_to_compile or _RECOMPILATION in (failure_of(forward) or "")
    talks = watch.has_collectives and not engine.is_sharded
    compiles, talks, draws = map(bool, engine.processes.sum([compiles, talks, watch.draws_noise_by_position]))
    return Findings(compiles, talks, draws, next(filter(None, engine.processes.gather(obstacle)), None), counter)


def compiles_again(objective: Loss, own: MicroBatch, joined: MicroBatch) -> bool:
    """For compiled code: whether what it has compiled for one of the user's batches cannot serve a `joined` pass."""
    engine = objective.engine
    is_out_of_reach = is_compiled(engine.trainer.model_wrapped) and not is_compiled(objective.model)
    if is_out_of_reach or engine.is_sharded or may_use_cuda_graphs():
        return True
    failures = []
    for stance, inputs in (("default", own.inputs), (_RECOMPILATION, joined.inputs)):
        with objective.isolated(stance, sees_writes=False), torch.enable_grad():
            failures.append(failure_of(partial(objective.loss, inputs, own.num_items)))
    return any(failures)


def _run_forward(objective: Loss, inputs: Any, num_items: Tensor | None) -> None:
    """Some code counts only passes with a gradient. A sharded engine would then wait for the backward pass."""
    model, is_sharded = objective.model, objective.engine.is_sharded
    with torch.set_grad_enabled(not is_sharded), forked_rng(objective.devices):
        call_with(model, {} if is_sharded else detached_parameters(model), partial(objective.loss, inputs, num_items))


def _find_counter(objective: Loss, micro_batch: MicroBatch, watch: "_Watch") -> str | None:
    """
    In passes over one batch, a cache or a lazy start settles, and a counter or a running average does not. A sum
    over the samples, such as a count of tokens, does not either, but it ends the same however they are batched.
    """
    engine, processes = objective.engine, objective.engine.processes

    def change_in_second_pass(inputs: Any, stance: Any = "force_eager") -> Numbers:
        readings: list[Numbers] = []
        forward = partial(_run_forward, objective, inputs, micro_batch.num_items)

        def run_twice() -> None:
            forward()
            readings.append(read_numbers(engine))
            with torch.compiler.set_stance("force_eager"), watch.one_pass():
                forward()
            readings.append(read_numbers(engine))

        with objective.isolated(stance):
            failure = failure_of(run_twice)
        return {} if failure else changes_between(*readings)

    # Libraries try their compiler in the first call, and remember the outcome, so that call is an ordinary one. The
    # user's own compiled modules make no such trial, and would only take long to compile twice.
    changes = change_in_second_pass(
        micro_batch.inputs, "force_eager" if has_compiled_module(objective.model) else "default"
    )
    if not processes.any(bool(changes)):
        return None
    repeated = change_in_second_pass(micro_batch.inputs)
    can_take_one_row = micro_batch.samples > 1 and count_rows(micro_batch.inputs) == micro_batch.samples
    by_one_row: Numbers = {}
    if not processes.any(not can_take_one_row):
        by_one_row = change_in_second_pass(take_rows(micro_batch.inputs, [0]))
    return next(filter(None, processes.gather(counter_among(changes, repeated, by_one_row))), None)


class _Watch(TorchDispatchMode):
    supports_higher_order_operators = True

    def __init__(self, micro_batch: MicroBatch, model: nn.Module) -> None:
        super().__init__()
        self._model = model
        self._has_drawn = False
        self._padded_shapes = [own.shape for own in tensors_by_path(micro_batch.inputs).values() if own.dim() == 2]
        self.draws_noise_by_position = False
        self.has_collectives = False
        self.obstacle: str | None = None

    @contextmanager
    def one_pass(self) -> Iterator[None]:
        given: list[Tensor] = []  # to the calls so far that have drawn random numbers

        def note_call(model: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
            inputs = list(tensors_by_path({"args": dict(enumerate(args)), **kwargs}).values())
            has_drawn, self._has_drawn = self._has_drawn, False
            if has_drawn and inputs and torch.is_grad_enabled():
                if all(any(own is earlier for earlier in given) for own in inputs):
                    self.obstacle = "the loss runs a batch twice with other dropout masks, which a check holds still"
                given.extend(inputs)

        with self._model.register_forward_hook(note_call, with_kwargs=True), self:
            yield

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.has_collectives |= "c10d" in func.namespace
        is_random = torch.Tag.nondeterministic_seeded in getattr(func, "tags", ())
        self._has_drawn |= is_random and "attention" not in func.__name__  # which has that tag without dropout too
        if reads_a_loader(func, args):
            self.obstacle = "the loss reads a data loader of its own in each pass"
        if func.__name__.partition(".")[0].rstrip("_") in _NOISE:
            self.draws_noise_by_position |= result.dim() > 2 and result.shape[:2] in self._padded_shapes
        return result
