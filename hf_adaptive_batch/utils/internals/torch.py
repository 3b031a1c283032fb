"""What is used of torch without being public."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm as BatchNorm
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import TreeSpec, tree_flatten, tree_leaves, tree_map_only, tree_unflatten
from torch.utils.data._utils import fetch
from torch.utils.data._utils.pin_memory import pin_memory

# Attributes of every module.
MODULE_PARAMETERS = "_parameters"
MODULE_TABLES = ("_modules", "_buffers", MODULE_PARAMETERS)
# FSDP2 adds such hooks in its first forward pass, and only then.
MODULE_STATE_DICT_HOOKS = (
    "_state_dict_hooks",
    "_state_dict_pre_hooks",
    "_load_state_dict_pre_hooks",
    "_load_state_dict_post_hooks",
)


@contextmanager
def unobserved() -> Iterator[None]:
    """For bookkeeping on plain tensors, which neither a function mode nor a transform such as `vmap` should see."""
    with torch._C.DisableTorchFunction(), torch._C._DisableFuncTorch():
        yield


def storage_key(tensor: Tensor) -> int | None:
    """Equal for tensors that share their memory. None for one that has no plain memory, such as a sparse one."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    is_wrapper = type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
    if is_wrapper or tensor.layout != torch.strided or tensor.is_nested or not torch._C._has_storage(tensor):
        return None
    return tensor.untyped_storage()._cdata


def argument_names(operation: Any) -> list[str]:
    """Of an operation that a dispatch mode is given. Empty for a higher-order one."""
    schema = getattr(operation, "_schema", None)
    return [argument.name for argument in schema.arguments] if schema else []


def is_active(mode: TorchFunctionMode) -> bool:
    return mode in _get_current_function_mode_stack()


def may_recompute_saved_tensors() -> bool:
    """Non-reentrant checkpointing works through hooks on the saved tensors. Older releases do not show them."""
    top = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    return top is None or top(False) is not None


def own_buffers(module: nn.Module) -> dict[str, Any]:
    """The dictionary itself, in which a buffer can be swapped without running registration hooks."""
    return module._buffers


def is_compiled(model: nn.Module) -> bool:
    return has_compiled_module(model) or any(_is_compiled_function(module.forward) for module in model.modules())


def has_compiled_module(model: nn.Module) -> bool:
    return any(hasattr(module, "_orig_mod") or module._compiled_call_impl is not None for module in model.modules())


def _is_compiled_function(function: object) -> bool:
    return hasattr(function, "_torchdynamo_orig_callable") and not getattr(function, "_torchdynamo_disable", False)


def run_opening_collectives(ddp: Any) -> None:
    """DDP begins a step's first forward pass with these. Run ahead, they leave a pass under `no_sync` with none."""
    if hasattr(ddp, "reducer"):
        ddp._has_rebuilt_buckets |= ddp.reducer._rebuild_buckets()
        if ddp.will_sync_module_buffers():
            ddp._sync_buffers()
        ddp.require_forward_param_sync = False


def may_use_cuda_graphs() -> bool:
    return "torch._inductor.cudagraph_trees" in sys.modules


def gradient_version(parameter: Tensor) -> tuple[int, int] | None:
    """It differs once the gradient has been replaced or written to."""
    return None if parameter.grad is None else (id(parameter.grad), parameter.grad._version)


def has_gradient_hook(parameter: Tensor) -> bool:
    return bool(parameter._backward_hooks)


def has_tensor_factor(node: Any) -> bool:
    """For a node of the autograd graph. A Python number is saved as a scalar of 64 bits on the host."""
    factors = (getattr(node, name, None) for name in ("_saved_self", "_saved_other"))
    return node.name() in ("MulBackward0", "DivBackward0") and any(
        isinstance(factor, Tensor) and not factor.requires_grad and not (factor.is_cpu and factor.element_size() == 8)
        for factor in factors
    )


def reads_a_loader(operation: Any, args: Any) -> bool:
    """For a dispatch mode. A loader tells the profiler of each batch that it gives."""
    return operation.namespace == "profiler" and isinstance(args[0], str) and "(DataLoader)" in args[0]


def fetch_samples(dataset: Any, keys: list[Any]) -> Any:
    """Through the fetcher that a loader would use, which a framework may have replaced to read its own kind of key."""
    return fetch._MapDatasetFetcher(dataset, True, lambda samples: samples, False).fetch(keys)


def show_worker(dataset: Any) -> None:
    """In a loader's worker: make `get_worker_info()` give this data set. The worker still reads from its own."""
    object.__setattr__(torch.utils.data.get_worker_info(), "dataset", dataset)


def stop_workers(iterator: Any) -> None:
    """A traceback can keep a loader's iterator, and so its workers, alive for long."""
    if shutdown := getattr(iterator, "_shutdown_workers", None):
        shutdown()
