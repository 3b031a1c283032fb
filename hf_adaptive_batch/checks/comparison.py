"""Whether the loss and its gradient stay the same when the samples of some batches run in other passes."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from enum import IntEnum, auto
from itertools import cycle
from typing import Any

import torch
import torch.nn.functional as F
from accelerate.utils.memory import clear_device_cache
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..data.collation import MicroBatch
from ..estimators.modes import frozen_batch_norm, without_dropout
from ..utils.errors import Unsupported
from ..utils.memory import is_out_of_memory
from ..utils.rng import RandomState
from .bounds import BoundsChecks, StrayIndex
from .constant_draws import LOW, ConstantDraws
from .means import LossMean
from .objective import TrainerObjective
from .sketches import Sketcher

Passes = Sequence[MicroBatch]

# A gradient may be off by so many times the rounding that is allowed in the loss.
_GRADIENT_ROUNDINGS = 10
_COARSE_SUM_ROUNDINGS = 100
# Failing that, it may be off by so many times what other rounding errors are seen to do, in up to so many passes.
_OBSERVED_ROUNDINGS, _MOST_OBSERVATIONS = 3, 8
# Losses alone match only if they lie this many roundings apart. Otherwise any weights would match.
_LEAST_SPREAD = 4
# A parameter's error counts against at least this part of the median gradient, and so many roundings of it.
_NEGLIGIBLE_GRADIENT, _NEGLIGIBLE_ROUNDINGS = 0.01, 50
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
    reason: str = ""  # it may be saved, so it holds nothing of the data
    # What the loss is a mean of, the closest first. After a mismatch, what whole batches are to be weighed by.
    means: tuple[LossMean, ...] = ()


@dataclass(frozen=True)
class Trial:
    """The same samples in the user's own batches, and in one or more other sets of passes. All have their counts."""

    own: Passes
    others: Sequence[Passes]
    # The other passes are as a regrouped step runs them. Otherwise each is a batch in its own right, with its own count
    # of items, and BatchNorm is frozen, since it would tell any two cuts apart.
    is_joined: bool = False
    with_gradients: bool = True
    has_guessed_padding: bool = False
    new: Sequence[int] = ()  # the indices of own batches that may bring a term into the loss which others lack


def compare(objective: TrainerObjective, trial: Trial) -> Verdict:
    """Runs the passes in training mode, each from the same state. Call it while the model holds no gradient."""
    try:
        with nullcontext() if trial.is_joined else frozen_batch_norm(objective.model):
            verdict = _compare(objective, trial, without_dropout(objective.model), draws := ConstantDraws())
            if verdict and verdict.finding is Finding.MATCH and draws.has_tossed and trial.is_joined:
                other_side = _compare(objective, trial, without_dropout(objective.model), ConstantDraws(LOW))
                verdict = other_side if other_side is None or other_side.finding is Finding.MISMATCH else verdict
        if verdict is None and not trial.is_joined:
            verdict = _compare(objective, trial, objective.steady(trial.own[0]), ConstantDraws(), allows_draws=True)
        return verdict or Verdict(Finding.MISMATCH, "training draws random numbers that a check cannot hold still")
    except Unsupported:
        raise
    except Exception as error:  # a model may take no batch but the collator's own
        verdict = verdict_on(error)
    clear_device_cache(garbage_collection=True)  # the error's traceback is in a cycle with the pass's activations
    return verdict


def verdict_on(error: Exception) -> Verdict:
    if is_out_of_memory(error):
        return Verdict(Finding.SHORTAGE, "a check ran out of memory")
    cause = error if isinstance(error, StrayIndex) else type(error).__name__
    return Verdict(Finding.FAILURE, f"the model fails on other passes than those ({cause})")


class _DrawsRandomNumbers(Exception):
    pass


def _compare(
    objective: TrainerObjective,
    trial: Trial,
    steadiness: AbstractContextManager[None],
    draws: ConstantDraws,
    allows_draws: bool = False,
) -> Verdict | None:
    """None if a pass draws a random number that has no constant."""
    with steadiness, objective.isolated() as reset, draws:
        before = RandomState(objective.devices)

        @contextmanager
        def one_pass() -> Iterator[None]:
            yield
            if not allows_draws and before.is_moved_by(lambda: None):
                raise _DrawsRandomNumbers
            reset()

        try:
            return _Comparison(objective, trial, one_pass).verdict()
        except _DrawsRandomNumbers:
            return None


class _Comparison:
    """Row 0 of each table is the loss, and the others are the parameters' gradients."""

    def __init__(
        self, objective: TrainerObjective, trial: Trial, one_pass: Callable[[], AbstractContextManager[None]]
    ) -> None:
        self._objective = objective
        self._trial = trial
        self._one_pass = one_pass
        self._sketcher = Sketcher(objective, trial.with_gradients)

    def verdict(self) -> Verdict:
        trial = self._trial
        with _ClassWeights() as class_weights:
            own = self._tables(trial.own)
        losses = own[:, 0, 0].tolist()
        usable = [index for index, loss in enumerate(losses) if loss and math.isfinite(loss)]
        if not usable and trial.own[0].num_items is not None:
            return Verdict(Finding.UNDECIDED, "the loss is zero or not finite")
        is_one_pass = trial.is_joined and len(trial.own) == len(trial.others[0]) == 1  # which any mean weighs alike
        divides, has_other_term = (False, False) if is_one_pass else self._use_of_the_count(losses, usable)
        whole = (LossMean.ITEMS if divides else LossMean.BATCH,)
        if class_weights.found:
            return Verdict(Finding.MISMATCH, "the loss has class weights", whole)
        if class_weights.ignores_a_class and trial.is_joined:
            return Verdict(Finding.MISMATCH, "the loss is a mean that leaves out a label other than -100", whole)
        if has_other_term and trial.is_joined:
            return Verdict(Finding.MISMATCH, "the loss adds a term for each batch, such as a router's balance", whole)
        if not trial.others:
            return Verdict(Finding.MISMATCH, "its batches cannot be cut in another way", whole)
        with BoundsChecks() if trial.has_guessed_padding else nullcontext():
            others = [self._tables(passes) for passes in trial.others]
        first = max(trial.own, key=LossMean.ITEMS.count)
        errors = self._errors_by_mean(whole if divides else LossMean.candidates(first.inputs), own, others)
        if not errors:
            return Verdict(Finding.UNDECIDED, "the loss or its gradient is zero or not finite")
        if not (agreeing := self._agreeing(errors, own)):
            what = "gradient" if trial.with_gradients else "loss"
            reason = f"the {what} depends on which samples share a batch, or on their padding"
            return Verdict(Finding.MISMATCH, reason, whole)
        if not (trial.with_gradients or divides or self._losses_differ(torch.cat([own, *others])[:, 0, 0])):
            return Verdict(Finding.UNDECIDED, "all its samples have about the same loss so far")
        # The sort is stable, so the most usual kind wins a tie, as between tokens and samples of equal length.
        agreeing.sort(key=lambda mean: round(float(errors[mean].mean()), 11))
        return Verdict(Finding.MATCH, means=tuple(agreeing))

    def _tables(self, passes: Passes, rounding_seed: int | None = None) -> Tensor:
        """(passes, 1 + parameters, projections)"""
        tables = []
        for micro_batch in passes:
            with self._one_pass():
                tables.append(self._sketcher.sketch(micro_batch, rounding_seed))
        return torch.stack(tables)

    def _use_of_the_count(self, losses: Sequence[float], usable: Sequence[int]) -> tuple[bool, bool]:
        """
        Whether the loss divides by `num_items_in_batch`, which many heads accept and ignore, and whether it also has a
        term that it does not divide. Under a huge count only such a term is left, however small it is.
        """
        own = self._trial.own
        if own[0].num_items is None:
            return False, False
        divides = has_other_term = False
        for index in [index for index in usable if index in self._trial.new] or [min(usable, key=self._smallness)]:
            count, loss = own[index].num_items, losses[index]
            assert count is not None
            huge = torch.full_like(count, _HUGE_COUNT, dtype=None if count.is_floating_point() else torch.int64)
            with self._one_pass():
                rest = self._sketcher.loss(replace(own[index], num_items=huge))
            # Weighed up to a count of one, the divided term outweighs any auxiliary loss.
            summed = abs(loss - rest) * LossMean.ITEMS.count(own[index])
            divides |= abs(loss - rest) > self._loss_tolerance * abs(loss) and summed > 0.1 * abs(rest)
            has_other_term |= abs(rest) > _NEGLIGIBLE_TERM * summed
        return divides, divides and has_other_term

    def _smallness(self, index: int) -> int:
        return self._trial.own[index].elements

    @property
    def _loss_tolerance(self) -> float:
        roundings = 2 if self._trial.with_gradients else 1
        return max(self._objective.precision, roundings * self._sketcher.loss_rounding)

    def _losses_differ(self, losses: Tensor) -> bool:
        finite = losses[losses.isfinite()]
        return bool(finite.max() - finite.min() > _LEAST_SPREAD * self._loss_tolerance * finite.abs().max())

    def _errors_by_mean(
        self, means: Sequence[LossMean], own: Tensor, others: Sequence[Tensor]
    ) -> dict[LossMean, Tensor]:
        """For each row, relative to the size of its terms. It leaves out a mean that has nothing to compare."""
        errors = {}
        for mean in means:
            total = sum(map(mean.count, self._trial.own))
            expected = _weighed(mean, self._trial.own, own, total)
            sizes = _sizes(expected)
            least = self._negligible(sizes)
            if not sizes.isfinite().all() or not sizes[1 if self._trial.with_gradients else 0 :].any():
                continue
            found = []
            for passes, tables in zip(self._trial.others, others, strict=True):
                terms = _weighed(mean, passes, tables, total)
                scale = torch.maximum(sizes, _sizes(terms)).maximum(least)
                error = ((terms.sum(0) - expected.sum(0)).norm(dim=1) / scale).nan_to_num(math.inf, math.inf)
                has_other_labels = mean.counts_labels and sum(map(mean.count, passes)) != total
                found.append(error + math.inf if has_other_labels and self._trial.is_joined else error)
            errors[mean] = torch.stack(found).amax(0)
        return errors

    def _negligible(self, sizes: Tensor) -> Tensor:
        """A gradient that is zero but for rounding, as a first token's query has, must not count as far off."""
        least, nonzero = torch.full_like(sizes, 1e-300), sizes[1:][sizes[1:] > 0]
        if len(nonzero):
            least[1:] = nonzero.median() * max(_NEGLIGIBLE_GRADIENT, _NEGLIGIBLE_ROUNDINGS * self._objective.precision)
        return least

    def _agreeing(self, errors: dict[LossMean, Tensor], own: Tensor) -> list[LossMean]:
        for tolerances in self._tolerances(own):
            if agreeing := [mean for mean, found in errors.items() if (found <= tolerances).all()]:
                return agreeing
        return []

    def _tolerances(self, own: Tensor) -> Iterator[Tensor]:
        """First what the types allow. Then, pass by pass, what rounding errors are seen to do to this very model."""
        coarse, precision = _summed_in_half_precision(self._objective.model), self._objective.precision
        roundings = [_COARSE_SUM_ROUNDINGS if name in coarse else _GRADIENT_ROUNDINGS for name in self._sketcher.names]
        by_type = own.new_tensor([self._loss_tolerance, *(precision * count for count in roundings)])
        yield by_type
        usable = [index for index, table in enumerate(own) if table.isfinite().all() and table[1:].any()]
        usable.sort(key=self._smallness)
        if not usable or not self._is_repeatable(usable[0], own, by_type):
            return  # what differs from pass to pass would count as rounding, and let anything match
        squared_noise = squared_size = torch.zeros_like(by_type)
        for seed, index in zip(range(_MOST_OBSERVATIONS), cycle(usable), strict=False):
            (rounded,) = self._tables([self._trial.own[index]], seed)
            squared_noise = squared_noise + (rounded - own[index]).square().sum(1)
            squared_size = squared_size + own[index].square().sum(1)
            size = squared_size.sqrt()
            noise = (squared_noise.sqrt() / size.maximum(self._negligible(size))).nan_to_num(0, 0)
            # One draw may happen to be small for a parameter. The loss is far steadier, and keeps its own figure.
            noise[1:] = noise[1:].clamp(min=noise[1:].median())
            yield by_type + _OBSERVED_ROUNDINGS * noise

    def _is_repeatable(self, index: int, own: Tensor, tolerances: Tensor) -> bool:
        (again,), size = self._tables([self._trial.own[index]]), own[index].norm(dim=1)
        return bool(((again - own[index]).norm(dim=1) <= tolerances * size.maximum(self._negligible(size))).all())


def _sizes(terms: Tensor) -> Tensor:
    """Losses mostly have one sign, and gradients point every way."""
    sizes = terms.square().sum((0, 2)).sqrt()
    sizes[0] = terms[:, 0, 0].abs().sum()
    return sizes


def _weighed(mean: LossMean, passes: Passes, tables: Tensor, total: float) -> Tensor:
    if mean is LossMean.SUM:
        return tables
    counts = tables.new_tensor([mean.count(micro_batch) for micro_batch in passes])
    return (tables * (counts / total)[:, None, None])[counts > 0]  # a mean over no labels is NaN


def _summed_in_half_precision(model: nn.Module) -> set[str]:
    """Some kernels add up a bias's or an embedding's gradient in its own type, so the error grows with the pass."""
    embeddings = {id(module.weight) for module in model.modules() if isinstance(module, nn.Embedding)}
    halves = ((name, own) for name, own in model.named_parameters() if own.dtype in (torch.bfloat16, torch.float16))
    return {name for name, own in halves if own.dim() == 1 or id(own) in embeddings}


class _ClassWeights(TorchFunctionMode):
    """A comparison misses a class that is too rare to be among its samples, and so its weight. This does not."""

    found = False
    ignores_a_class = False  # a negative label is a trait of its batch, and so gets a check when it first comes

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in (F.cross_entropy, F.nll_loss) and kwargs.get("reduction", "mean") == "mean":
            weight = kwargs.get("weight")
            self.found |= weight is not None and not args[1].is_floating_point() and bool((weight != weight[0]).any())
            ignored, logits = kwargs.get("ignore_index", -1), args[0] if args else kwargs["input"]
            # Question answering names the first position beyond the text, which no usable label has.
            self.ignores_a_class |= ignored >= 0 and ignored != logits.shape[min(logits.dim() - 1, 1)]
        return func(*args, **kwargs)
