"""Carrying the optimizer's settings along with the batch."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ..sizing.scaling import Family, Scaling
from ..sizing.state import RunState

# Names of classes from torch, bitsandbytes, torchao, apex and DeepSpeed. RAdam and the like have other update rules.
_FAMILIES: dict[Family, str] = {
    "adam": r"(Paged|Fused|DeepSpeedCPU)?AdamW?(\d+bit|Fp8)?",
    "sgd": r"(Fused)?SGD(\d+bit)?",
    "adagrad": r"\w*Ada[gG]rad\w*",
}


def unwrapped(optimizer: Any) -> Any:
    while hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    return optimizer


def family_of(optimizer: Any) -> Family:
    names = [cls.__name__ for cls in type(unwrapped(optimizer)).__mro__]
    matches = (family for family, pattern in _FAMILIES.items() if any(re.fullmatch(pattern, name) for name in names))
    return next(matches, "unknown")


class _Overrides:
    """Values that stand in the parameter groups for a while."""

    def __init__(self) -> None:
        self._entries: list[tuple[dict[str, Any], str, Any, Any]] = []

    def set(self, group: dict[str, Any], **values: Any) -> None:
        self._entries += [(group, key, group[key], value) for key, value in values.items()]
        group.update(values)

    def remove(self) -> None:
        entries, self._entries = self._entries, []
        for group, key, own, value in entries:
            if group[key] is value:  # otherwise DeepSpeed's scheduler has already set the next step's
                group[key] = own

    @contextmanager
    def lifted(self) -> Iterator[None]:
        in_place = [(group, key, value) for group, key, _, value in self._entries if group[key] is value]
        self.remove()
        try:
            yield
        finally:
            for group, key, value in in_place:
                self.set(group, **{key: value})


class OptimizerScaling:
    """Its values are on the optimizer only while a step runs, so schedulers and checkpoints see the user's own."""

    def __init__(self, optimizer: Any, scaling: Scaling, state: RunState) -> None:
        self._optimizer = optimizer
        self._scaling = scaling
        self._state = state
        self._scaled, self._corrected = _Overrides(), _Overrides()
        self._next_products: list[list[float]] = []
        self.rates: list[Any] = []

    def before_step(self) -> None:
        self.release()
        growth, scaling, groups = self._state.growth, self._scaling, self._optimizer.param_groups
        self._next_products = []
        for index, group in enumerate(groups):
            if group["lr"] is not None and growth != 1:
                self._scaled.set(group, lr=group["lr"] * scaling.gain(growth))
            if scaling.carries_adam and "betas" in group:
                own = float(group["betas"][0]), float(group["betas"][1])
                betas = scaling.betas(own, growth)
                steps, *products = self._products(index, group, own)
                self._next_products.append([steps + 1, products[0] * betas[0], products[1] * betas[1]])
                self._scaled.set(group, betas=betas)
                if self._has_decoupled_weight_decay(group):
                    self._scaled.set(group, weight_decay=scaling.weight_decay(group["weight_decay"], growth))
        self.rates = [group["lr"] for group in groups]

    def _products(self, index: int, group: dict[str, Any], betas: tuple[float, float]) -> list[float]:
        if index < len(self._state.adam_products):
            return self._state.adam_products[index]
        # Until now the betas were the user's. The optimizer knows best how often it has stepped.
        known = unwrapped(self._optimizer).state
        # ZeRO 3 empties the groups between steps.
        states = [known.get(parameter, {}) for parameter in group["params"]] or list(known.values())
        steps = float(group.get("step", next((state["step"] for state in states if "step" in state), 0)))
        return [steps, betas[0] ** steps, betas[1] ** steps]

    def _has_decoupled_weight_decay(self, group: dict[str, Any]) -> bool:
        """Whether the group has weight decay that the rate multiplies, as in AdamW."""
        optimizer = unwrapped(self._optimizer)
        flags = (getattr(optimizer, name, False) for name in ("adam_w_mode", "adamw_mode"))
        is_adamw = any("AdamW" in cls.__name__ for cls in type(optimizer).__mro__) or any(flags)
        return bool(group.get("weight_decay")) and (is_adamw or group.get("decoupled_weight_decay", False))

    def correct_bias(self) -> None:
        """
        Adam divides its moments by 1 − βᵗ, which is right only for a constant β. The true divisor is 1 − Πβ. Folding
        the difference into the rate, ε and the decay needs no access to the moments, which may be fused, quantised or
        sharded.
        """
        groups = [group for group in self._optimizer.param_groups if "betas" in group]
        for group, (steps, *products) in zip(groups, self._next_products, strict=False):
            if not (group.get("bias_correction", True) and group.get("correct_bias", True)):
                continue
            first, second = (
                (1 - beta**steps) / (1 - true) for beta, true in zip(group["betas"], products, strict=True)
            )
            factor = first / second**0.5
            self._corrected.set(group, lr=group["lr"] * factor, eps=group["eps"] / second**0.5)
            if self._has_decoupled_weight_decay(group):
                self._corrected.set(group, weight_decay=group["weight_decay"] / factor)

    def after_optimizer_step(self, was_skipped: bool) -> None:
        self._corrected.remove()
        if self._next_products and not was_skipped:
            self._state.adam_products = self._next_products

    def release(self) -> None:
        self._corrected.remove()
        self._scaled.remove()

    @contextmanager
    def lifted(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(self._corrected.lifted())
            stack.enter_context(self._scaled.lifted())
            yield
