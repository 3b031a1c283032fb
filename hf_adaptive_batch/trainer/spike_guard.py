"""Keeping unclipped SGD alive for the few steps that it takes to notice that a grown rate is unstable."""

import torch
from torch import Tensor
from transformers import Trainer

from ..sizing.retreats import SPIKE
from ..sizing.state import RunState

# The usual norm is a running mean over about so many steps.
_MEMORY = 25


class SpikeGuard:
    """
    SGD's update grows with its gradient, so an unstable rate can take a network's weights to NaN within three steps,
    and no retreat brings them back. So a spike of the gradient is cut, without leaving the device. Adam's updates
    are bounded already, and so are clipped ones.
    """

    def __init__(self, trainer: Trainer, state: RunState, device: torch.device) -> None:
        self._trainer = trainer
        self._state = state
        self._usual_norm, self.latest_ratio = torch.tensor(state.gradient_norms, dtype=torch.float32, device=device)

    @torch.no_grad()
    def before_optimizer_step(self) -> None:
        """Until the batch first changes, it only looks."""
        groups = self._trainer.optimizer.param_groups
        gradients = [parameter.grad for group in groups for parameter in group["params"] if parameter.grad is not None]
        dense = [gradient.coalesce().values() if gradient.is_sparse else gradient for gradient in gradients]
        norm = _whole(torch.nn.utils.get_total_norm(dense))
        norm = norm.to(self._usual_norm)
        usual = torch.where(self._usual_norm > 0, self._usual_norm, norm)
        bounded = torch.minimum(norm, SPIKE * usual)
        is_usable = norm.isfinite() & (norm > 0)
        self._usual_norm = torch.where(is_usable, usual.lerp(bounded, 1 / _MEMORY), self._usual_norm)
        self.latest_ratio = torch.where(is_usable, norm / usual, 0)
        if self._state.resized:
            factor = torch.where(is_usable, bounded / norm, 1)
            for gradient in gradients:
                gradient.mul_(factor.to(gradient.device))

    def save(self) -> None:
        self._state.gradient_norms = [float(self._usual_norm), float(self.latest_ratio)]


def _whole(norm: Tensor) -> Tensor:
    """FSDP2's gradients are sharded, and so is their norm."""
    return norm.full_tensor() if hasattr(norm, "full_tensor") else norm
