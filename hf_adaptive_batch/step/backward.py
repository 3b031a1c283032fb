"""The backward passes inside `training_step`, which is where a micro-batch gets its weight."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from transformers import Trainer

from ..trainer.support import unsupported
from ..utils.patching import patched


@contextmanager
def weighed_backward(
    trainer: Trainer, factor: float, before: Callable[[Tensor], None], sentinels: list[Tensor]
) -> Iterator[None]:
    """Multiply each loss by `factor`, and refuse a backward pass that goes another way and so would miss it."""
    backward = trainer.accelerator.backward
    was_called = is_inside = has_strayed = False

    def weighed(loss: Tensor, **kwargs: Any) -> None:
        nonlocal was_called, is_inside
        was_called = is_inside = True
        before(loss)
        backward(loss if factor == 1 else loss * factor, **kwargs)
        is_inside = False

    def on_accumulation(gradients: Any) -> None:
        nonlocal has_strayed
        has_strayed |= not is_inside

    with ExitStack() as stack:
        stack.enter_context(patched(trainer.accelerator, backward=weighed))
        # A parameter keeps its node only while something else does.
        nodes = [get_gradient_edge(parameter).node for parameter in sentinels if parameter.requires_grad]
        for node in nodes:
            stack.enter_context(node.register_prehook(on_accumulation))
        yield
    if has_strayed or not was_called:
        raise unsupported(
            "a `training_step` that runs a backward pass by itself", "Call `self.accelerator.backward(loss)` for each"
        )


def sentinel_parameters(trainer: Trainer) -> list[Tensor]:
    """The parameters at the model's two ends, of which almost any backward pass reaches one."""
    trainable = [parameter for parameter in trainer.model.parameters() if parameter.requires_grad]
    return [*trainable[:1], *trainable[-1:]]
