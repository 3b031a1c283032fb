"""Several batches in one pass, while BatchNorm normalises each of them by itself."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..utils.internals.torch import BatchNorm, own_buffers
from ..utils.patching import patched

_STATISTICS = ("running_mean", "running_var")


def batch_norm_layers(model: nn.Module) -> list[BatchNorm]:
    """The layers that normalise by the statistics of the batch."""
    layers = (layer for layer in model.modules() if isinstance(layer, BatchNorm))
    return [layer for layer in layers if layer.training or layer.running_mean is None]


def has_batch_norm(model: nn.Module) -> bool:
    return bool(batch_norm_layers(model))


@contextmanager
def normalising_apart(model: nn.Module, batch_sizes: Sequence[int]) -> Iterator[None]:
    """Put the backward pass inside too, since checkpointing runs layers again. Fused layers, like timm's, work too."""
    with ExitStack() as stack:
        forwards = []
        for layer in batch_norm_layers(model) if len(batch_sizes) > 1 else []:
            forwards.append(_ForwardByBatch(layer, batch_sizes))
            stack.enter_context(patched(layer, forward=forwards[-1]))
        yield
        for forward in forwards:
            forward.update_running_statistics()


class _ForwardByBatch:
    """
    A layer that is called twice in a pass would see the batches in turns, and its running averages would weigh them
    otherwise than accumulation does. So each batch has averages of its own, which are put together afterwards.
    """

    def __init__(self, layer: BatchNorm, batch_sizes: Sequence[int]) -> None:
        self._layer = layer
        self._forward = layer.forward
        self._batch_sizes = batch_sizes
        self._calls = 0
        self._averages: dict[str, Tensor] = {}  # each is (batches, channels), and starts at zero
        if layer.training and layer.track_running_stats and layer.momentum is not None:
            running = {name: getattr(layer, name) for name in _STATISTICS if getattr(layer, name) is not None}
            self._averages = {name: own.new_zeros(len(batch_sizes), len(own)) for name, own in running.items()}

    def __call__(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        rows_per_sample, rest = divmod(len(x), sum(self._batch_sizes))  # a video's frames may be rows of their own
        if rest:
            raise ValueError("the rows of a BatchNorm layer's input do not follow the samples")
        self._calls += 1
        buffers = own_buffers(self._layer)
        running = {name: buffers[name] for name in self._averages}
        outputs = []
        try:
            for index, part in enumerate(x.split([size * rows_per_sample for size in self._batch_sizes])):
                buffers.update({name: averages[index] for name, averages in self._averages.items()})
                outputs.append(self._forward(part, *args, **kwargs))
        finally:
            buffers.update(running)
        return torch.cat(outputs)

    @torch.no_grad()
    def update_running_statistics(self) -> None:
        batches = len(self._batch_sizes)
        for name, averages in self._averages.items():
            kept = (1 - (self._layer.momentum or 0.0)) ** self._calls  # of the average, through one batch's calls
            later_batches = torch.arange(batches - 1, -1, -1, dtype=averages.dtype, device=averages.device)
            getattr(self._layer, name).mul_(kept**batches).add_((kept ** later_batches[:, None] * averages).sum(0))
