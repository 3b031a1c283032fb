"""Bringing each step's loss to the host, the same on all processes, without making the device wait."""

import math
from typing import Any

import torch
from torch import Tensor
from transformers import Trainer

from ..sizing.loss_watch import NOT_FINITE, Reading
from ..sizing.state import RunState
from ..utils.collectives import Processes
from .spike_guard import SpikeGuard


class StepLosses:
    """
    The loss is copied in the background as soon as the step's last pass is queued. By default the Trainer then waits
    for that pass, to see whether its loss is finite, so the copy is there when the step ends. Without
    `logging_nan_inf_filter` the Trainer does not wait, and the copy is read one step later.
    """

    def __init__(self, trainer: Trainer, state: RunState, processes: Processes, guard: SpikeGuard | None) -> None:
        device = processes.device
        self._trainer = trainer
        self._state = state
        self._processes = processes
        self._guard = guard
        self._slots: list[Tensor] = []
        # A `Reading`. Some optimizers keep even the scheduler's rate on the device.
        self._on_host = torch.zeros(3, dtype=torch.float32, device="cpu", pin_memory=device.type not in ("cpu", "mps"))
        self._values = self._on_host.numpy()
        self._loss_on_host = self._on_host[0]
        self._reading: list[Any] = []  # of the latest step, whose tensors are being copied
        self._copied = torch.get_device_module(device).Event()
        self._is_on_its_way = False

    def add(self, loss: Tensor, ends_step: bool) -> None:
        """Take what one call of `training_step` gives the loop."""
        # Each operation on a tensor shows in a small model's step, so one process leaves out what it can.
        is_ready = self._processes.count == 1 and loss.dtype == torch.float32 and not (loss.dim() or loss.requires_grad)
        self._slots.append(loss if is_ready and ends_step else loss.detach().sum(dtype=torch.float32))
        if not ends_step:
            return
        self.receive()
        rate = sum(group["lr"] for group in self._trainer.optimizer.param_groups if group["lr"] is not None)
        self._reading = [sum(self._slots[1:], self._slots[0]), rate, self._guard.latest_ratio if self._guard else 0.0]
        self._slots.clear()
        total, *others = [figure for figure in self._reading if isinstance(figure, Tensor)]
        figures = torch.stack([total, *(figure.reshape(()).to(total) for figure in others)]) if others else total
        target = self._on_host[: len(figures)] if others else self._loss_on_host
        target.copy_(self._processes.sum_(figures), non_blocking=True)
        self._copied.record()
        self._is_on_its_way = True

    def receive(self) -> None:
        """Move the latest copy into the run's state, so that a checkpoint holds it."""
        if not self._is_on_its_way:
            return
        if not self._copied.query():
            self._copied.synchronize()
        copies = (value / self._processes.count for value in self._values.tolist())
        loss, *rest = (next(copies) if isinstance(figure, Tensor) else float(figure) for figure in self._reading)
        # A fused optimizer skips an overflowing fp16 step on the device, where accelerate does not see it.
        if math.isfinite(loss) or self._trainer.accelerator.scaler is None:
            self._state.unjudged_losses.append([loss if math.isfinite(loss) else NOT_FINITE, *rest])
        self._is_on_its_way = False

    def take(self) -> list[Reading]:
        """At a step's end: the readings that have arrived."""
        if self._trainer.accelerator.optimizer_step_was_skipped:  # fp16 has overflowed, and the weights are unchanged
            self._is_on_its_way = False
        if self._trainer.args.logging_nan_inf_filter:
            self.receive()
        losses, self._state.unjudged_losses = self._state.unjudged_losses, []
        return [Reading(*values) for values in losses]
