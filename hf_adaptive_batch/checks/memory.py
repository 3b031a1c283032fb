"""How much a pass may hold, from the measured peak of one of the user's own batches."""

from collections import Counter
from fractions import Fraction
from functools import partial

import torch

from ..data.collation import MicroBatch
from ..estimators.base import Objective
from ..estimators.gradients import gradient_bytes, reduced_gradient
from ..utils.errors import failure_of
from ..utils.memory import PeakMemory, free_bytes, has_room

# Later samples may be longer than the measured ones, and an allocator cannot use all that is free.
_HEADROOM = 2
# Beyond this peak, a pass on a CPU outgrows the caches and one on an accelerator has long filled it. Larger models
# need larger passes, since each also reads the weights and adds up their gradients.
_FASTEST_CPU_PEAK, _CPU_PEAK_OVER_WEIGHTS = 48 * 2**20, 12
_FASTEST_ACCELERATOR_PEAK = 4 * 2**30


def growth_that_fits(objective: Objective, micro_batch: MicroBatch, optimizer_has_state: bool) -> Fraction:
    """How many times as large a pass may be, or 0 if the device does not tell its free memory. Ask between steps."""
    peaks = _peak_of_pass(objective, micro_batch) or Counter()
    # The gradient stays from pass to pass, and two moments may be still to come.
    reserved, copies = gradient_bytes(objective.model), 1 if optimizer_has_state else 3
    weights = sum(parameter.numel() * parameter.element_size() for parameter in objective.model.parameters())
    factors = []
    for device in filter(peaks.get, objective.devices):
        room = ((free_bytes(device) or 0) - copies * reserved[device]) // _HEADROOM
        fastest = max(_FASTEST_ACCELERATOR_PEAK, weights)
        if device.type == "cpu":
            fastest = max(_FASTEST_CPU_PEAK, _CPU_PEAK_OVER_WEIGHTS * weights)
        factors.append(Fraction(max(min(room, fastest), 0), peaks[device]))
    return min(factors, default=Fraction(0))


def can_accumulate(objective: Objective, micro_batch: MicroBatch) -> bool | None:
    """Whether a pass fits beside the gradient of the one before, which a run without accumulation never holds."""
    peak = _peak_of_pass(objective, micro_batch)
    return None if peak is None else has_room(peak + gradient_bytes(objective.model))


def _peak_of_pass(objective: Objective, micro_batch: MicroBatch) -> Counter[torch.device] | None:
    """Without the parameters' gradients. None if the pass fails, as for a loss that only `training_step` knows."""

    def run_pass() -> None:
        loss = partial(objective.loss, micro_batch.inputs, micro_batch.num_items)
        reduced_gradient(objective.model, loss, lambda name, gradient: None, objective.devices)

    with objective.isolated(), torch.enable_grad(), PeakMemory() as memory:
        failure = failure_of(run_pass)
    return None if failure else Counter({device: memory.peak[device] for device in objective.devices})
