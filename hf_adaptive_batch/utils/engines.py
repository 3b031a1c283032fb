"""How gradients are accumulated and combined: plainly, by DDP, nn.DataParallel, FSDP2 or DeepSpeed."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor
from transformers import Trainer

from .collectives import Processes
from .errors import CannotMeasure
from .tensors import squared_norm, total, widest_float


class Engine:
    """One process, or DDP. Every engine averages the processes' gradients."""

    name: str | None = None  # of an engine under which a pass cannot be followed sample by sample
    is_sharded = False
    needs_wrapper = False  # the model cannot run a pass outside of it
    # Such an engine leaves no moment at which the accumulated gradient could be rescaled.
    steps_in_backward = False

    def __init__(self, trainer: Trainer, processes: Processes) -> None:
        self.trainer = trainer
        self.processes = processes
        self._has_static_graph = getattr(trainer.model_wrapped, "static_graph", False)
        self._has_synchronised = False
        # Whether several processes can agree to give up a step's passes, up to the one that synchronises.
        self.can_redo_together = processes.count > 1 and not self.is_sharded and not self._has_static_graph
        self.can_redo = self.can_redo_together or (processes.count == 1 and not self.is_sharded)
        self.model_for_checks = trainer.model_wrapped if self.needs_wrapper else trainer.model

    def devices(self) -> list[torch.device]:
        """All that hold parameters or run a part of a pass, with the Trainer's own first."""
        wrapper = self.trainer.model_wrapped
        ids = wrapper.device_ids if isinstance(wrapper, nn.DataParallel) else []
        own = torch.empty(0, device=self.processes.device).device  # with its index
        found = [own, *(torch.device(own.type, index) for index in ids), *(p.device for p in wrapper.parameters())]
        return [device for device in dict.fromkeys(found) if device.type != "meta"]

    def set_training_mode(self) -> None:
        """Before a check, as `training_step` would. The model may have been evaluated since the last step."""
        if not self.trainer.model.training:
            self.trainer.model_wrapped.train()

    def loss_scale(self) -> float:
        scaler = self.trainer.accelerator.scaler
        return 1.0 if scaler is None else scaler.get_scale()

    def backward_divisor(self) -> int:
        return self.trainer.accelerator.gradient_accumulation_steps

    def micro_step(self, is_last: bool) -> AbstractContextManager[None]:
        accelerator = self.trainer.accelerator
        accelerator.sync_gradients = is_last  # DeepSpeed takes its optimizer step where this is set
        # A sharded engine reduces every micro-batch: deferring that would keep whole gradients on each process.
        defers = not is_last and not self.is_sharded and self.processes.count > 1
        if self._has_static_graph and not self._has_synchronised:  # DDP learns such a graph while it synchronises
            defers, self._has_synchronised = False, True
        return accelerator.no_sync(self.trainer.model_wrapped) if defers else nullcontext()

    @contextmanager
    def taking_one_step(self) -> Iterator[None]:
        """Around a step's passes. The loop steps the optimizer itself afterwards, so there is nothing to check."""
        yield

    def gradients(self) -> list[Tensor]:
        return [p.grad for p in self.trainer.model.parameters() if p.grad is not None]

    @torch.no_grad()
    def rescale(self, factor: float) -> None:
        for gradient in self.gradients():
            gradient.mul_(factor)

    def local_norm_sq(self, loss_scale: float) -> Tensor:
        """This process's part of the accumulated gradient's ‖g‖², loss scale included."""
        return total(map(squared_norm, self.gradients()), self.processes.device) / self.processes.count


class DataParallelEngine(Engine):
    """Several GPUs in one process. A device batch fits only when it is spread over all of them."""

    name = "nn.DataParallel"
    needs_wrapper = True


class FullyShardedEngine(Engine):
    name = "FSDP2"
    is_sharded = True

    def local_norm_sq(self, loss_scale: float) -> Tensor:
        parts = []
        for gradient in self.gradients():
            copies, local = self.processes.count, gradient
            if isinstance(gradient, DTensor):
                local = gradient.to_local()
                for axis, placement in enumerate(gradient.placements):
                    copies //= 1 if placement.is_replicate() else gradient.device_mesh.size(axis)
            if local.numel():
                parts.append(squared_norm(local) / copies)
        return total(parts, self.processes.device)


class DeepSpeedEngine(Engine):
    """accelerate tells the engine which backward pass ends a step, so its own accumulation count is never used."""

    name = "DeepSpeed"
    is_sharded = True
    steps_in_backward = True
    needs_wrapper = True

    def loss_scale(self) -> float:
        engine = self.trainer.model_wrapped
        scaler = getattr(engine, "torch_autocast_z0_gradscaler", None)
        if scaler is not None:
            return scaler.get_scale()
        holder = getattr(engine.optimizer, "loss_scale_config", engine.optimizer)
        return float(getattr(holder, "cur_scale", 1.0))

    def backward_divisor(self) -> int:
        return 1

    @contextmanager
    def taking_one_step(self) -> Iterator[None]:
        before = self.trainer.model_wrapped.global_steps
        yield
        if (updates := self.trainer.model_wrapped.global_steps - before) != 1:
            raise RuntimeError(
                f"DeepSpeed took {updates} optimizer steps in place of one: these releases of DeepSpeed and accelerate "
                "do not end a step where they are told to. Install the tested ones (docs/distributed.md), and resume."
            )

    def local_norm_sq(self, loss_scale: float) -> Tensor:
        norm = self.trainer.model_wrapped.get_global_grad_norm()  # before clipping, and without the loss scale
        if norm is None:
            raise CannotMeasure("DeepSpeed reports no gradient norm; use ZeRO stage 1, 2 or 3 with `compute_grad_norm`")
        norm = torch.as_tensor(norm, dtype=widest_float(self.processes.device), device=self.processes.device)
        return (norm * loss_scale).square() / self.processes.count


def engine_of(trainer: Trainer) -> Engine:
    processes = Processes(trainer.args.process_index, trainer.args.world_size, trainer.args.device)
    if trainer.is_deepspeed_enabled:
        return DeepSpeedEngine(trainer, processes)
    if any(isinstance(module, FSDPModule) for module in trainer.model.modules()):
        return FullyShardedEngine(trainer, processes)
    if isinstance(trainer.model_wrapped, nn.DataParallel):
        return DataParallelEngine(trainer, processes)
    return Engine(trainer, processes)
