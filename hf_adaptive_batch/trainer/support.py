"""Set-ups that cannot work, refused before step 1 with what to use instead."""

from accelerate.utils import DistributedType
from transformers import Trainer

# These generate samples as they train, and their samplers repeat prompts in groups that must stay whole.
_ONLINE_TRAINERS = {"GRPOTrainer", "RLOOTrainer", "PPOTrainer", "OnlineDPOTrainer"}
_DATA_PARALLEL = "Use DDP, FSDP2 or DeepSpeed ZeRO, started with `accelerate launch`"


def unsupported(what: str, remedy: str) -> ValueError:
    return ValueError(f"AdaptiveBatchCallback does not support {what}. {remedy}.")


def require_supported_setup(trainer: Trainer) -> None:
    args, accelerator = trainer.args, trainer.accelerator
    if online := _ONLINE_TRAINERS.intersection(cls.__name__ for cls in type(trainer).__mro__):
        raise unsupported(
            f"{min(online)}, which builds its own batches", "Train it at a constant batch size, without the callback"
        )
    if args.n_gpu > 1:
        raise unsupported("nn.DataParallel (several GPUs in one process)", f"{_DATA_PARALLEL}, or expose one GPU")
    if accelerator.distributed_type == DistributedType.XLA or args.device.type == "xla":
        raise unsupported("XLA devices, which recompile for every shape", f"{_DATA_PARALLEL} on GPUs")
    if accelerator.distributed_type == DistributedType.MEGATRON_LM:
        raise unsupported("Megatron-LM", _DATA_PARALLEL)
    parallelism = getattr(accelerator, "parallelism_config", None)
    for kind, short in (("tensor", "tp"), ("context", "cp"), ("sequence", "sp")):
        sizes = [getattr(owner, f"{short}_size", None) for owner in (parallelism, trainer.model)]
        sizes.append(getattr(trainer, f"get_{short}_size", lambda: 1)())
        if any(isinstance(size, int) and size > 1 for size in sizes):
            raise unsupported(f"{kind} parallelism", _DATA_PARALLEL)
    if trainer.is_fsdp_enabled and getattr(accelerator.state.fsdp_plugin, "fsdp_version", 1) != 2:
        raise unsupported("FSDP1", "Set `fsdp_version: 2`")
    optimizer = str(getattr(args.optim, "value", args.optim))
    if optimizer.endswith(("lomo", "layerwise")):
        raise unsupported(
            f"`optim`={optimizer!r}, which updates the weights during the backward pass",
            "Choose an optimizer that allows gradient accumulation",
        )
