"""AdaGrad-Norm (Streeter and McMahan, 2010; Ward, Wu and Bottou, 2019)."""

from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .sizing.parsing import choice, positive_number
from .utils.tensors import at_least_float32, squared_norm


class AdaGradNorm(torch.optim.Optimizer):
    """
    SGD with the step size `lr / sqrt(v)`, where `v` adds up squared gradient norms.

    Args:
        params: Parameters or parameter groups.
        lr (`float`, defaults to 0.01): The base step size.
        granularity (`str`, defaults to `"global"`):
            `"global"` keeps one `v` for the whole model, as in the AdAdaGrad paper's formula. `"unit"` keeps one for
            each output unit (row of a weight), as in its experiments; a bias adds its own square to its unit's sum.
        initial_accumulator_value (`float`, defaults to 0.01): The first value of `v`.
        weight_decay (`float`, defaults to 0): An L2 penalty, added to the gradient as in `torch.optim.Adagrad`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.01,
        granularity: str = "global",
        initial_accumulator_value: float = 0.01,
        weight_decay: float = 0.0,
    ) -> None:
        for name, value in (("lr", lr), ("weight_decay", weight_decay)):
            if not value >= 0:
                raise ValueError(f"`{name}` must be zero or positive, but is {value!r}.")
        defaults = {
            "lr": lr,
            "weight_decay": weight_decay,
            "granularity": granularity,
            "initial_accumulator_value": positive_number("initial_accumulator_value", initial_accumulator_value),
        }
        super().__init__(params, defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        granularity = param_group.get("granularity", self.defaults["granularity"])
        param_group["granularity"] = choice("granularity", granularity, ("global", "unit"))
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        groups = {p: group for group in self.param_groups for p in group["params"] if p.grad is not None}
        gradients = {p: _with_decay(p, group["weight_decay"]) for p, group in groups.items()}
        if not gradients:
            return loss
        by_unit = {p: gradients[p] for p, group in groups.items() if group["granularity"] == "unit"}
        accumulators = self._accumulate_by_unit(by_unit, groups) if by_unit else {}
        if together := {p: gradient for p, gradient in gradients.items() if p not in by_unit}:
            accumulators |= self._accumulate_globally(together)
        for p, gradient in gradients.items():
            p.addcdiv_(gradient, accumulators[p].sqrt().to(p.device), value=-groups[p]["lr"])
        return loss

    def _accumulate(self, p: Tensor, squares: Tensor, group: dict[str, Any]) -> Tensor:
        state = self.state[p]
        state["sum"] = squares + state.get("sum", group["initial_accumulator_value"])
        return state["sum"]

    def _accumulate_globally(self, gradients: dict[Tensor, Tensor]) -> dict[Tensor, Tensor]:
        group = next(group for group in self.param_groups if group["granularity"] == "global" and group["params"])
        holder = group["params"][0]
        total = torch.stack([squared_norm(gradient).to(holder.device) for gradient in gradients.values()]).sum()
        return dict.fromkeys(gradients, self._accumulate(holder, total.to(at_least_float32(holder.dtype)), group))

    def _accumulate_by_unit(self, gradients: dict[Tensor, Tensor], groups: dict[Tensor, Any]) -> dict[Tensor, Tensor]:
        squares = {p: gradient.to(at_least_float32(p.dtype)).square() for p, gradient in gradients.items()}
        for p in squares:
            if p.dim() > 1:
                squares[p] = squares[p].sum(tuple(range(1, p.dim())), keepdim=True)
        for bias, weight in self._weights_of_biases().items():
            if bias in squares and weight in squares:
                squares[bias] += squares[weight].flatten()
        return {p: self._accumulate(p, value, groups[p]) for p, value in squares.items()}

    def _weights_of_biases(self) -> dict[Tensor, Tensor]:
        """Pair by length and order: an optimizer sees no layers, and the Trainer puts biases in a group apart."""
        pairs = {
            bias: weight
            for group in self.param_groups
            for weight, bias in pairwise(group["params"])
            if weight.dim() > 1 and bias.shape == weight.shape[:1]
        }
        paired = {*pairs, *pairs.values()}
        weights: dict[int, list[Tensor]] = defaultdict(list)
        biases: dict[int, list[Tensor]] = defaultdict(list)
        for p in (p for group in self.param_groups for p in group["params"] if p.dim() and p not in paired):
            (biases if p.dim() == 1 else weights)[len(p)].append(p)
        for units, vectors in biases.items():
            if len(vectors) == len(weights[units]):
                pairs.update(zip(vectors, weights[units], strict=True))
        return pairs

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        # torch casts loaded state to the parameter's dtype, which would round the sums of a half-precision model.
        for saved, group in zip(state_dict["param_groups"], self.param_groups, strict=True):
            for key, p in zip(saved["params"], group["params"], strict=True):
                if "sum" in state_dict["state"].get(key, {}):
                    self.state[p]["sum"] = state_dict["state"][key]["sum"].to(p.device, at_least_float32(p.dtype))
                    # Releases up to 0.2.0 kept sums by unit even for a group that asked for one in all.
                    if group["granularity"] == "global" and self.state[p]["sum"].dim():
                        group["granularity"] = "unit"


def _with_decay(p: Tensor, weight_decay: float) -> Tensor:
    assert p.grad is not None
    gradient = p.grad.to_dense()
    return gradient.add(p, alpha=weight_decay) if weight_decay else gradient
