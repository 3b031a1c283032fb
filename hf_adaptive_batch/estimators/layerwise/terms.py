"""One use's contribution to the per-sample gradients of one tensor, in a form that is cheap to reduce."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from ...utils.memory import working_bytes
from ...utils.tensors import at_least_float32, row_dots, row_squared_norms, widest_float

# A Gram matrix is symmetric, so a wide one is computed in this many strips, each from the diagonal on.
_GRAM_STRIPS = 4
_SMALLEST_STRIP = 64
# What passing over one element of memory costs, in the multiply-adds of a matrix product.
ELEMENTWISE_COST = 64


class Term:
    """`grad` is the tensor whose first dimension runs over the samples."""

    grad: Tensor

    @property
    def shape(self) -> Sequence[int]:
        """Of one sample's gradient."""
        raise NotImplementedError

    @property
    def scratch(self) -> int:
        """Elements of working memory that `dense` takes for each sample."""
        return torch.Size(self.shape).numel()

    def dense(self, samples: slice) -> Tensor:
        raise NotImplementedError

    def squared_norms(self) -> Tensor:
        return torch.cat([row_squared_norms(chunk) for chunk in dense_sum([self])])

    def dots(self, direction: Tensor) -> Tensor:
        return torch.cat([row_dots(chunk, direction) for chunk in dense_sum([self])])


@dataclass
class Dense(Term):
    grad: Tensor

    @property
    def shape(self) -> Sequence[int]:
        return self.grad.shape[1:]

    def dense(self, samples: slice) -> Tensor:
        return self.grad[samples]


@dataclass
class Outer(Term):
    """Σₜ grad[i, t] ⊗ input[i, t], the gradient of a weight matrix."""

    grad: Tensor
    input: Tensor

    @property
    def shape(self) -> Sequence[int]:
        return (self.grad.shape[2], self.input.shape[2])

    def dense(self, samples: slice) -> Tensor:
        return self.grad[samples].mT @ self.input[samples]

    def transposed(self) -> "Outer":
        return Outer(self.input, self.grad)

    def squared_norms(self) -> Tensor:
        positions, (rows, columns) = self.grad.shape[1], self.shape
        if positions == 1:
            return row_squared_norms(self.grad) * row_squared_norms(self.input)
        if not prefers_grams(positions, rows, columns):
            return super().squared_norms()
        chunks = sample_chunks(self.grad, 2 * positions**2)
        return torch.cat([_gram_norms(self.grad[samples], self.input[samples]) for samples in chunks])

    def dots(self, direction: Tensor) -> Tensor:
        direction = direction.to(self.grad.dtype)
        wide, narrow = self.grad, self.input
        if wide.shape[2] < narrow.shape[2]:
            wide, narrow, direction = narrow, wide, direction.T
        return row_dots(wide @ direction, narrow)


@dataclass
class Lookup(Term):
    """Row indices[i, t] of a table gets grad[i, t]."""

    grad: Tensor
    indices: Tensor
    table_rows: int

    @property
    def shape(self) -> Sequence[int]:
        return (self.table_rows, self.grad.shape[2])

    def dense(self, samples: slice) -> Tensor:
        return _add_rows(self.grad[samples], self.indices[samples], self.table_rows)

    def squared_norms(self) -> Tensor:
        if self.table_rows <= self.indices.shape[1]:
            return super().squared_norms()
        # Renumber each sample's indices densely, which leaves a table of no more rows than it has positions.
        ordered, order = self.indices.sort(dim=1)
        ranks = (ordered.diff(dim=1, prepend=ordered[:, :1]) != 0).cumsum(1)
        renumbered = torch.empty_like(ranks).scatter_(1, order, ranks)
        return Lookup(self.grad, renumbered, self.indices.shape[1]).squared_norms()

    def dots(self, direction: Tensor) -> Tensor:
        return row_dots(self.grad, direction[self.indices])


def prefers_grams(positions: int, rows: int, columns: int) -> bool:
    return positions * (rows + columns) * 0.75 < rows * columns


def sample_chunks(like: Tensor, elements_per_sample: int) -> Iterator[slice]:
    size = max(working_bytes(like.device) // max(4 * elements_per_sample, 1), 1)
    return (slice(start, start + size) for start in range(0, len(like), size))


def dense_sum(terms: Sequence[Term]) -> Iterator[Tensor]:
    """The per-sample gradients that the terms add up to, a few samples at a time."""
    for samples in sample_chunks(terms[0].grad, max(term.scratch for term in terms)):
        total = terms[0].dense(samples)
        for term in terms[1:]:
            total = total.to(at_least_float32(total.dtype)) + term.dense(samples)
        yield total


def squared_norms_of_sum(terms: Sequence[Term]) -> Tensor:
    """For a tensor that is used more than once, where the cross terms count."""
    if len(terms) == 1:
        return terms[0].squared_norms()
    factored = [term for term in terms if isinstance(term, (Outer, Lookup))]
    if len(factored) < len(terms) or not _prefers_cross_terms(factored):
        return torch.cat([row_squared_norms(chunk) for chunk in dense_sum(terms)])
    crossed = [2 * _cross(first, second) for first, second in combinations(factored, 2)]
    return torch.stack([*(term.squared_norms() for term in terms), *crossed]).sum(0)


def _prefers_cross_terms(terms: Sequence[Outer | Lookup]) -> bool:
    """A lookup costs nothing along its table's rows, so a tied embedding adds little to the head that it is tied to."""
    rows, columns = terms[0].shape
    products = [term.grad.shape[1] for term in terms if isinstance(term, Outer)]
    if len(products) > 1 and not prefers_grams(sum(products), rows, columns):
        return False
    positions = sum(term.grad.shape[1] for term in terms)
    position_pairs = (positions - sum(products)) * positions
    return position_pairs * (columns + ELEMENTWISE_COST) <= ELEMENTWISE_COST * rows * columns


def _cross(first: Outer | Lookup, second: Outer | Lookup) -> Tensor:
    """⟨first, second⟩ for each sample. A lookup is an outer product whose left factor is one-hot."""
    if isinstance(first, Lookup) and isinstance(second, Outer):
        first, second = second, first
    products = []
    for samples in sample_chunks(first.grad, 2 * first.grad.shape[1] * second.grad.shape[1]):
        if isinstance(second, Outer):
            left = _gram(first.grad[samples], second.grad[samples])
        elif isinstance(first, Outer):
            left = first.grad[samples].gather(2, second.indices[samples, None].expand(-1, first.grad.shape[1], -1))
        else:
            left = first.indices[samples, :, None] == second.indices[samples, None]
        right = _gram(*((term.input if isinstance(term, Outer) else term.grad)[samples] for term in (first, second)))
        products.append(row_dots(right, left))
    return torch.cat(products)


def _gram(first: Tensor, second: Tensor) -> Tensor:
    dtype = torch.promote_types(first.dtype, second.dtype)
    return first.to(dtype) @ second.to(dtype).mT


def _gram_norms(grad: Tensor, input: Tensor) -> Tensor:
    positions = grad.shape[1]
    strip = max(-(-positions // _GRAM_STRIPS), _SMALLEST_STRIP)
    total = torch.zeros(len(grad), dtype=widest_float(grad.device), device=grad.device)
    for start in range(0, positions, strip):
        left, right = (factor[:, start : start + strip] @ factor[:, start:].mT for factor in (grad, input))
        left[:, :, strip:] *= 2  # these stand for their mirror images too
        total += row_dots(left, right)
    return total


def _add_rows(values: Tensor, indices: Tensor, table_rows: int) -> Tensor:
    samples, _, width = values.shape
    offsets = torch.arange(samples, device=indices.device)[:, None] * table_rows
    tables = values.new_zeros(samples * table_rows, width, dtype=at_least_float32(values.dtype))
    tables.index_add_(0, (indices + offsets).flatten(), values.reshape(-1, width).to(tables.dtype))
    return tables.view(samples, table_rows, width)
