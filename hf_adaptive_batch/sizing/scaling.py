"""How the optimizer's settings follow a batch that is `growth` times the first."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

Family = Literal["adam", "sgd", "adagrad", "unknown"]

# Where nothing holds the batch near the noise scale, `"auto"` raises the rate by no more than this.
CAREFUL_GAIN = 4.0
# Below these, Adam would average over too few steps to be stable.
_LOWEST_BETAS = (0.7, 0.9)


class OptimizerKind(NamedTuple):
    family: Family
    name: str
    has_own_clock: bool = False  # it sets its rate from its own count of steps, which no scheduler can move


@dataclass(frozen=True)
class Scaling:
    power: float  # the rate is multiplied by growth to this power
    max_gain: float = float("inf")
    carries_adam: bool = False
    note: str = ""
    allows_for_lag: bool = False  # of Adam's second moment
    follows_down: bool = False  # below the first batch, Adam's second moment averages over more steps

    @classmethod
    def choose(cls, lr_scaling: str, follows_noise_scale: bool, optimizer: OptimizerKind) -> "Scaling":
        if lr_scaling != "auto":
            return cls({"none": 0, "sqrt": 0.5, "linear": 1}[lr_scaling])
        max_gain = float("inf") if follows_noise_scale else CAREFUL_GAIN
        return {
            "adam": cls(0.5, max_gain, carries_adam=True, note=", as Adam wants"),
            "sgd": cls(1, max_gain, note=", as SGD wants"),
            # AdaGrad's theory has a constant step size, and its accumulator already adapts to a smaller noise.
            "adagrad": cls(0, note=", as AdaGrad wants"),
            "unknown": cls(0.5, CAREFUL_GAIN, note=f", the careful choice for the unknown optimizer {optimizer.name}"),
        }[optimizer.family]

    @property
    def keeps_noise_scale(self) -> bool:
        """The noise scale is proportional to batch ÷ rate. Where the rate falls behind, growth would feed itself."""
        return self.power > 0 and self.max_gain == float("inf")

    def gain(self, growth: float, held_noise: float = 0.0) -> float:
        """
        The factor on the rate. Adam's √growth is right once the noise in its second moment has fallen to 1 ÷ growth of
        the first batch's. While that moment holds more, the updates are too small, and the factor makes up for it.
        """
        gain = min(growth**self.power, self.max_gain)
        return max(gain, growth * held_noise**0.5) if self.allows_for_lag else gain

    def betas(self, betas: tuple[float, float], growth: float) -> tuple[float, float]:
        """The same memory in samples (Malladi et al., arXiv:2205.10287)."""
        if growth < 1 and self.follows_down:  # a longer memory of the gradient itself only slows training down
            return betas[0], betas[1] ** growth
        first, second = (
            min(beta, max(beta**growth, lowest)) for beta, lowest in zip(betas, _LOWEST_BETAS, strict=True)
        )
        return first, second

    def weight_decay(self, decay: float, growth: float, gain: float) -> float:
        """Decoupled decay then shrinks the weights as much per sample (Bergsma et al., *Power Lines*)."""
        return decay * growth / gain

    def __str__(self) -> str:
        if not self.power:
            return f"The learning rate is not scaled{self.note}."
        growth = "(batch ÷ usual batch)" if self.follows_down else "growth"
        rule = f"× √{growth}" if self.power < 1 else f"× {growth}"
        bound = f", at most ×{self.max_gain:g}" if self.max_gain < float("inf") else ""
        lag = " It is higher for a while after each growth." if self.allows_for_lag else ""
        return f"The learning rate follows the batch: {rule}{bound}{self.note}.{lag}"
