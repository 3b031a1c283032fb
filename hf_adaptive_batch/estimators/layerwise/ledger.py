"""Adds up one micro-batch's terms, parameter by parameter, and lets go of each as early as it can."""

from collections import Counter, defaultdict

import torch
from torch import Tensor

from ...utils.errors import CannotMeasure
from ...utils.tensors import widest_float
from ..gradients import Gradient
from ..sums import GradientSums
from .terms import Term, dense_sum, squared_norms_of_sum


class Ledger:
    def __init__(self, samples: int, device: torch.device) -> None:
        self._zeros = torch.zeros(samples, dtype=widest_float(device), device=device)
        self._held: defaultdict[str, list[Term]] = defaultdict(list)

    def let_go(self) -> None:
        """After a failure, so that the training pass gets the memory back."""
        self._held.clear()

    def expect(self, name: str) -> None:
        """Called in the forward pass, once for each term that the backward pass may bring."""

    def add(self, name: str, term: Term) -> None:
        raise NotImplementedError


class NormLedger(Ledger):
    """A parameter's terms are held until the last arrives, because the norm of a sum needs them together."""

    def __init__(self, samples: int, device: torch.device, squares: GradientSums | None = None) -> None:
        super().__init__(samples, device)
        self.by_parameter: dict[str, Tensor] = {}
        self._squares = squares
        self._expected: Counter[str] = Counter()

    def expect(self, name: str) -> None:
        self._expected[name] += 1

    def add(self, name: str, term: Term) -> None:
        if name in self.by_parameter:
            raise CannotMeasure(f"`{name}` is backpropagated through more often than the forward pass used it")
        self._held[name].append(term)
        if len(self._held[name]) == self._expected[name]:
            self._settle(name)

    def total(self) -> Tensor:
        for name in list(self._held):  # some use of these did not reach the loss
            self._settle(name)
        return torch.stack([self._zeros, *self.by_parameter.values()]).sum(0)

    def _settle(self, name: str) -> None:
        terms = self._held.pop(name)
        self.by_parameter[name] = squared_norms_of_sum(terms).to(self._zeros.device)
        if self._squares is not None:
            for chunk in dense_sum(terms):
                self._squares.add_squares(name, chunk)


class DotLedger(Ledger):
    """Inner products with `gradient`. Terms wait for a parameter that is not in it yet."""

    def __init__(self, samples: int, device: torch.device, gradient: Gradient | None = None) -> None:
        super().__init__(samples, device)
        self.total = self._zeros
        self._gradient = gradient or {}
        self._released: set[str] = set()
        self._saw_partial_gradient = False

    @property
    def is_complete(self) -> bool:
        """False if a gradient came in parts, as that of a weight reused under reentrant checkpointing does."""
        return not (self._saw_partial_gradient or self._held)

    def add(self, name: str, term: Term) -> None:
        if name in self._gradient:
            self._project(term, self._gradient[name])
        else:
            self._held[name].append(term)

    def release(self, name: str, gradient: Tensor) -> None:
        """Called when the backward pass has finished the parameter's gradient."""
        self._saw_partial_gradient |= name in self._released
        self._released.add(name)
        for term in self._held.pop(name, []):
            self._project(term, gradient.to_dense())

    def _project(self, term: Term, direction: Tensor) -> None:
        self.total += term.dots(direction).to(self.total.device)
