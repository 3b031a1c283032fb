"""An unbiased estimate from the gradients of whole micro-batches. It asks nothing of the model."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor

from ..data.collation import MicroBatch
from ..sizing.rules import Statistics
from ..utils.errors import OUT_OF_MEMORY, CannotMeasure
from ..utils.memory import has_room
from ..utils.tensors import row_dots, squared_norm, total
from .base import Estimator, Objective
from .gradients import Gradient, gradient_bytes, keep, trainable_parameters, training_gradient
from .sums import GradientSums


class MicrobatchEstimator(Estimator):
    """Var ≈ Σ nₘ‖gₘ − g‖² / (M − 1), where gₘ is the mean gradient of the nₘ samples of micro-batch m."""

    name = "microbatch"

    def __init__(self, objective: Objective, watches_training: bool = True) -> None:
        super().__init__(objective, watches_training)
        self._in_parts: set[str] = set()  # parameters whose gradient has to be added up before it is measured

    @contextmanager
    def watch(self, micro_batch: MicroBatch, sums: GradientSums) -> Iterator[None]:
        squared_norms: dict[str, Tensor] = {}
        held: Gradient = {}
        repeated: set[str] = set()
        size = gradient_bytes(self.objective.model) if self._in_parts else None
        if size and not has_room(size + size):
            sums.failure = OUT_OF_MEMORY

        def measure(name: str, gradient: Tensor) -> None:
            squared_norms[name] = squared_norm(gradient)
            if sums.needs_coordinates:
                sums.add_squares(name, gradient.to_dense().unsqueeze(0), micro_batch.samples)

        def record(name: str, gradient: Tensor | None) -> None:
            if gradient is None or sums.failure is not None:
                return
            with sums.noting_failure():
                if name in self._in_parts:
                    held[name] = held[name] + gradient if name in held else gradient.clone()
                elif name in squared_norms:
                    repeated.add(name)
                else:
                    measure(name, gradient)

        with gradient_hooks(self.objective.model, record):
            yield
        with sums.noting_failure():
            if repeated:
                self._in_parts |= repeated
                raise CannotMeasure(
                    f"`{min(repeated)}` gets its gradient in parts, as under a cached loss, or as a weight that is "
                    "reused under reentrant checkpointing does (pass use_reentrant=False)"
                )
            for name, gradient in held.items():
                measure(name, gradient)
            sums.add_norms(total(squared_norms.values(), self.device), micro_batch.samples)

    def measure(self, micro_batch: MicroBatch, sums: GradientSums) -> None:
        part = self.gradient_of(micro_batch, keep)
        sums.add_norms(total(map(squared_norm, part.values()), self.device), micro_batch.samples)
        for name, value in part.items():
            sums.add_gradient(name, value)
            if sums.needs_coordinates:
                sums.add_squares(name, value.unsqueeze(0), micro_batch.samples)

    def project(self, micro_batch: MicroBatch, gradient: Gradient, sums: GradientSums) -> None:
        dots = self.gradient_of(micro_batch, lambda name, value: _dot(value, gradient.get(name)))
        sums.add_dots(total(dots.values(), self.device), micro_batch.samples)

    def against(self, other: MicroBatch, samples: int, scale: float) -> Statistics:
        """
        For a step of one batch, with the mean gradient g: the mean gradient h of `other` samples has independent noise,
        so Var = b (‖g‖² − ⟨g, h⟩) is unbiased. Where the signal dwarfs the noise, that can come out negative, and
        ‖g − h‖² / (1/b + 1/n) takes its place.
        """
        gradient = training_gradient(self.objective.model)
        products = self.gradient_of(
            other, lambda name, value: torch.stack([_dot(value, gradient.get(name)), squared_norm(value)])
        )
        dot, other_norm_sq = total(products.values(), self.device, (2,)).tolist()
        norm_sq = total(map(squared_norm, gradient.values()), self.device).item()
        variance = samples * (norm_sq - dot)
        if variance <= 0:
            variance = max(norm_sq - 2 * dot + other_norm_sq, 0) / (1 / samples + 1 / other.samples)
        return Statistics(variance * scale**2, norm_sq * scale**2)


def _dot(value: Tensor, other: Tensor | None) -> Tensor:
    return squared_norm(value.new_zeros(1)) if other is None else row_dots(value.unsqueeze(0), other)[0]


@contextmanager
def gradient_hooks(model: nn.Module, record: Callable[[str, Tensor], None]) -> Iterator[None]:
    """Call `record(name, gradient)` with each parameter's gradient of a pass, before it is accumulated or sharded."""
    hooked: set[Tensor] = set()

    def hook_parameters(module: nn.Module, args: Any = None, *, prefix: str = "") -> None:
        for name, parameter in trainable_parameters(module).items():
            if not isinstance(parameter, DTensor) and parameter not in hooked:
                hooked.add(parameter)
                handles.enter_context(parameter.register_hook(partial(record, prefix + name)))

    with ExitStack() as handles:
        hook_parameters(model)
        # FSDP2 computes with whole parameters, which it puts in the shards' place just before each unit's forward.
        for name, module in model.named_modules():
            if issubclass(type(module), FSDPModule):
                handles.enter_context(module.register_forward_pre_hook(partial(hook_parameters, prefix=f"{name}.")))
        yield
