"""Whether the gradient stays the same when the samples of some batches are cut into other passes."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from enum import IntEnum, auto
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..data.collation import MicroBatch
from ..estimators.modes import batch_norm_layers
from ..utils.patching import patched
from .batch_norm import normalising_apart
from .evidence import ClassWeights, Cut, divides_by_count
from .objective import TrainerObjective
from .passes import TrainingPasses
from .sketches import Sketch, Sketcher
from .weights import LossMean

# A gradient may be off by so many times the rounding that is allowed in the loss.
_GRADIENT_ROUNDINGS = 10
_COARSE_SUM_ROUNDINGS = 100
# Failing that, it may be off by so many times what other rounding errors are seen to do to it.
_OBSERVED_ROUNDINGS = 3
_HUGE_COUNT = 2**44
_NEGLIGIBLE_TERM = 1e-10  # of a batch's summed loss


class Finding(IntEnum):
    """From the best to the worst."""

    MATCH = auto()
    UNDECIDED = auto()
    SHORTAGE = auto()
    FAILURE = auto()
    MISMATCH = auto()


@dataclass(frozen=True)
class Verdict:
    finding: Finding
    reason: str = ""
    means: tuple[LossMean, ...] = ()  # under which both cuts agree, the closest first


def compare_joined(
    passes: TrainingPasses, own: Cut, others: Sequence[Cut], shares_batch_norm: bool, has_guessed_padding: bool
) -> Verdict:
    """`own` has the Trainer's counts of items. Call it between steps, when the model holds no gradient."""
    objective = passes.objective
    first = max(own, key=LossMean.ITEMS.count)
    # As in a regrouped step, all passes divide by one count.
    own, *others = ([replace(batch, num_items=first.num_items) for batch in cut] for cut in (own, *others))
    with _in_isolation(objective, first, shares_batch_norm):
        with torch.no_grad():
            loss = _loss_function(objective)
            with ClassWeights() as class_weights:
                divides = divides_by_count(loss, first)
            if class_weights.found:
                return Verdict(Finding.MISMATCH, "the loss has class weights")
            with _RefusingStrayIndices():
                for micro_batch in others[0] if has_guessed_padding else ():
                    loss(micro_batch)
            if divides and _has_undivided_term(loss, first, others[0]):
                return Verdict(Finding.MISMATCH, "the loss adds a term for each batch, such as a router's balance")
        if divides is None:
            return Verdict(Finding.UNDECIDED, "the loss is zero or not finite")
        comparison = _Comparison(Sketcher(passes, is_isolated=True), own, others, objective)
        if not divides:
            return comparison.verdict(LossMean.candidates(first.inputs))
        return replace(comparison.verdict([LossMean.SUM]), means=(LossMean.ITEMS,))


def compare_collated(passes: TrainingPasses, own: Cut, other: Cut, mean: LossMean) -> Verdict:
    """For two cuts that the collator has made, whose passes each take their own `mean`."""
    own, other = ([passes.counted(batch) for batch in cut] for cut in (own, other))
    # A pinned run keeps its passes even if its loss counts them, so each has to start from the same state.
    sketcher = Sketcher(passes, is_isolated=False)
    with passes.objective.steady(own[0]):
        return _Comparison(sketcher, own, [other], passes.objective).verdict([mean])


@contextmanager
def _in_isolation(objective: TrainerObjective, first: MicroBatch, shares_batch_norm: bool) -> Iterator[None]:
    """Passes within it draw no random number and leave no trace."""
    layers = batch_norm_layers(objective.model) if shares_batch_norm else []
    with objective.steady(first), objective.isolated(), ExitStack() as stack:
        for layer in layers:
            stack.enter_context(patched(layer, training=True))
        yield


def _loss_function(objective: TrainerObjective) -> Callable[[MicroBatch], float]:
    def loss(micro_batch: MicroBatch) -> float:
        with normalising_apart(objective.model, micro_batch.batch_sizes):
            return objective.loss(micro_batch.inputs, micro_batch.num_items).mean().item()

    return loss


def _has_undivided_term(loss: Callable[[MicroBatch], float], first: MicroBatch, cut: Cut) -> bool:
    """Under a huge count only such a term is left, however small it is, and even if just one sample brings it in."""
    assert first.num_items is not None
    one = torch.ones_like(first.num_items, dtype=None if first.num_items.is_floating_point() else torch.int64)
    negligible = _NEGLIGIBLE_TERM * abs(loss(replace(first, num_items=one)))
    return any(abs(loss(replace(micro_batch, num_items=_HUGE_COUNT * one))) > negligible for micro_batch in cut)


class _RefusingStrayIndices(TorchFunctionMode):
    """A guessed padding value may be a label that the loss does not ignore. On a GPU that would end the process."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        position = {F.cross_entropy: 1, F.nll_loss: 1, F.one_hot: 0, F.embedding: 0, torch.gather: 2, Tensor.gather: 2}
        if func in position:
            index = args[position[func]] if len(args) > position[func] else kwargs.get("index")
            is_index = isinstance(index, Tensor) and not index.is_floating_point()
            if is_index and bool(((index < 0) & (index != kwargs.get("ignore_index", 0))).any()):
                raise IndexError("the model takes a padded label for a class")
        return func(*args, **kwargs)


class _Comparison:
    """Row 0 of each table is the loss, and the others are the parameters' gradients."""

    def __init__(self, sketcher: Sketcher, own: Cut, others: Sequence[Cut], objective: TrainerObjective) -> None:
        self._sketcher = sketcher
        self._own = own
        self._others = others
        sketches = [sketcher.sketch(micro_batch) for cut in (own, *others) for micro_batch in cut]
        self._names = sorted({name for sketch in sketches for name in sketch.gradients})
        self._own_tables, *self._other_tables = self._tables(sketches).split([len(cut) for cut in (own, *others)])
        coarse = _summed_in_half_precision(objective.model)
        roundings = [_COARSE_SUM_ROUNDINGS if name in coarse else _GRADIENT_ROUNDINGS for name in self._names]
        of_loss = max(objective.precision, 2 * sketches[0].loss_rounding)
        self._tolerances = torch.tensor([of_loss, *(objective.precision * count for count in roundings)], device="cpu")

    def _tables(self, sketches: Sequence[Sketch]) -> Tensor:
        """(passes, 1 + parameters, projections)"""
        width = max((len(values) for sketch in sketches for values in sketch.gradients.values()), default=1)
        tables = torch.zeros(len(sketches), 1 + len(self._names), width, dtype=torch.float64, device="cpu")
        for table, sketch in zip(tables, sketches, strict=True):
            table[0, 0] = sketch.loss
            for row, name in enumerate(self._names, 1):
                table[row] = sketch.gradients.get(name, 0.0)
        return tables

    def verdict(self, candidates: Sequence[LossMean]) -> Verdict:
        usable = {}
        for mean in candidates:
            errors = (self._errors(mean, *other) for other in zip(self._others, self._other_tables, strict=True))
            if found := [own for own in errors if own is not None]:
                usable[mean] = torch.stack(found).amax(0)
        if not usable:
            return Verdict(Finding.UNDECIDED, "the gradient is zero or not finite")
        agreeing = [mean for mean, found in usable.items() if (found <= self._tolerances).all()]
        if not agreeing:
            rounded = self._tables([self._sketcher.sketch(batch, rounds_otherwise=True) for batch in self._own])
            agreeing = [mean for mean, found in usable.items() if (found <= self._allowing_for(mean, rounded)).all()]
        if not agreeing:
            reason = "the gradient depends on which samples share a batch, or on their padding"
            return Verdict(Finding.MISMATCH, reason)
        # The sort is stable, so the most usual kind wins a tie, as between tokens and samples of equal length.
        agreeing.sort(key=lambda mean: round(float(usable[mean].mean()), 11))
        return Verdict(Finding.MATCH, means=tuple(agreeing))

    def _allowing_for(self, mean: LossMean, rounded: Tensor) -> Tensor:
        """One draw of the noise may happen to be small for a parameter, so none is allowed less than the median."""
        noise = self._errors(mean, self._own, rounded)
        if noise is None or not noise.isfinite().all():
            return self._tolerances
        return self._tolerances + _OBSERVED_ROUNDINGS * noise.clamp(min=noise[1:].median())

    def _errors(self, mean: LossMean, cut: Cut, tables: Tensor) -> Tensor | None:
        """For each row, relative to the size of its terms. None if the user's own batches give nothing to compare."""
        own = _weighed(mean, self._own, self._own_tables)
        sizes = own.square().sum((0, 2)).sqrt()
        if not sizes.isfinite().all() or not sizes[1:].any():
            return None
        terms = _weighed(mean, cut, tables)
        sizes = torch.maximum(sizes, terms.square().sum((0, 2)).sqrt())
        errors = (terms.sum(0) - own.sum(0)).norm(dim=1) / sizes.clamp(min=1e-300)
        return errors.nan_to_num(math.inf, math.inf)


def _summed_in_half_precision(model: nn.Module) -> set[str]:
    """Some kernels add up a bias's or an embedding's gradient in its own type, so the error grows with the pass."""
    embeddings = {id(module.weight) for module in model.modules() if isinstance(module, nn.Embedding)}
    halves = ((name, own) for name, own in model.named_parameters() if own.dtype in (torch.bfloat16, torch.float16))
    return {name for name, own in halves if own.dim() == 1 or id(own) in embeddings}


def _weighed(mean: LossMean, cut: Cut, tables: Tensor) -> Tensor:
    if mean is LossMean.SUM:
        return tables
    counts = tables.new_tensor([mean.count(micro_batch) for micro_batch in cut])
    return (tables * (counts / counts.sum())[:, None, None])[counts > 0]  # a mean over no labels is NaN
