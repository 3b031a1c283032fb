"""The paper's estimator, and the reference for the others: per-sample gradients from `torch.func`."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..data.collation import MicroBatch
from ..utils.internals.torch import tree_flatten, tree_map_only, tree_unflatten
from ..utils.memory import is_out_of_memory, working_bytes
from ..utils.rng import RandomState
from ..utils.rows import as_plain, has_only_tensor_rows, take_rows
from ..utils.tensors import at_least_float32, row_dots, row_squared_norms, squared_norm, total, widest_float
from .base import Estimator, Objective, num_items_per_row, require_row_per_sample
from .gradients import Gradient, call_with, gradient_bytes, keep, reduced_gradient, trainable_parameters
from .modes import per_sample_batch_norm
from .sums import GradientSums

# Chunks of per-sample gradients may take this many times the device's working memory.
_CHUNK_ROOM = 2
# Below this many samples a chunk, `vmap` costs more than it saves.
_SMALLEST_VECTORISED_CHUNK = 4
# How far a sum of per-sample gradients may be off through half precision or a small auxiliary loss.
_SUM_TOLERANCE = 0.05
# Coordinates of each parameter on which that sum is compared.
_COMPARED_COORDINATES = 2**12

Reduce = Callable[[str, Tensor], Tensor]
_NORMS = (F.batch_norm, F.instance_norm, F.layer_norm)


class FuncEstimator(Estimator):
    """
    hᵢ = ∇(weight × fractionᵢ × loss(row i)), for a chunk of rows at a time. A chunk maps each parameter to a tensor of
    shape (rows, *parameter.shape).
    """

    name = "func"
    cost = 4

    def __init__(self, objective: Objective, vectorises: bool = True) -> None:
        super().__init__(objective, watches_training=False)
        self._vectorises = vectorises
        self._largest_chunk = sys.maxsize

    def measure(self, micro_batch: MicroBatch, sums: GradientSums) -> None:
        if self.has_training_gradient and not sums.needs_coordinates:
            for rows, norms in self.per_sample(micro_batch, squared_norms):
                sums.add_norms(total(norms.values(), self.device, (rows,)))
            return
        for rows, chunks in self.per_sample(micro_batch, keep):
            sums.add_norms(total(map(row_squared_norms, chunks.values()), self.device, (rows,)))
            for name, chunk in chunks.items():
                if not self.has_training_gradient:
                    summed = chunk[0] if rows == 1 else chunk.sum(0, dtype=at_least_float32(chunk.dtype))
                    sums.add_gradient(name, summed)
                if sums.needs_coordinates:
                    sums.add_squares(name, chunk)

    def project(self, micro_batch: MicroBatch, gradient: Gradient, sums: GradientSums) -> None:
        def dot(name: str, chunk: Tensor) -> Tensor:
            return row_dots(chunk, gradient[name]) if name in gradient else chunk.new_zeros(len(chunk))

        for rows, dots in self.per_sample(micro_batch, dot):
            sums.add_dots(total(dots.values(), self.device, (rows,)))

    def sum_error(self, micro_batch: MicroBatch, fractions: Tensor | None = None) -> float:
        """How far the rows' gradients are from adding up to the batch's, over their size; infinite without one."""

        def some_coordinates(name: str, chunk: Tensor) -> Tensor:
            flat = chunk.reshape(len(chunk), -1)
            stride = max(flat.shape[1] // _COMPARED_COORDINATES, 1) | 1
            return flat[:, ::stride].to(at_least_float32(flat.dtype), copy=True)

        size = 0.0
        with self.objective.steady(micro_batch):
            rest = self.gradient_of(micro_batch, lambda name, gradient: some_coordinates(name, gradient[None])[0])
            for _, chunks in self.per_sample(micro_batch, some_coordinates, fractions):
                for name, chunk in chunks.items():
                    rest[name] = rest.get(name, 0) - chunk.sum(0)
                    size += squared_norm(chunk).item()
        return (sum(squared_norm(value).item() for value in rest.values()) / size) ** 0.5 if size else float("inf")

    def adds_up(self, micro_batch: MicroBatch, fractions: Tensor | None = None) -> bool:
        """Gradients that are not finite pass, since the statistics will then show them."""
        return not self.sum_error(micro_batch, fractions) > _SUM_TOLERANCE

    def per_sample(
        self, micro_batch: MicroBatch, reduce: Reduce, fractions: Tensor | None = None
    ) -> Iterator[tuple[int, Gradient]]:
        """Chunks of rows, in order: their number, and `reduce(name, chunk)` for each parameter."""
        require_row_per_sample(micro_batch)
        weights = self.objective.row_fractions(micro_batch.inputs) if fractions is None else fractions
        weights, room = weights * micro_batch.weight, _CHUNK_ROOM * working_bytes(self.device)
        with self.repeating(micro_batch), per_sample_batch_norm(self.objective.model):
            done, chunk_size = 0, room // gradient_bytes(self.objective.model).total()
            while done < micro_batch.samples:
                chunks = None
                chunk_size = min(chunk_size, self._largest_chunk)
                if self._vectorises and chunk_size >= _SMALLEST_VECTORISED_CHUNK:
                    rows = range(done, min(done + chunk_size, micro_batch.samples))
                    chunks = self._try_vectorised(micro_batch, rows, weights[done : rows.stop])
                if chunks is None:
                    rows = range(done, done + 1)
                    chunks = self._of_one(micro_batch, done, weights[done], reduce)
                else:
                    chunks = {name: reduce(name, chunk) for name, chunk in chunks.items()}
                yield len(rows), chunks
                chunks.clear()  # so that the next chunk reuses this one's memory, which is still in the cache
                done = rows.stop

    def _of_one(self, micro_batch: MicroBatch, row: int, weight: Tensor, reduce: Reduce) -> Gradient:
        if weight == 0:  # a row with no labels, whose own mean would be 0/0
            return {}
        loss = partial(self._row_loss, micro_batch, take_rows(micro_batch.inputs, [row]), weight)
        objective = self.objective
        return reduced_gradient(objective.model, loss, lambda name, value: reduce(name, value[None]), objective.devices)

    def _row_loss(self, micro_batch: MicroBatch, inputs: Any, weight: Tensor) -> Tensor:
        loss = self.objective.loss(inputs, num_items_per_row(micro_batch))
        return loss.sum() * weight.to(loss.device, widest_float(loss.device))

    def _try_vectorised(self, micro_batch: MicroBatch, rows: range, weights: Tensor) -> Gradient | None:
        before = RandomState(self.objective.devices)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message="There is a performance drop")
                return self._vectorised(micro_batch, rows, weights)
        except Exception as error:
            if is_out_of_memory(error):
                self._largest_chunk = len(rows) // 2
            else:
                # Data-dependent control flow and checkpointing stop `vmap`. A real fault shows again row by row.
                self._vectorises = False
            before.restore()
            return None

    def _vectorised(self, micro_batch: MicroBatch, rows: range, weights: Tensor) -> Gradient:
        model, inputs = self.objective.model, as_plain(micro_batch.inputs)
        if not has_only_tensor_rows(inputs, micro_batch.samples):
            raise NotImplementedError("vmap hands out only the rows of tensors")
        leaves, structure = tree_flatten(inputs)
        batched = [index for index, leaf in enumerate(leaves) if isinstance(leaf, Tensor) and leaf.dim()]

        def loss(parameters: Gradient, tensors: list[Tensor], weight: Tensor) -> Tensor:
            row = dict(enumerate(leaves)) | dict(zip(batched, tensors, strict=True))
            inputs = tree_unflatten(list(row.values()), structure)
            with _NormsInFloat32():
                return call_with(model, parameters, partial(self._row_loss, micro_batch, inputs, weight))

        parameters = tree_map_only(Tensor, Tensor.detach, trainable_parameters(model))
        tensors = [leaves[index][rows.start : rows.stop].unsqueeze(1) for index in batched]
        per_sample = torch.func.vmap(torch.func.grad(loss), in_dims=(None, 0, 0), randomness="different")
        with torch.no_grad():  # `grad` ignores it, and a teacher model's weights get no graph
            gradients: Gradient = per_sample(parameters, tensors, weights)
        if empty := (weights == 0).nonzero().flatten().tolist():
            return {name: g.index_fill(0, torch.tensor(empty, device=g.device), 0) for name, g in gradients.items()}
        return gradients


def squared_norms(name: str, chunk: Tensor) -> Tensor:
    return row_squared_norms(chunk)


class _NormsInFloat32(TorchFunctionMode):
    """Under autocast a norm layer gets a half-precision input and float32 weights, which `vmap` cannot mix."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in _NORMS and args[0].dtype in (torch.float16, torch.bfloat16):
            is_mixed = any(getattr(value, "dtype", None) == torch.float32 for value in (*args, *kwargs.values()))
            # Off the CPU, autocast has a layer norm in float32 already.
            if is_mixed and (func is not F.layer_norm or args[0].device.type == "cpu"):
                return func(args[0].float(), *args[1:], **kwargs).to(args[0].dtype)
        return func(*args, **kwargs)
