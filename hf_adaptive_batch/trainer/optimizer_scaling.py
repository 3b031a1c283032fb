"""Carrying the optimizer's settings along with the batch."""

import re
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from transformers import Trainer

from ..sizing.scaling import Family, OptimizerKind, Scaling
from ..sizing.strategies import Strategy

Group = dict[str, Any]
# Names of classes from torch, bitsandbytes, torchao, apex and DeepSpeed. RAdam and the like have other update rules.
_FAMILIES: dict[Family, str] = {
    "adam": r"(Paged|Fused|DeepSpeedCPU)?AdamW?(\d+bit|Fp8)?",
    "sgd": r"(Fused)?SGD(\d+bit)?",
    "adagrad": r"\w*Ada[gG]rad\w*",
}
# Settings with which an optimizer runs a schedule of its own.
_OWN_SCHEDULES = ("relative_step", "lr_decay", "warmup_steps", "warmup", "t_total", "total_steps")


def _unwrapped(optimizer: Any) -> Any:
    while hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    return optimizer


def kind_of(optimizer: Any) -> OptimizerKind:
    inner = _unwrapped(optimizer)
    is_schedule_free = hasattr(inner, "train") and hasattr(inner, "eval")  # it averages its weights over its steps
    sets_own_rate = any(
        group["lr"] is None or any((group.get(key) or 0) > 0 for key in _OWN_SCHEDULES)
        for group in optimizer.param_groups
    )
    names = [cls.__name__ for cls in type(inner).__mro__]
    matches = (family for family, pattern in _FAMILIES.items() if any(re.fullmatch(pattern, name) for name in names))
    return OptimizerKind(next(matches, "unknown"), names[0], is_schedule_free or sets_own_rate)


def base_rate(trainer: Trainer) -> float:
    """`learning_rate`, unless the user has built an optimizer that has another one."""
    rates = [group.get("initial_lr", group["lr"]) for group in trainer.optimizer.param_groups]
    known = [float(rate) for rate in rates if rate is not None]
    return known[0] if known and trainer.args.learning_rate not in known else trainer.args.learning_rate


class OptimizerScaling:
    """Its values are on the optimizer only for its step, so callbacks, schedulers and checkpoints see the user's."""

    def __init__(self, trainer: Trainer, strategy: Strategy) -> None:
        self._trainer = trainer
        self._strategy = strategy
        self._state = strategy.state
        self._optimizer = trainer.optimizer
        self._scaling = strategy.scaling
        self._overrides: list[tuple[Group, str, Any, Any]] = []  # a group, a key, the user's value and ours
        self._next_products: list[list[float]] = []
        self._next_noise: list[float] = []
        self._excess_decay: list[tuple[Group, Tensor]] = []  # a group, and the factor that takes the excess back
        self.rates: list[Any] = []  # of the latest step, for the log

    def apply(self, step_size: int) -> None:
        optimizer, state = self._trainer.optimizer, self._state  # a callback may have built a new optimizer
        if optimizer is not self._optimizer:
            self._optimizer, self._scaling = optimizer, self._strategy.scaling_for(kind_of(optimizer))
        scaling = self._scaling
        self.rates, self._next_products, self._next_noise, self._excess_decay = [], [], [], []
        for index, group in enumerate(optimizer.param_groups):
            # An update that takes its rate as a tensor is compiled, and would compile again for any other new value.
            is_compiled, growth = isinstance(group["lr"], Tensor), state.growth
            if not is_compiled and not self._strategy.budget.steps_cross_epochs:  # an epoch's last steps are short
                least = state.growth_at(state.min_batch_size) if state.min_batch_size else 1
                growth = min(growth, max(growth * step_size / state.batch_size, least))
            if scaling.carries_adam and "betas" in group:
                gain, values = self._carry_adam(index, group, scaling, growth, is_compiled)
            else:
                gain = scaling.gain(growth)
                values = {"lr": None if group["lr"] is None else group["lr"] * gain}
            self.rates.append(None if group["lr"] is None else group["lr"] * gain)
            state.largest_gain = max(state.largest_gain, gain)
            self._overrides += [(group, key, group[key], value) for key, value in values.items()]
            group.update(values)

    def _carry_adam(
        self, index: int, group: Group, scaling: Scaling, growth: float, is_compiled: bool
    ) -> tuple[float, Group]:
        """
        The factor on the rate, and the group's settings for this step.

        Adam divides its moments by 1 − βᵗ, which is right only for a constant β. The true divisor is 1 − Πβ. Folding
        the difference into the rate, ε and the decay needs no access to the moments, which may be fused, quantised or
        sharded.
        """
        own = float(group["betas"][0]), float(group["betas"][1])
        betas = scaling.betas(own, growth)
        steps, *products = self._products(index, group, own)
        # The same average as the second moment's, of 1 ÷ growth in place of the squared gradient.
        kept = betas[1] * (1 - products[1])
        noise = (kept * self._held_noise(index, own, scaling) + (1 - betas[1]) / growth) / (kept + 1 - betas[1])
        self._next_noise.append(noise)
        gain = scaling.gain(growth, noise)
        steps, products = steps + 1, [product * beta for product, beta in zip(products, betas, strict=True)]
        self._next_products.append([steps, *products])
        first = second = 1.0
        if group.get("bias_correction", True) and group.get("correct_bias", True):
            first, second = ((1 - beta**steps) / (1 - true) for beta, true in zip(betas, products, strict=True))
        factor = first / second**0.5
        values = {"lr": group["lr"] * gain * factor, "betas": betas}
        if not is_compiled:
            values["eps"] = group["eps"] / second**0.5
        if self._has_decoupled_weight_decay(group):
            steady_gain = scaling.gain(growth)
            decay = scaling.weight_decay(group["weight_decay"], growth, steady_gain if is_compiled else gain * factor)
            values["weight_decay"] = decay
            if is_compiled and scaling.allows_for_lag:
                shrinkage = values["lr"].float() * decay
                self._excess_decay.append((group, (1 - shrinkage * steady_gain / (gain * factor)) / (1 - shrinkage)))
        return gain, values

    def _held_noise(self, index: int, betas: tuple[float, float], scaling: Scaling) -> float:
        state = self._state
        if index < len(state.adam_noise):
            return state.adam_noise[index]
        # The first growth, or a checkpoint of an older format. The sizes so far tell what the moment holds.
        noise = mass = 0.0
        starts = [(0, state.first_batch_size), *((step, size) for step, _, size in state.resizes)]
        for (start, size), (end, _) in pairwise([*starts, (state.cursor.step, 0)]):
            growth = state.growth_at(size)
            kept = scaling.betas(betas, growth)[1] ** (end - start)
            noise, mass = kept * noise + (1 - kept) / growth, kept * mass + 1 - kept
        return noise / mass if mass else 1.0

    def _products(self, index: int, group: Group, betas: tuple[float, float]) -> list[float]:
        """The steps that Adam has taken, and the product of each beta over them."""
        known = _unwrapped(self._trainer.optimizer).state
        # ZeRO 3 empties the groups between steps.
        states = [known.get(parameter) for parameter in group["params"]] or list(known.values())
        state = next(filter(None, states), None)
        # DeepSpeed's FusedAdam counts in the state and leaves the group's count at 0. apex has only the group's.
        count = state.get("step", group.get("step")) if state else 0
        is_on_device = isinstance(count, Tensor) and count.device.type != "cpu"
        if index >= len(self._state.adam_products):  # until now, the betas were the user's
            steps = float(count or self._state.cursor.step) if state else 0.0
            return [steps, betas[0] ** steps, betas[1] ** steps]
        steps, *products = self._state.adam_products[index]
        if is_on_device or (state and not count):  # reading it would wait for the device, or it does not count
            return [steps, *products]
        # The counts differ where a callback has reset the optimizer, or the group has gone without a gradient.
        return [float(count), *(product ** (float(count) / steps) for product in products)]

    def _has_decoupled_weight_decay(self, group: Group) -> bool:
        optimizer = _unwrapped(self._trainer.optimizer)
        flags = (getattr(optimizer, name, False) for name in ("adam_w_mode", "adamw_mode"))
        is_adamw = any("AdamW" in cls.__name__ for cls in type(optimizer).__mro__) or any(flags)
        return bool(group.get("weight_decay")) and (is_adamw or group.get("decoupled_weight_decay", False))

    def finish_step(self) -> None:
        if not self._next_products or self._trainer.accelerator.optimizer_step_was_skipped:
            return
        self._state.adam_products, self._state.adam_noise = self._next_products, self._next_noise
        # A compiled update has a fixed decay, which the allowance for the lag has multiplied along with the rate.
        with torch.no_grad():
            for group, factor in self._excess_decay:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        parameter.mul_(factor)

    def release(self) -> None:
        overrides, self._overrides = self._overrides, []
        for group, key, own, value in overrides:
            if group[key] is value:  # otherwise DeepSpeed's scheduler has already set the next step's
                group[key] = own
