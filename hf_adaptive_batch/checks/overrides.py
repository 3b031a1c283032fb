"""What a Trainer's own `training_step`, `_prepare_inputs` and `get_batch_samples` do, found by watching them."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from transformers import Trainer

from ..utils.errors import unsupported
from ..utils.internals.torch import gradient_version, has_tensor_factor, tree_leaves
from ..utils.internals.transformers import around_prepare_inputs
from ..utils.patching import patched
from ..utils.rows import comes_from, tensors_by_path

_CONTAINERS = (list, tuple, dict, deque)
_RESCALING = ("Div", "Mul", "Mean", "Sum", "ToCopy", "View", "Squeeze", "Clone")


def refusing_buffered_samples(trainer: Trainer, inputs: Any) -> Callable[[Any], Any]:
    """
    Call the result with what has become of `inputs`. A Trainer that trains on other samples than it was given, and
    keeps some for later, counts on its own number of passes to a step. A grown step would repeat some and skip others.
    """
    given = _snapshot(inputs)
    before = {name: (value, _length(value)) for name, value in vars(trainer).items()}

    def is_new(name: str, value: Any) -> bool:
        return name not in before or before[name][0] is not value or before[name][1] != _length(value)

    def check(result: Any) -> Any:
        keeps_samples = any(is_new(name, value) and _holds_tensors(value) for name, value in vars(trainer).items())
        if keeps_samples and not comes_from(result, given):
            raise unsupported(
                f"{type(trainer).__name__}, which generates or buffers its samples across passes",
                "Train it at a constant batch size, without the callback",
            )
        return result

    return check


def _snapshot(inputs: Any) -> dict[tuple[Any, ...], Tensor]:
    return {path: tensor.detach().cpu().clone() for path, tensor in tensors_by_path(inputs).items()}


def _length(value: Any) -> int:
    return len(value) if isinstance(value, _CONTAINERS) else 0


def _holds_tensors(value: Any) -> bool:
    leaves = tree_leaves(value)
    return any(tensor.dim() for leaf in leaves for tensor in tensors_by_path(leaf).values())


@contextmanager
def watching_the_batch(trainer: Trainer, inputs: Any, departures: list[str]) -> Iterator[None]:
    """
    Add to `departures` if `training_step` changes the batch on its way to `compute_loss`. A check runs
    `_prepare_inputs` once too, so what its first call changes cannot mislead it. This copies the batch.
    """
    compute_loss = trainer.compute_loss
    refuse_buffers = refusing_buffered_samples(trainer, inputs)
    expected = _snapshot(inputs)
    is_prepared = False

    def compare(inputs: Any) -> None:
        if not comes_from(inputs, expected):
            departures[:] = departures or ["`training_step` changes the batch"]

    def watched_preparation(prepare: Callable[[Any], Any], inputs: Any) -> Any:
        nonlocal expected, is_prepared
        if is_prepared:
            return prepare(inputs)
        compare(inputs)
        inputs = prepare(inputs)
        expected, is_prepared = _snapshot(inputs), True
        return inputs

    def watched_loss(model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        compare(refuse_buffers(inputs))
        return compute_loss(model, inputs, *args, **kwargs)

    with patched(trainer, compute_loss=watched_loss), around_prepare_inputs(trainer, watched_preparation):
        yield


@contextmanager
def watching_the_loss(
    trainer: Trainer, num_items: Tensor | None, sentinels: list[Tensor], departures: list[str]
) -> Iterator[None]:
    """
    Add to `departures` unless `training_step` backpropagates, once, what `compute_loss` returns for `num_items`, and
    then leaves the gradients of the `sentinels` alone.
    """
    compute_loss, backward = trainer.compute_loss, trainer.accelerator.backward
    losses, found, calls = [], [], 0
    gradients: list[tuple[int, int] | None] = []

    def watched_loss(*args: Any, **kwargs: Any) -> Any:
        if num_items is not None and not any(value is num_items for value in (*args, *kwargs.values())):
            found.append("`training_step` does not pass `num_items_in_batch` on")
        result = compute_loss(*args, **kwargs)
        losses.append(getattr(result[0] if isinstance(result, tuple) else result, "grad_fn", None))
        return result

    def watched_backward(loss: Tensor, **kwargs: Any) -> None:
        nonlocal calls
        calls += 1
        node = loss.grad_fn
        while node is not None and node not in losses and node.name().startswith(_RESCALING):
            if has_tensor_factor(node):
                found.append("`training_step` weighs each batch's loss")
            following = [following for following, _ in node.next_functions if following is not None]
            node = following[0] if len(following) == 1 else None
        if node is None or node not in losses:
            found.append("`training_step` has a loss of its own")
        backward(loss, **kwargs)
        gradients[:] = map(gradient_version, sentinels)

    with patched(trainer, compute_loss=watched_loss), patched(trainer.accelerator, backward=watched_backward):
        yield
    if calls != 1:
        found.append("`training_step` runs several backward passes" if calls else "`training_step` skips some batches")
    elif gradients != list(map(gradient_version, sentinels)):
        found.append("`training_step` changes the gradient after each pass")
    departures[:] = [*departures, *found][:1]


@dataclass
class Backward:
    was_called: bool = False
    has_strayed: bool = False  # a gradient has come another way, and so has missed its weight


@contextmanager
def weighed_backward(
    trainer: Trainer, weight: float, before: Callable[[Tensor], None] | None, sentinels: list[Tensor]
) -> Iterator[Backward]:
    """Multiply each loss by `weight`. The `sentinels` are parameters that show any other backward pass."""
    backward, seen, is_inside = trainer.accelerator.backward, Backward(), False

    def weighed(loss: Tensor, **kwargs: Any) -> None:
        nonlocal is_inside
        seen.was_called = is_inside = True
        if before:
            before(loss)
        backward(loss if weight == 1 else loss * weight, **kwargs)
        is_inside = False

    def on_accumulation(gradients: Any) -> None:
        seen.has_strayed |= not is_inside

    with ExitStack() as stack:
        stack.enter_context(patched(trainer.accelerator, backward=weighed))
        # A parameter keeps its node only while something else does.
        nodes = [get_gradient_edge(parameter).node for parameter in sentinels if parameter.requires_grad]
        for node in nodes:
            stack.enter_context(node.register_prehook(on_accumulation))
        yield seen
