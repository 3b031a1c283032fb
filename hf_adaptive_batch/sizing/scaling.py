"""How the optimizer's settings follow a batch that is `growth` times the first."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

Family = Literal["adam", "sgd", "adagrad", "unknown"]

# Where nothing holds the batch near the noise scale, `"auto"` raises the rate by no more than this.
_CAREFUL_GAIN = 4.0
# Near the noise scale, the signal in Adam's second moment shortens its steps. Under the default cap, that takes about a
# fifth of the rate, which growth to this power makes up for.
_BOOST_POWER, _MOST_BOOST = 0.1, 1.2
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
    is_boosted: bool = False

    @classmethod
    def choose(cls, lr_scaling: str, follows_noise_scale: bool, optimizer: OptimizerKind) -> "Scaling":
        if lr_scaling != "auto":
            return cls({"none": 0, "sqrt": 0.5, "linear": 1}[lr_scaling])
        max_gain = float("inf") if follows_noise_scale else _CAREFUL_GAIN
        return {
            "adam": cls(0.5, max_gain, carries_adam=True, note=", with Adam's betas kept constant in samples"),
            "sgd": cls(1, max_gain, note=", as SGD wants"),
            # AdaGrad's theory has a constant step size, and its accumulator already adapts to a smaller noise.
            "adagrad": cls(0, note=", as AdaGrad wants"),
            "unknown": cls(0.5, _CAREFUL_GAIN, note=f", the careful choice for the unknown optimizer {optimizer.name}"),
        }[optimizer.family]

    @property
    def keeps_noise_scale(self) -> bool:
        """The noise scale is proportional to batch ÷ rate. Where the rate falls behind, growth would feed itself."""
        return self.power > 0 and self.max_gain == float("inf")

    def gain(self, growth: float) -> float:
        boost = min(growth**_BOOST_POWER, _MOST_BOOST) if self.is_boosted else 1
        return min(growth**self.power * boost, self.max_gain)

    def betas(self, betas: tuple[float, float], growth: float) -> tuple[float, float]:
        """The same memory in samples (Malladi et al., arXiv:2205.10287), and never a longer one than the user's."""
        first, second = (
            min(beta, max(beta**growth, lowest)) for beta, lowest in zip(betas, _LOWEST_BETAS, strict=True)
        )
        return first, second

    def weight_decay(self, decay: float, growth: float) -> float:
        """Decoupled decay then shrinks the weights as much per sample (Bergsma et al., *Power Lines*)."""
        return decay * growth / self.gain(growth)

    def __str__(self) -> str:
        rule = {0: "not scaled", 0.5: "× √growth", 1: "× growth"}[self.power]
        bound = f", at most ×{self.max_gain:g}" if self.max_gain < float("inf") else ""
        bound += f" and up to ×{_MOST_BOOST:g} more" if self.is_boosted else ""
        return f"learning rate {rule}{bound}{self.note}"
