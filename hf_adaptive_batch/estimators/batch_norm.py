"""BatchNorm couples the samples of a batch, and dropout makes two passes differ. These contexts turn that off."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn

from ..utils.internals.torch import BatchNorm
from ..utils.patching import patched


def has_batch_norm(model: nn.Module) -> bool:
    """Whether a layer normalises by the statistics of the batch."""
    return any(
        isinstance(layer, BatchNorm) and (layer.training or layer.running_mean is None) for layer in model.modules()
    )


@contextmanager
def without_dropout(model: nn.Module) -> Iterator[None]:
    """Set its rates to zero, which leaves every module in the mode that it is in."""
    with ExitStack() as stack:
        for module in model.modules():
            prefix = "drop" if "Dropout" in type(module).__name__ else ""
            rates = [name for name, value in vars(module).items() if "drop" in prefix + name and type(value) is float]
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


@contextmanager
def fixed_batch_norm(model: nn.Module) -> Iterator[None]:
    """In evaluation mode, give fixed statistics to the layers that keep no running ones."""

    def fix_statistics(layer: BatchNorm, args: tuple[Any, ...]) -> None:
        layer.running_mean, layer.running_var = _unit_statistics(layer, args[0])

    with ExitStack() as stack:
        for layer in model.modules():
            if isinstance(layer, BatchNorm) and layer.running_mean is None:
                stack.enter_context(patched(layer, running_mean=None, running_var=None))
                stack.enter_context(layer.register_forward_pre_hook(fix_statistics))
        yield


def _unit_statistics(layer: BatchNorm, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    dtype = x.dtype if layer.weight is None else layer.weight.dtype
    mean = torch.zeros(x.shape[1], dtype=dtype, device=x.device)
    return mean, mean + 1
