"""
A model without its randomness, but otherwise as it trains.

`model.eval()` would also turn off activation checkpointing and fused losses, so a check could need several times the
step's memory, and it would hide terms of the loss that exist only in training.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from torch import nn
from transformers import PreTrainedModel

from ..estimators.batch_norm import fixed_batch_norm, without_dropout
from ..utils.internals.torch import BatchNorm

# Each level leaves fewer modules in training mode: all but dropout and its kin; the outermost and the checkpointed
# layers; the checkpointed layers alone.
LEVELS = (0, 1, 2)


@contextmanager
def steady_mode(model: nn.Module, level: int) -> Iterator[None]:
    outermost = _outermost(model) if level < 2 else set()
    with without_dropout(model), ExitStack() as stack:
        for module in model.modules():
            if module.training and module not in outermost and not _keeps_training(module, level):
                module.training = False
                stack.callback(vars(module).update, training=True)
        stack.enter_context(fixed_batch_norm(model))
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
