"""An unbiased estimate from the gradients of whole micro-batches. It asks nothing of the model."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor

from ..utils.tensors import row_dots, squared_norm
from .base import Estimator, Share, gradient_of, ignore_loss, trainable_parameters
from .sums import Gradient, GradientSums


class MicrobatchEstimator(Estimator):
    name = "microbatch"

    @contextmanager
    def watch(self, share: Share, sums: GradientSums) -> Iterator[Callable[[Tensor], None]]:
        squared_norms: dict[str, Tensor] = {}

        # A parameter's hook sees this pass's whole gradient, before it is accumulated, reduced or sharded.
        def record(name: str, gradient: Tensor | None) -> None:
            if gradient is None:
                return
            if name in squared_norms:
                sums.failure = (
                    f"`{name}` gets its gradient in parts, as a weight that is reused under reentrant checkpointing "
                    "does (pass use_reentrant=False)"
                )
            squared_norms[name] = squared_norm(gradient)
            if sums.needs_coordinates:
                sums.add_squares(name, gradient.to_dense().unsqueeze(0), share.samples)

        with _gradient_hooks(self.objective.model, record):
            yield ignore_loss
        sums.add_norms(_total(list(squared_norms.values())), share.samples)

    def measure(self, share: Share, sums: GradientSums) -> None:
        part = self._own_pass(share)
        sums.add_norms(_total([squared_norm(value) for value in part.values()]), share.samples)
        for name, value in part.items():
            sums.add_gradient(name, value)
            if sums.needs_coordinates:
                sums.add_squares(name, value.unsqueeze(0), share.samples)

    def _own_pass(self, share: Share) -> Gradient:
        with self.repeating(share):
            return gradient_of(
                self.objective.model, lambda: share.weight * self.objective.loss(share.inputs, share.num_items)
            )

    def project(self, share: Share, gradient: Gradient, sums: GradientSums) -> None:
        part = self._own_pass(share)
        dots = [row_dots(value.unsqueeze(0), gradient[name])[0] for name, value in part.items() if name in gradient]
        sums.add_dots(_total(dots), share.samples)


def _total(terms: list[Tensor]) -> Tensor:
    return torch.stack([term.to(terms[0].device) for term in terms]).sum() if terms else torch.zeros(())


@contextmanager
def _gradient_hooks(model: nn.Module, record: Callable[[str, Tensor], None]) -> Iterator[None]:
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
