"""Follows a forward pass to the operations in which parameters meet samples, and taps their gradients."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ...utils.errors import CannotMeasure, describe
from ...utils.internals.torch import may_recompute_saved_tensors
from .calls import Call, adds_only_bias, broadcast_shape, expand_operand, is_tiled, name_of, with_autocast_done
from .families import term_for
from .ledger import Ledger
from .provenance import Derived, Parameter, Provenance, Shared, tensors_in
from .taps import following_checkpointed_functions, following_recomputation, tap, untapped_nodes
from .terms import Dense, Term

# Each path from a shared tensor to a parameter is followed apart, and residual connections double them.
_MOST_PATHS = 64
# These take only the dtype, device or shape of a second tensor.
_ONLY_FIRST_COUNTS = {"to", "type_as", "view_as", "reshape_as", "expand_as"}
_INDEXING = {"__getitem__", "index_select"}
_FACTORY_METHODS = {"new_zeros", "new_ones", "new_full", "new_empty", "new_tensor"}
_NO_GRADIENT = {"detach", "data", "grad", "zeros_like", "ones_like", "empty_like", "full_like", *_FACTORY_METHODS}


class Tracer(TorchFunctionMode):
    """It never changes a value and never stops the training: it notes its first `failure` and gives up."""

    def __init__(
        self, model: nn.Module, parameters: dict[str, Tensor], samples: int, ledgers: Sequence[Ledger]
    ) -> None:
        super().__init__()
        self.failure: str | None = None
        self.anchor = torch.zeros((), requires_grad=True)
        self.is_reentrant = False
        # Uses of each parameter without a tap. Reentrant checkpointing makes its taps only when a layer runs again.
        self.untapped_uses: Counter[str] = Counter()
        # How each parameter met the samples: directly or in a derived tensor, and in which operation.
        self.routes: defaultdict[str, set[tuple[str, str]]] = defaultdict(set)
        self._model = model
        self._parameters = parameters
        self._samples = samples
        self._ledgers = ledgers
        self._in_backward = False
        self._saw_saved_tensor_hooks = False
        self.precision = 5e-3  # how far rounding alone may move a squared norm
        self._tensors = Provenance(samples)
        for tensor in (*model.parameters(), *model.buffers()):
            self._tensors.mark(tensor, None)
        for name, parameter in parameters.items():
            self._tensors.mark(parameter, Parameter(name))

    @contextmanager
    def tracing(self) -> Iterator[Callable[[Tensor], None]]:
        """Surround a forward and a backward pass. Call what this yields in between, with the loss."""
        with ExitStack() as stack:

            def before_backward(loss: Tensor) -> None:
                self._in_backward = True
                if self._check_coverage(loss):
                    stack.enter_context(following_recomputation(self, self._model))

            stack.enter_context(following_checkpointed_functions(self, self._model))
            stack.enter_context(self)
            stack.callback(self._tensors.clear)
            yield before_backward

    def guarded(self, action: Callable[..., None], *args: Any) -> None:
        if self.failure is None:
            try:
                action(*args)
            except Exception as error:
                self._fail(describe(error))

    def _check_coverage(self, loss: Tensor) -> bool:
        """Note a parameter that was used unseen. Returns whether the backward pass may run layers again."""
        names = {parameter: name for name, parameter in self._parameters.items()}
        for node in untapped_nodes(loss):
            self.is_reentrant |= "Checkpoint" in node.name()
            if (name := names.get(getattr(node, "variable", None))) is not None:  # type: ignore[arg-type]
                self._fail(f"`{name}` is used in a way that cannot be followed")
        return self.is_reentrant or self._saw_saved_tensor_hooks

    def _fail(self, reason: str) -> None:
        self.failure = self.failure or reason
        for ledger in self._ledgers:
            ledger.let_go()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        tensors = list(tensors_in((*args, *kwargs.values())))
        if tensors and not any(map(self._tensors.is_sample_free, tensors)):
            return func(*args, **kwargs)
        name = name_of(func)
        if name in _ONLY_FIRST_COUNTS:
            tensors = tensors[:1]
        if name in _INDEXING and self._tensors.source(tensors[0]):
            # Indices that a model caches from pass to pass were not seen being made.
            for indices in tensors[1:]:
                if indices.dim() == 1 and len(indices) % self._samples:
                    self._tensors.mark(indices, None)
        has_samples = not all(map(self._tensors.is_sample_free, tensors))
        if name in _NO_GRADIENT or not any(map(self._tensors.source, tensors)):
            result = func(*args, **kwargs)
            is_factory = not tensors or name in _FACTORY_METHODS
            self._tensors.mark_unshared(name, args, result, has_samples, is_factory)
            return result
        call = Call.of(func, args, kwargs)
        return self._meet_samples(call) if has_samples else self._derive(call)

    def _derive(self, call: Call) -> Any:
        """A call on shared tensors and constants alone."""
        operands = {at: tensor for at, tensor in call.tensors.items() if self._tensors.is_sample_free(tensor)}
        sources = {at: source for at, tensor in operands.items() if (source := self._tensors.source(tensor))}
        if call.name in _ONLY_FIRST_COUNTS:
            sources = {0: sources[0]}
        result = call.run()
        if isinstance(result, Tensor) and is_tiled(call.name, call.leaves, result):
            if len(result) == self._samples > 1:
                return self._tap_expanded(result, call.leaves[0], sources[0], call.name)
        elif call.name == "__setitem__" or (call.name.endswith("_") and not call.name.endswith("__")):
            if call.name != "requires_grad_" and torch.is_grad_enabled():
                self._fail(f"`{call.name}` changes a tensor of parameters in place")
            return result
        if sum(1 for source in sources.values() for _ in source.parameter_names()) > _MOST_PATHS:
            self._fail(f"too much is computed from {_first_name(sources)} before it meets the samples")
            return result
        detached = None
        for index, tensor in enumerate(tensors_in([result])):
            if any(tensor is operand for operand in operands.values()):
                continue
            if not tensor.is_floating_point():
                self._tensors.mark(tensor, None)
                continue
            detached = detached or call.with_leaves({at: value.detach() for at, value in call.tensors.items()})
            self._tensors.mark(tensor, Derived(detached, sources, None if tensor is result else index))
        return result

    def _meet_samples(self, call: Call) -> Any:
        sources = {at: source for at, tensor in call.tensors.items() if (source := self._tensors.source(tensor))}
        if (shape := broadcast_shape(call, sources)) is not None:
            return self._meet_by_broadcast(call, sources, shape)
        batched = [
            at for at, tensor in call.tensors.items() if not self._tensors.is_sample_free(tensor) and tensor.dim()
        ]
        call = with_autocast_done(call, batched)
        result = call.run()
        if not isinstance(result, Tensor) or not result.is_floating_point():
            return result  # if a gradient flows through this, the coverage check finds it
        holders = [result, *(call.leaves[at] for at in batched)]
        if any(result is tensor for tensor in call.tensors.values()) or not batched:
            self._fail(f"`{call.name}` on {_first_name(sources)} cannot be followed")
            return result
        has_sample_axes = all(self._has_sample_axis(tensor.shape, sources) for tensor in holders)
        if not (has_sample_axes and self._expect(sources.values(), call.name, result)):
            return result
        upstream = [tensor for at, tensor in call.tensors.items() if at not in sources]
        if adds_only_bias(call, sources) and (bias := call.leaves[min(sources)]).dim() == 1:
            listener = partial(self.guarded, self._on_expanded_gradient, sources[min(sources)], bias.shape)
            return self._tap(result, listener, [], upstream)
        detached = {at: None if at in batched else tensor.detach() for at, tensor in call.tensors.items()}
        listener = partial(self.guarded, self._on_output_gradient, call.with_leaves(detached), sources, batched)
        return self._tap(result, listener, holders[1:], upstream)

    def _on_output_gradient(
        self, call: Call, sources: dict[int, Shared], batched: list[int], grad: Tensor, saved: Sequence[Tensor]
    ) -> None:
        call = call.with_leaves(dict(zip(batched, saved, strict=True)))
        grad = _safe_from_overflow(grad)
        for at, source in sources.items():
            self._book(source, term_for(call, grad, self._samples, at, batched))

    def _meet_by_broadcast(self, call: Call, sources: dict[int, Shared], shape: torch.Size) -> Any:
        """Do the broadcast ahead of the call, so that the gradient is seen before it is summed over the samples."""
        expanded = {}
        if self._has_sample_axis(shape, sources):
            for at, source in sources.items():
                operand = call.leaves[at]
                full = expand_operand(call, operand, shape)
                expanded[at] = self._tap_expanded(full, operand, source, "broadcast")
        return call.with_leaves(expanded).run()

    def _tap_expanded(self, expanded: Tensor, operand: Tensor, source: Shared, operation: str) -> Tensor:
        if expanded.dim() == operand.dim() and len(operand) > 1 and self._samples > 1:
            self._fail(f"{_first_name({0: source})} takes part in a tensor whose rows cannot be told from samples")
        if not self._expect([source], operation, expanded):
            return expanded
        return self._tap(expanded, partial(self.guarded, self._on_expanded_gradient, source, operand.shape), [], [])

    def _on_expanded_gradient(self, source: Shared, shape: torch.Size, grad: Tensor, saved: Sequence[Tensor]) -> None:
        by_sample = _safe_from_overflow(grad).unflatten(0, (self._samples, -1))
        summed = by_sample.sum_to_size(self._samples, *[1] * (grad.dim() - len(shape)), *shape)
        self._book(source, Dense(summed.reshape(self._samples, *shape)))

    def _tap(self, tensor: Tensor, listener: Any, saved: Sequence[Tensor], upstream: Sequence[Tensor]) -> Tensor:
        self._saw_saved_tensor_hooks |= may_recompute_saved_tensors()
        if tensor.element_size() < 4:
            self.precision = 0.15
        elif tensor.device.type != "cpu":  # float32 may be computed as TF32
            self.precision = max(self.precision, 0.02)
        return tap(tensor, self.anchor, listener, saved, upstream)

    def _has_sample_axis(self, shape: torch.Size, sources: dict[int, Shared]) -> bool:
        if self._samples == 1 and shape:
            return True
        if len(shape) == 0 or shape[0] % self._samples:
            self._fail(f"{_first_name(sources)} meets a tensor whose first axis does not run over the samples")
            return False
        return True

    def _expect(self, sources: Iterable[Shared], operation: str, result: Tensor) -> bool:
        """Note a use of the sources. Returns whether a gradient can reach `result`, so that it needs a tap."""
        needs_tap = torch.is_grad_enabled() and result.requires_grad
        for source in sources:
            for name in source.parameter_names():
                if self._in_backward:  # a checkpointed layer, which was counted when it first ran
                    self.untapped_uses[name] -= needs_tap
                    continue
                self.untapped_uses[name] += not needs_tap
                self.routes[name].add((type(source).__name__, operation))
                for ledger in self._ledgers:
                    ledger.expect(name)
        return needs_tap

    def _book(self, source: Shared, term: Term) -> None:
        for name, pulled in source.pull_back(term):
            if tuple(pulled.shape) != self._parameters[name].shape:
                raise CannotMeasure(f"a gradient of shape {tuple(pulled.shape)} reached `{name}`")
            for ledger in self._ledgers:
                ledger.add(name, pulled)


def _first_name(sources: dict[int, Shared]) -> str:
    return f"`{next(next(iter(sources.values())).parameter_names())}`"


def _safe_from_overflow(grad: Tensor) -> Tensor:
    return grad.float() if grad.dtype == torch.float16 else grad
