"""Set-ups that cannot work, refused before step 1 with what to use instead."""

from accelerate.utils import DistributedType
from transformers import Trainer

from ..utils.errors import unsupported
from ..utils.internals.transformers import require_known_loop

_DATA_PARALLEL = "Use DDP, FSDP2 or DeepSpeed ZeRO, started with `accelerate launch`"


def require_supported_setup(trainer: Trainer) -> None:
    require_known_loop(trainer)
    args, accelerator = trainer.args, trainer.accelerator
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
