"""A pass's gradient in a few numbers for each parameter, so that gradients can be compared without being held."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..cutting.batch_norm import normalising_apart
from ..data.collation import MicroBatch
from ..estimators.gradients import reduced_gradient, trainable_parameters
from ..estimators.microbatch import gradient_hooks
from ..utils.tensors import at_least_float32, on_host
from .objective import TrainerObjective

# A gradient, as a matrix, is projected on so many random directions from either side.
_DIRECTIONS = 8
# It is cast to float32 in parts of so many elements.
_CAST_ELEMENTS = 2**22
# Enough to keep float16 gradients from vanishing. The run's own scale may be one that is about to overflow.
_HIGHEST_LOSS_SCALE = 1024.0


class Sketcher:
    """Use it within `objective.isolated()`."""

    def __init__(self, objective: TrainerObjective, with_gradients: bool) -> None:
        self._objective = objective
        self._engine = objective.engine
        self._directions: dict[tuple[int, torch.device, torch.dtype], Tensor] = {}
        self.names = list(trainable_parameters(objective.model)) if with_gradients else []
        self.loss_rounding = 0.0  # relative, by the loss's own type

    def loss(self, micro_batch: MicroBatch) -> float:
        with torch.no_grad(), normalising_apart(self._objective.model, micro_batch.batch_sizes):
            return self._mean_loss(micro_batch).item()

    def sketch(self, micro_batch: MicroBatch, rounding_seed: int | None = None) -> Tensor:
        """
        A table on the host: row 0 has the loss, and the others the projections of the gradients of `names`. It is
        linear, so passes' tables add up as their gradients do. With a seed, each layer is off by a rounding error.
        """
        objective, losses = self._objective, []
        table = torch.zeros(1 + len(self.names), _DIRECTIONS**2, dtype=torch.float64, device="cpu")
        if not self.names:
            table[0, 0] = self.loss(micro_batch)
            return table

        def loss() -> Tensor:
            value = self._mean_loss(micro_batch)
            losses.append(value.detach())
            return value * (min(self._engine.loss_scale(), _HIGHEST_LOSS_SCALE) / self._engine_scale)

        with (
            torch.enable_grad(),
            normalising_apart(objective.model, micro_batch.batch_sizes),
            nullcontext() if rounding_seed is None else _with_rounding_noise(objective, rounding_seed),
        ):
            if self._engine.is_sharded:
                gradients = self._through_the_engine(loss)
            else:
                gradients = reduced_gradient(objective.model, loss, self._project, objective.devices)
        reached = {row: gradients[name] for row, name in enumerate(self.names, 1) if name in gradients}
        table[0, :1], *projections = on_host([losses[0], *reached.values()])
        if reached:
            table[list(reached)] = torch.stack(projections)
        return table

    def _mean_loss(self, micro_batch: MicroBatch) -> Tensor:
        value = self._objective.loss(micro_batch.inputs, micro_batch.num_items)
        self.loss_rounding = torch.finfo(value.dtype).eps
        return value.mean()

    @property
    def _engine_scale(self) -> float:
        return self._engine.loss_scale() if self._engine.is_sharded else 1.0

    def _through_the_engine(self, loss: Callable[[], Tensor]) -> dict[str, Tensor]:
        """Sharded parameters can have no stand-ins. The engine runs a real backward pass, and is handed zeros."""
        gradients: dict[str, Tensor] = {}

        def record(name: str, gradient: Tensor | None) -> Tensor | None:
            if gradient is None:
                return None
            name = name.lstrip(".")  # as the hooks of FSDP2's outermost unit give it
            gradients[name] = gradients.get(name, 0) + self._project(name, gradient.to_dense())
            return torch.zeros_like(gradient)

        model = self._objective.model
        with self._engine.micro_step(is_last=False), gradient_hooks(model, record):  # type: ignore[arg-type]
            self._engine.trainer.accelerator.backward(loss())
        if not self._engine.steps_in_backward:
            model.zero_grad()  # a parameter that the step does not reach must stay without a gradient
        return gradients

    def _project(self, name: str, gradient: Tensor) -> Tensor:
        matrix = gradient.reshape(len(gradient) if gradient.dim() > 1 else 1, -1)
        dtype = at_least_float32(matrix.dtype)
        left, right = (self._directions_for(length, matrix.device, dtype) for length in matrix.shape)
        rows = max(_CAST_ELEMENTS // max(matrix.shape[1], 1), 1)
        with torch.autocast(matrix.device.type, enabled=False):
            return (left.T @ torch.cat([part.to(dtype) @ right for part in matrix.split(rows)])).flatten()

    def _directions_for(self, length: int, device: torch.device, dtype: torch.dtype) -> Tensor:
        if (length, device, dtype) not in self._directions:
            directions = torch.randn(length, _DIRECTIONS, generator=torch.Generator().manual_seed(length), device="cpu")
            self._directions[length, device, dtype] = directions.to(device, dtype)
        return self._directions[length, device, dtype]


@contextmanager
def _with_rounding_noise(objective: TrainerObjective, draw: int) -> Iterator[None]:
    modules, precision = list(objective.model.modules()), objective.precision

    def perturb(seed: int, module: nn.Module, args: Any, output: Any) -> Any:
        if not isinstance(output, Tensor) or not output.is_floating_point():
            return None
        # Even a float64 model computes some layers in float32, and a GPU may compute float32 as TF32.
        error = max(torch.finfo(output.dtype).eps, precision / 4 if output.device.type != "cpu" else 2.0**-23)
        generator = torch.Generator(output.device).manual_seed(seed)  # checkpointing has to find the same noise again
        noise = torch.empty_like(output).uniform_(-error, error, generator=generator)
        return noise.mul_(output.detach()).add_(output)

    with ExitStack() as stack:
        for seed, module in enumerate(modules, draw * len(modules)):
            if next(module.parameters(recurse=False), None) is not None:
                stack.enter_context(module.register_forward_hook(partial(perturb, seed)))
        yield
