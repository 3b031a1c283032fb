"""Under autocast a norm layer gets a half-precision input beside float32 weights, and `vmap` cannot mix the two."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

_NORMS = (F.batch_norm, F.instance_norm, F.layer_norm)


class NormsInFloat32(TorchFunctionMode):
    """Does by casts what the kernels do outside `vmap`: compute in float32, and return the input's precision."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if not _mixes_precisions(func, args, kwargs):
            return func(*args, **kwargs)
        return func(args[0].float(), *args[1:], **kwargs).to(args[0].dtype)


def _mixes_precisions(func: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    if func not in _NORMS or args[0].dtype not in (torch.float16, torch.bfloat16):
        return False
    if func is F.layer_norm and args[0].device.type != "cpu":  # elsewhere, autocast has it in float32 already
        return False
    return any(isinstance(value, Tensor) and value.dtype == torch.float32 for value in (*args, *kwargs.values()))
