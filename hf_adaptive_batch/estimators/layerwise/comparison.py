"""The self-check's comparison of per-sample norms with those of one-at-a-time gradients."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Comparison:
    """The squared norms have a row for each parameter and a column for each sample."""

    names: list[str]
    measured: Tensor
    reference: Tensor

    @classmethod
    def of(cls, found: dict[str, Tensor], expected: list[dict[str, Tensor]]) -> "Comparison | None":
        """None if the batch proves nothing, because its gradient is zero or not finite."""
        names = sorted({*found, *(name for row in expected for name in row)})
        if not names:
            return None
        zero = next(iter([*found.values(), *(value for row in expected for value in row.values())])).new_zeros(())
        reference = torch.stack([torch.stack([row.get(name, zero) for row in expected]) for name in names]).cpu()
        measured = torch.stack([found.get(name, zero.expand(len(expected))) for name in names]).cpu()
        return (
            cls(names, measured, reference)
            if reference.isfinite().all() and (reference.any() or measured.any())
            else None
        )

    def worst_mismatch(self, precision: float) -> str | None:
        # A gradient that is zero but for rounding, like that of an attention key's bias, must not fail the check.
        allowed = precision * (self.reference + 0.01 * self.reference.sum(0).mean())
        excess = (self.measured - self.reference).abs() - allowed
        return None if (excess <= 0).all() else self.names[int(excess.nan_to_num(torch.inf).amax(1).argmax())]

    @property
    def sample_factors(self) -> Tensor:
        """What each sample's own gradient must be multiplied by to be as long as the measured one."""
        return (self.measured.sum(0) / self.reference.sum(0)).nan_to_num(nan=1, posinf=1).sqrt()

    def reweighed(self) -> "Comparison":
        return replace(self, reference=self.reference * self.sample_factors.square())
