"""Set-ups that cannot work, refused before step 1 with what to use instead."""

from importlib import import_module
from typing import Any

from accelerate.utils import DistributedType
from packaging.version import Version
from transformers import Trainer

from ..sizing.options import Options
from ..utils.errors import unsupported
from ..utils.internals.transformers import require_known_loop

_DATA_PARALLEL = "Use DDP, FSDP2 or DeepSpeed ZeRO, started with `accelerate launch`"
_OFFLOAD_FLOOR = "0.19"


def require_supported_setup(trainer: Trainer, options: Options) -> None:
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
    if trainer.is_deepspeed_enabled and not options.monitor_only:
        _require_working_deepspeed(
            accelerator.state.deepspeed_plugin.deepspeed_config, args.gradient_accumulation_steps
        )
    optimizer = str(getattr(args.optim, "value", args.optim))
    if optimizer.endswith(("lomo", "layerwise")):
        raise unsupported(
            f"`optim`={optimizer!r}, which updates the weights during the backward pass",
            "Choose an optimizer that allows gradient accumulation",
        )


def _require_working_deepspeed(config: dict[str, Any], accumulation_steps: int) -> None:
    if _is_older("accelerate", "1.8"):
        raise unsupported("DeepSpeed with an accelerate that steps it after every pass", "Install accelerate>=1.8")
    zero = config.get("zero_optimization", {})
    offloads = (zero.get("offload_optimizer") or {}).get("device") not in (None, "none") or zero.get("cpu_offload")
    if offloads and zero.get("stage") in (1, 2) and accumulation_steps == 1 and _is_older("deepspeed", _OFFLOAD_FLOOR):
        raise unsupported(
            "an offloaded optimizer under this DeepSpeed's ZeRO 1 and 2, which keep only a step's last pass",
            f"Install deepspeed>={_OFFLOAD_FLOOR}, or set `gradient_accumulation_steps` to 2 or more",
        )


def _is_older(package: str, floor: str) -> bool:
    return Version(import_module(package).__version__).release < Version(floor).release
