"""
A model without its randomness or its batch statistics, but otherwise as it trains.

`model.eval()` would also turn off activation checkpointing and fused losses, so a check could need several times the
step's memory, and it would hide terms of the loss that exist only in training.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn
from transformers import PreTrainedModel

from ..cutting.batch_norm import batch_norm_layers
from ..utils.internals.torch import BatchNorm
from ..utils.patching import patched

# Each level leaves fewer modules in training mode: all but dropout and its kin; the outermost and the checkpointed
# layers; the checkpointed layers alone.
LEVELS = (0, 1, 2)


@contextmanager
def without_dropout(model: nn.Module) -> Iterator[None]:
    """Set its rates to zero, which leaves every module in the mode that it is in."""
    with ExitStack() as stack:
        for module in model.modules():
            prefix = "drop" if "Dropout" in type(module).__name__ else ""
            rates = [name for name, value in vars(module).items() if "drop" in prefix + name and type(value) is float]
            if rates:
                stack.enter_context(patched(module, **dict.fromkeys(rates, 0.0)))
        yield


@contextmanager
def per_sample_batch_norm(model: nn.Module) -> Iterator[None]:
    """
    For passes of one sample: normalise it by its own statistics, as the paper does, or by the running ones where it
    has a single value per channel. No buffer is updated.
    """
    with ExitStack() as stack:
        for layer in model.modules():
            if isinstance(layer, BatchNorm) and layer.training:
                _normalise_by_sample(layer, stack)
        yield


def _normalise_by_sample(layer: BatchNorm, stack: ExitStack) -> None:
    running = (layer.running_mean, layer.running_var)

    def choose_statistics(layer: BatchNorm, args: tuple[Any, ...]) -> None:
        x = args[0]
        if x.numel() > x.shape[1]:
            layer.running_mean = layer.running_var = None  # a layer with none uses its input's
        else:
            layer.running_mean, layer.running_var = _unit_statistics(layer, x) if running[0] is None else running

    stack.enter_context(patched(layer, training=False, running_mean=running[0], running_var=running[1]))
    stack.enter_context(layer.register_forward_pre_hook(choose_statistics))


def _fix_statistics(layer: BatchNorm, args: tuple[Any, ...]) -> None:
    layer.running_mean, layer.running_var = _unit_statistics(layer, args[0])


def _unit_statistics(layer: BatchNorm, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    dtype = x.dtype if layer.weight is None else layer.weight.dtype
    mean = torch.zeros(x.shape[1], dtype=dtype, device=x.device)
    return mean, mean + 1


@contextmanager
def frozen_batch_norm(model: nn.Module) -> Iterator[None]:
    with ExitStack() as stack:
        for layer in batch_norm_layers(model):
            stack.enter_context(patched(layer, training=False))
            if layer.running_mean is None:  # it would go on using the batch's
                stack.enter_context(patched(layer, running_mean=None, running_var=None))
                stack.enter_context(layer.register_forward_pre_hook(_fix_statistics))
        yield


@contextmanager
def steady_mode(model: nn.Module, level: int) -> Iterator[None]:
    outermost = _outermost(model) if level < 2 else set()
    with without_dropout(model), frozen_batch_norm(model), ExitStack() as stack:
        for module in model.modules():
            if module.training and module not in outermost and not _keeps_training(module, level):
                module.training = False
                stack.callback(vars(module).update, training=True)
        yield


def _outermost(model: nn.Module) -> set[nn.Module]:
    """The model, with the wrappers down to the one that computes the loss."""
    path = next((name for name, module in model.named_modules() if isinstance(module, PreTrainedModel)), "").split(".")
    return {model.get_submodule(".".join(path[:depth])) for depth in range(len(path) + 1)}


def _keeps_training(module: nn.Module, level: int) -> bool:
    if isinstance(module, nn.RNNBase):  # cuDNN backpropagates only in training mode
        return True
    if level == 0:
        has_parts = any(True for _ in module.children()) or any(True for _ in module.parameters())
        return has_parts and not isinstance(module, (BatchNorm, nn.Embedding))  # NEFTune adds noise to embeddings
    return _checkpoints(module) and sum(map(_checkpoints, module.modules())) == 1


def _checkpoints(module: nn.Module) -> bool:
    return any(vars(module).get(name) is True for name in ("gradient_checkpointing", "grad_checkpointing"))
