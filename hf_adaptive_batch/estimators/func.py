"""The paper's estimator, and the reference for the others: per-sample gradients from `torch.func`."""

import sys
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

from ..utils.memory import is_out_of_memory, working_bytes
from ..utils.rng import RandomState
from ..utils.rows import as_plain, has_only_tensor_rows, take_rows
from ..utils.tensors import at_least_float32, row_dots, row_squared_norms, squared_norm, widest_float
from .base import Estimator, Objective, Share, call_with, evaluation_mode, gradient_of, trainable_parameters
from .batch_norm import fixed_batch_norm, per_sample_batch_norm
from .sums import Gradient, GradientSums

# Chunks of per-sample gradients may take this many times the device's working memory.
_CHUNK_ROOM = 2
# Below this many samples a chunk, `vmap` costs more than it saves.
_SMALLEST_VECTORISED_CHUNK = 4
# How far a sum of per-sample gradients may be off through half precision or a small auxiliary loss.
_SUM_TOLERANCE = 0.05


class FuncEstimator(Estimator):
    name = "func"

    def __init__(self, objective: Objective, vectorises: bool = True) -> None:
        super().__init__(objective, watches_training=False)
        self._vectorises = vectorises
        self._largest_chunk = sys.maxsize

    def measure(self, share: Share, sums: GradientSums) -> None:
        for rows, gradients in self.per_sample_gradients(share):
            sums.add_norms(self._total(rows, [row_squared_norms(chunk) for chunk in gradients.values()]))
            for name, chunk in gradients.items():
                sums.add_gradient(name, chunk[0] if rows == 1 else chunk.sum(0, dtype=at_least_float32(chunk.dtype)))
                if sums.needs_coordinates:
                    sums.add_squares(name, chunk)

    def project(self, share: Share, gradient: Gradient, sums: GradientSums) -> None:
        for rows, gradients in self.per_sample_gradients(share):
            sums.add_dots(self._total(rows, [row_dots(chunk, gradient[name]) for name, chunk in gradients.items()]))

    def adds_up(self, share: Share) -> bool:
        """Whether the per-sample gradients sum to the batch's, with randomness and batch statistics frozen."""
        model, size = self.objective.model, 0.0
        with evaluation_mode(model), fixed_batch_norm(model):
            with self.repeating(share):
                rest = gradient_of(model, lambda: share.weight * self.objective.loss(share.inputs, share.num_items))
            for _, gradients in self.per_sample_gradients(share):
                for name, chunk in gradients.items():
                    rest[name] = rest.get(name, 0) - chunk.sum(0)
                    size += squared_norm(chunk).item()
        return not sum(squared_norm(value).item() for value in rest.values()) > _SUM_TOLERANCE**2 * size

    def _total(self, rows: int, terms: list[Tensor]) -> Tensor:
        device = next(self.objective.model.parameters()).device
        return sum((term.to(device) for term in terms), torch.zeros(rows, dtype=widest_float(device), device=device))

    def per_sample_gradients(self, share: Share) -> Iterator[tuple[int, Gradient]]:
        """Chunks of rows, in order: their number, and each parameter's gradient with one row per sample."""
        share.require_rows_are_samples()
        model = self.objective.model
        weights = share.row_fractions(share.inputs) * share.weight
        parameters = trainable_parameters(model).values()
        room = _CHUNK_ROOM * working_bytes(next(iter(parameters)).device)
        chunk_size = room // sum(parameter.nbytes for parameter in parameters)
        with self.repeating(share), per_sample_batch_norm(model):
            done = 0
            while done < share.samples:
                gradients = None
                chunk_size = min(chunk_size, self._largest_chunk)
                if self._vectorises and chunk_size >= _SMALLEST_VECTORISED_CHUNK:
                    rows = range(done, min(done + chunk_size, share.samples))
                    gradients = self._try_vectorised(share, rows, weights[done : rows.stop])
                if gradients is None:
                    rows = range(done, done + 1)
                    gradients = self._of_one(share, done, weights[done])
                yield len(rows), gradients
                gradients.clear()  # so that the next chunk reuses this one's memory, which is still in the cache
                done = rows.stop

    def _of_one(self, share: Share, row: int, weight: Tensor) -> Gradient:
        if weight == 0:  # a row with no labels, whose own mean would be 0/0
            return {}
        inputs = take_rows(share.inputs, [row])
        gradient = gradient_of(self.objective.model, partial(self._row_loss, share, inputs, weight))
        return {name: value.unsqueeze(0) for name, value in gradient.items()}

    def _row_loss(self, share: Share, inputs: Any, weight: Tensor) -> Tensor:
        loss = self.objective.loss(inputs, share.num_items_per_row)
        return loss.sum() * weight.to(loss.device, widest_float(loss.device))

    def _try_vectorised(self, share: Share, rows: range, weights: Tensor) -> Gradient | None:
        before = RandomState(next(self.objective.model.parameters()).device)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message="There is a performance drop")
                return self._vectorised(share, rows, weights)
        except Exception as error:
            if is_out_of_memory(error):
                self._largest_chunk = len(rows) // 2
            else:
                # Data-dependent control flow and checkpointing stop `vmap`. A real fault shows again row by row.
                self._vectorises = False
            before.restore()
            return None

    def _vectorised(self, share: Share, rows: range, weights: Tensor) -> Gradient:
        model, inputs = self.objective.model, as_plain(share.inputs)
        if not has_only_tensor_rows(inputs, share.samples):
            raise NotImplementedError("vmap hands out only the rows of tensors")
        leaves, structure = tree_flatten(inputs)
        batched = [index for index, leaf in enumerate(leaves) if isinstance(leaf, Tensor) and leaf.dim()]

        def loss(parameters: Gradient, tensors: list[Tensor], weight: Tensor) -> Tensor:
            row = dict(enumerate(leaves)) | dict(zip(batched, tensors, strict=True))
            inputs = tree_unflatten(list(row.values()), structure)
            return call_with(model, parameters, partial(self._row_loss, share, inputs, weight))

        parameters = tree_map_only(Tensor, Tensor.detach, trainable_parameters(model))
        tensors = [leaves[index][rows.start : rows.stop].unsqueeze(1) for index in batched]
        per_sample = torch.func.vmap(torch.func.grad(loss), in_dims=(None, 0, 0), randomness="different")
        with torch.no_grad():  # `grad` ignores it, and a teacher model's weights get no graph
            gradients: Gradient = per_sample(parameters, tensors, weights)
        if empty := (weights == 0).nonzero().flatten().tolist():
            return {
                name: chunk.index_fill(0, torch.tensor(empty, device=chunk.device), 0)
                for name, chunk in gradients.items()
            }
        return gradients
