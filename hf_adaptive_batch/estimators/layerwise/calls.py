"""A call of a torch function, with its arguments laid out flat, and how it copies them across the samples."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ...utils.internals.torch import TreeSpec, tree_flatten, tree_unflatten

_ARITHMETIC = ("add", "sub", "mul", "div", "truediv", "pow")
_IN_PLACE = {*(f"{name}_" for name in _ARITHMETIC), *(f"__i{name}__" for name in _ARITHMETIC), "addcmul_", "copy_"}
_ELEMENTWISE = {
    *_ARITHMETIC,
    *(f"__{side}{name}__" for name in _ARITHMETIC for side in ("", "r")),
    *_IN_PLACE,
    *("multiply", "subtract", "divide", "true_divide", "rsub", "addcmul", "addcdiv", "lerp", "maximum", "minimum"),
    *("where", "masked_fill"),
}
_TILING = {"expand", "expand_as", "broadcast_to", "repeat", "tile"}
# From torch's reference of the operations that autocast acts on.
_AUTOCAST_TO_HALF = {
    *("linear", "addmm", "matmul", "__matmul__", "mm", "bmm", "baddbmm"),
    *(f"conv{kind}{axes}d" for kind in ("", "_transpose") for axes in (1, 2, 3)),
}
_CUDA_AUTOCAST_TO_FLOAT32 = {"layer_norm", "group_norm"}


def name_of(function: Callable[..., Any]) -> str:
    name = getattr(function, "__name__", "")
    # An attribute such as `weight.T` arrives as its descriptor's getter.
    return getattr(getattr(function, "__self__", None), "__name__", "") if name == "__get__" else name


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    leaves: list[Any]
    structure: TreeSpec

    @classmethod
    def of(cls, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> "Call":
        return cls(function, *tree_flatten((args, kwargs)))

    @property
    def name(self) -> str:
        return name_of(self.function)

    @property
    def tensors(self) -> dict[int, Tensor]:
        return {position: leaf for position, leaf in enumerate(self.leaves) if isinstance(leaf, Tensor)}

    def argument(self, index: int, name: str, default: Any = None) -> Any:
        args, kwargs = tree_unflatten(self.leaves, self.structure)
        return args[index] if index < len(args) else kwargs.get(name, default)

    def position(self, index: int, name: str) -> int | None:
        """Where among the leaves that argument is."""
        numbered = Call(self.function, list(range(len(self.leaves))), self.structure)
        return numbered.argument(index, name)

    def with_leaves(self, replacements: Mapping[int, Any]) -> "Call":
        leaves = [replacements.get(position, leaf) for position, leaf in enumerate(self.leaves)]
        return Call(self.function, leaves, self.structure)

    def run(self) -> Any:
        args, kwargs = tree_unflatten(self.leaves, self.structure)
        return self.function(*args, **kwargs)


def is_tiled(name: str, args: Sequence[Any], result: Tensor) -> bool:
    """Whether the call made the result's first axis by copying its operand, as for a class token."""
    if name not in _TILING or result.dim() == 0:
        return False
    operand = args[0]
    is_new_axis = operand.dim() < result.dim() or len(operand) == 1
    is_broadcast = all(size in (1, full) for size, full in zip(operand.shape[::-1], result.shape[::-1], strict=False))
    return is_new_axis and is_broadcast


def broadcast_shape(call: Call, shared: Collection[int]) -> torch.Size | None:
    """The shape that the call broadcasts its shared operands to, or None if it does something else with them."""
    if call.name == "scaled_dot_product_attention" and set(shared) == {call.position(3, "attn_mask")}:
        query, key = call.argument(0, "query"), call.argument(1, "key")
        return torch.Size([*query.shape[:-1], key.shape[-2]])
    if call.name in _ELEMENTWISE and not (call.name in _IN_PLACE and 0 in shared):
        return torch.broadcast_shapes(*(tensor.shape for tensor in call.tensors.values()))
    return None


def with_autocast_done(call: Call, positions: Collection[int]) -> Call:
    """
    Cast those operands as autocast is about to. Autograd saves the cast copy, so a tap that saved the original
    would keep a second tensor alive for each layer.
    """
    casts = {}
    for position in positions:
        operand = call.leaves[position]
        device = operand.device.type
        is_eligible = operand.is_floating_point() and operand.dtype != torch.float64
        # Autocast shares one copy of such a tensor between its uses, which decides how its gradient is rounded.
        is_cached = operand.is_leaf and operand.requires_grad
        if not is_eligible or is_cached or not torch.is_autocast_enabled(device):
            continue
        if call.name in _AUTOCAST_TO_HALF:
            casts[position] = operand.to(torch.get_autocast_dtype(device))
        elif call.name in _CUDA_AUTOCAST_TO_FLOAT32 and device == "cuda":
            casts[position] = operand.float()
    return call.with_leaves(casts)


def adds_only_bias(call: Call, shared: Collection[int]) -> bool:
    """Whether the call is a linear layer with a frozen weight, for which autograd does not save the input."""
    if call.name == "addmm" and len(call.leaves) == 3:
        return set(shared) == {call.position(0, "input")}
    return call.name == "linear" and set(shared) == {call.position(2, "bias")}


def expand_operand(call: Call, operand: Tensor, shape: torch.Size) -> Tensor:
    """Expand without changing the dtype that the call computes in, or the one that the gradient is summed in."""
    if call.name in _ELEMENTWISE:
        floats = [tensor for tensor in call.tensors.values() if tensor.is_floating_point()]
        # A tensor with no dimensions gives way to those that have some.
        deciding = [tensor.dtype for tensor in floats if tensor.dim()] or [tensor.dtype for tensor in floats]
        operand = operand.to(reduce(torch.promote_types, deciding))
    elif torch.is_autocast_enabled(operand.device.type) and operand.dtype != torch.float64:
        operand = operand.to(torch.get_autocast_dtype(operand.device.type))
    return operand.expand(shape)
