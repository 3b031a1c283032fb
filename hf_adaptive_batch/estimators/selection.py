"""Which estimator measures a step."""

from collections.abc import Callable

from ..cutting.batch_norm import has_batch_norm
from ..cutting.rules import SingleBatchRules
from ..data.collation import MicroBatch
from ..sizing.options import Options
from ..sizing.rules import NormTest
from ..utils.collectives import Processes
from ..utils.errors import OUT_OF_MEMORY, CannotMeasure, failure_of
from ..utils.memory import has_room
from ..utils.messages import Messages
from ..utils.rng import RandomState
from .base import Estimator, Objective, require_row_per_sample
from .func import FuncEstimator
from .gradients import gradient_bytes
from .layerwise.estimator import LayerwiseEstimator
from .microbatch import MicrobatchEstimator

# With this many micro-batches in a step, their gradients are a good estimate, and far cheaper than `func`.
_ENOUGH_MICRO_BATCHES = 8
_SMALL_GRADIENT_BYTES = 2**20
# Where `func` goes row by row, the training gradient stands in for the rows' sum if it is this close.
_SAME_GRADIENT = 0.02


class EstimatorSelection:
    """`auto` moves on to a more general estimator when one cannot serve. A named estimator is never swapped."""

    def __init__(
        self, options: Options, objective: Objective, processes: Processes, messages: Messages, engine: str | None
    ) -> None:
        """`engine` names one whose passes cannot be followed sample by sample: a sharded one, or nn.DataParallel."""
        assert options.rule is not None
        self.rule = options.rule
        self._is_norm_test = isinstance(self.rule, NormTest)
        self._is_auto = options.estimator == "auto"
        self._keeps_estimator = options.pinning.keeps_estimator
        self._is_monitoring = options.monitor_only
        self._objective = objective
        self._processes = processes
        self._messages = messages
        self._layerwise = LayerwiseEstimator(objective)
        self._func = FuncEstimator(objective)
        self.microbatch = MicrobatchEstimator(objective)
        named = {estimator.name: estimator for estimator in (self._layerwise, self._func, self.microbatch)}
        self._current: Estimator = named.get(options.estimator, self._layerwise)
        self._reason = "its self-check against one-at-a-time gradients passed" if self._is_auto else "as asked"
        self._announced: Estimator | None = None
        self._has_checked_func = False
        self._awaits_self_check = False
        self._last_checked: MicroBatch | None = None
        self.couples_samples = False
        self.has_served = False
        self.has_own_passes = engine in (None, "nn.DataParallel")
        if engine is not None:
            self._serve_by_micro_batches(options.estimator, engine)

    def _serve_by_micro_batches(self, requested: str, engine: str) -> None:
        if requested not in ("auto", "microbatch"):
            raise ValueError(
                f"`estimator`={requested!r} needs the whole model on one device, which {engine} does not keep. "
                'Use estimator="microbatch" or "auto".'
            )
        if not self.has_own_passes and not self._is_norm_test:
            raise ValueError(
                f"The {self.rule} needs the whole gradient, which {engine} does not keep. Use `eta` alone."
            )
        self._current, self._reason = self.microbatch, f"the model runs under {engine}"

    @property
    def cost(self) -> int:
        return self._current.cost + (0 if self._is_norm_test else 2)

    @property
    def single_batch_rules(self) -> SingleBatchRules:
        return SingleBatchRules(self._is_norm_test, self.has_own_passes, self._keeps_estimator, self._is_monitoring)

    @property
    def needs_whole_batch(self) -> bool:
        """Whether a part of the next batch would be biased, or for so small a model too noisy, to compare with."""
        is_small = sum(parameter.nbytes for parameter in self._objective.model.parameters()) <= _SMALL_GRADIENT_BYTES
        return not self._keeps_estimator and (self.couples_samples or is_small)

    def for_step(self, micro_batches: int) -> Estimator:
        is_cheaper = self._current is self._func and self._is_auto and micro_batches >= _ENOUGH_MICRO_BATCHES
        return self.microbatch if is_cheaper or self._awaits_self_check else self._current

    def measures_micro_batches(self, micro_batches: int) -> bool:
        return self.for_step(micro_batches) is self.microbatch

    def check(self, micro_batch: MicroBatch) -> None:
        """Make sure, on a micro-batch of a coming step, that the current estimator can serve."""
        is_first, self._last_checked = self._last_checked is None, micro_batch
        if self._current is not self.microbatch:
            self._require(micro_batch, require_row_per_sample, self.microbatch)
        if self._current is self._layerwise and is_first:
            self._set_up_layerwise(micro_batch)
        if self._current is self._layerwise:
            self._require(micro_batch, self._layerwise.verify, self._after_layerwise)
        if self._current is self._func:
            self._require_func(micro_batch)
        if self._current is not self.microbatch:
            self._check_independence(micro_batch)
        if self._is_auto and self._current is not self.microbatch and not self.fits(self._current):
            self._move_on(self.microbatch, "its copies of the gradient would not fit in memory")
        # A self-check on a gradient that is zero or not finite has compared nothing.
        is_unverified = self._current is self._layerwise and self._processes.any(not self._layerwise.is_verified)
        self._awaits_self_check = is_unverified and not self._keeps_estimator
        if self._current is not self._announced and not (is_unverified and self._is_auto):
            self._announced, also = self._current, ""
            if self._current is self._func and self._is_auto:
                also = f" Steps of {_ENOUGH_MICRO_BATCHES} or more micro-batches use microbatch."
            self._messages.info(f"estimator {self._current.name} ({self._reason}).{also}")

    def _set_up_layerwise(self, micro_batch: MicroBatch) -> None:
        objective, processes = self._objective, self._processes
        is_compiled = objective.runs_compiled_code(micro_batch)
        # How many passes of its own the estimator makes depends on each process's rows and memory.
        runs_collectives = processes.count > 1 and objective.runs_collectives(micro_batch)
        rehearses = processes.count > 1 and not runs_collectives
        self._current = self._layerwise = LayerwiseEstimator(objective, not is_compiled, rehearses)
        if runs_collectives and self._is_auto and not self._keeps_estimator:
            self._move_on(self.microbatch, "the forward pass talks to the other processes")

    def _check_independence(self, micro_batch: MicroBatch) -> None:
        """Rows that affect each other are no independent draws, so their spread is not the batch's variance."""
        couples = self._layerwise.couples_samples or has_batch_norm(self._objective.model)
        is_batch_figure = micro_batch.samples > 1 and self._objective.has_batch_figure()
        self.couples_samples, is_batch_figure = map(bool, self._processes.sum([float(couples), float(is_batch_figure)]))
        # Only the norm test can measure a monitored step of one batch against the next.
        can_move_on = not self._keeps_estimator and (self._is_norm_test or not self._is_monitoring)
        if can_move_on and (self.couples_samples or is_batch_figure):
            self._move_on(self.microbatch, "the samples of a batch affect each other's gradients")
        elif self.couples_samples:
            self._messages.warn(
                f"the samples of a batch affect each other's gradients, as under BatchNorm, so {self._current.name}'s "
                'variance is biased, by up to a factor of two. estimator="microbatch" measures the real one.'
            )

    def fits(self, estimator: Estimator) -> bool:
        """Call it before the step, when the step's own gradient is still to come."""
        if estimator.has_training_gradient and not self.rule.needs_coordinates:
            return True
        extra = estimator.extra_bytes(self.rule.needs_coordinates)
        return not self._processes.any(not has_room(extra + gradient_bytes(self._objective.model)))

    @property
    def _after_layerwise(self) -> Estimator:
        return self._func if self.has_own_passes and self._keeps_estimator else self.microbatch

    def _require_func(self, micro_batch: MicroBatch) -> None:
        if not self._has_checked_func:
            self._require(micro_batch, self._check_func, self.microbatch)
            self._func.has_training_gradient = not self._processes.any(not self._func.has_training_gradient)
            self._has_checked_func = not self._processes.any(micro_batch.samples < 2)

    def _check_func(self, micro_batch: MicroBatch) -> None:
        objective, reference = self._objective, FuncEstimator(self._objective, vectorises=False)
        rows = reference.rows_for_checking(micro_batch)
        if not rows.samples:
            return
        if not reference.adds_up(rows):
            problem = "a batch's gradient is not the sum of its samples' own, as with class weights or an in-batch term"
            if self._is_auto:
                raise CannotMeasure(problem)
            self._messages.warn(f'{problem}. func measures each sample alone; use estimator="auto".')
        elif gradient_bytes(objective.model).total() > _SMALL_GRADIENT_BYTES and not has_batch_norm(objective.model):
            with objective.isolated():
                is_random = RandomState(objective.devices).is_moved_by(lambda: reference.weighted_loss(rows))
            self._func.has_training_gradient = not is_random and reference.sum_error(rows) < _SAME_GRADIENT

    def _require(self, micro_batch: MicroBatch, check: Callable[[MicroBatch], None], otherwise: Estimator) -> None:
        failure = failure_of(lambda: check(micro_batch)) if micro_batch.samples else None
        if not self._processes.any(failure is not None):
            return
        failure = next(filter(None, self._processes.gather(failure)))
        if self._is_auto:
            self._move_on(self.microbatch if failure == OUT_OF_MEMORY else otherwise, failure)
        elif failure != OUT_OF_MEMORY and not self.has_served:
            raise self._refusal(self._current, failure, otherwise)

    def _move_on(self, other: Estimator, reason: str) -> None:
        self._current, self._reason = other, f"{self._current.name} cannot serve: {reason}"

    def forbid_own_passes(self, reason: str) -> None:
        """`Objective.loss` has turned out not to be what trains."""
        self.has_own_passes = False
        if self._is_auto and not self._current.watches_training:
            self._move_on(self.microbatch, reason)

    def after_failure(self, estimator: Estimator, reason: str) -> Estimator | None:
        """The estimator that measures this step instead; None if the test is skipped."""
        is_shortage = reason == OUT_OF_MEMORY
        if self._is_auto and estimator is self._layerwise and not is_shortage and self._after_layerwise is self._func:
            assert self._last_checked is not None
            self._require_func(self._last_checked)
            if self._current is self._layerwise:  # so the check has passed
                self._messages.warn(
                    f"layerwise could not measure a step ({reason}). Using func there.", topic="fallback"
                )
                return self._func
        if not (self._is_auto or self.has_served or is_shortage):
            other = self._func if isinstance(estimator, MicrobatchEstimator) else self.microbatch
            raise self._refusal(estimator, reason, other)
        if self._is_auto and self._current is not self.microbatch:
            self._move_on(self.microbatch, reason)
        self._messages.warn(
            f"{estimator.name} could not measure a step ({reason}). Such a step goes without its test.", topic="skipped"
        )
        return None

    @staticmethod
    def _refusal(estimator: Estimator, reason: str, other: Estimator) -> ValueError:
        return ValueError(
            f"`estimator`={estimator.name!r} cannot measure this model: {reason}. "
            f'Use estimator="auto" or {other.name!r}.'
        )
