"""What a training pass does that no comparison of gradients shows."""

from typing import Any

import torch

from ..data.collation import MicroBatch
from ..utils.errors import failure_of
from ..utils.internals.torch import TorchDispatchMode
from ..utils.rows import tensors_by_path
from .objective import TrainerObjective


class ForwardWatch(TorchDispatchMode):
    """What a pass in training mode does besides computing. Dropout draws its masks by other operations than these."""

    _NOISE = ("uniform", "normal", "rand", "randn", "rand_like", "randn_like")
    draws_noise_by_position = has_collectives = False
    padded_shapes: tuple[torch.Size, ...] = ()

    @classmethod
    def of(cls, objective: TrainerObjective, micro_batch: MicroBatch) -> "ForwardWatch":
        watch = cls()
        watch.padded_shapes = tuple(t.shape for t in tensors_by_path(micro_batch.inputs).values() if t.dim() == 2)
        with objective.isolated(), torch.no_grad(), watch:
            failure_of(lambda: objective.loss(micro_batch.inputs, micro_batch.num_items))
        return watch

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.has_collectives |= "c10d" in func.namespace
        if func.__name__.partition(".")[0].rstrip("_") in self._NOISE:
            self.draws_noise_by_position |= result.dim() > 2 and result.shape[:2] in self.padded_shapes
        return result
