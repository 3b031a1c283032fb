"""A call of a torch function, with its arguments laid out flat."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...utils.internals.torch import TreeSpec, tree_flatten, tree_unflatten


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
