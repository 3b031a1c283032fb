"""How many samples one forward pass may take, when the user has not said."""

from typing import Any

import torch
from torch import Tensor

from ..estimators.base import Objective
from ..utils.memory import free_bytes
from .weighting import Piece

# Saved activations are only part of a pass's peak, and later samples may be longer than the measured ones.
_PEAK_OVER_SAVED = 6
# A gradient and two optimizer moments, which may not exist yet.
_COPIES_OF_PARAMETERS = 3
# Beyond this much in saved activations, a pass on a CPU outgrows the caches and gets slower per sample.
_CPU_THROUGHPUT_BYTES = 2**25


def measure_micro_batch_limit(objective: Objective, piece: Piece, device: torch.device, local_processes: int) -> int:
    parameters = list(objective.model.parameters())
    room = free_bytes(device) // (local_processes if device.type == "cpu" else 1)
    room -= _COPIES_OF_PARAMETERS * sum(p.nbytes for p in parameters if p.requires_grad)
    room //= _PEAK_OVER_SAVED
    if device.type == "cpu":
        # Every pass also reads the weights and adds up their gradients, which a larger pass spreads more thinly.
        room = min(room, max(_CPU_THROUGHPUT_BYTES, 8 * sum(p.nbytes for p in parameters)))
    return room * max(piece.samples, 1) // _saved_bytes(objective, piece)


def _saved_bytes(objective: Objective, piece: Piece) -> int:
    """What a forward pass keeps for the backward pass, apart from the weights."""
    weights = {p.untyped_storage().data_ptr() for p in objective.model.parameters()}
    storages: dict[int, torch.UntypedStorage] = {}

    def note(tensor: Tensor) -> Any:
        if tensor.layout == torch.strided:
            storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    with objective.isolated(), torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        objective.loss(piece.inputs, piece.num_items)
    return max(sum(storage.nbytes() for pointer, storage in storages.items() if pointer not in weights), 1)
