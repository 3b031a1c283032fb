"""Which estimator measures a step."""

from collections.abc import Callable

from ..sizing.rules import Rule
from ..utils.collectives import Processes
from ..utils.memory import is_out_of_memory, unless_it_fails
from ..utils.messages import Messages
from .base import CannotMeasure, Estimator, Objective, Share
from .func import FuncEstimator
from .layerwise import LayerwiseEstimator
from .measurement import describe
from .microbatch import MicrobatchEstimator

# With this many micro-batches in a step, their gradients are a good estimate, and far cheaper than `func`.
ENOUGH_MICRO_BATCHES = 8


class EstimatorSelection:
    """`auto` moves on to a more general estimator when one cannot serve. A named estimator is never swapped."""

    def __init__(
        self,
        requested: str,
        rule: Rule,
        objective: Objective,
        processes: Processes,
        messages: Messages,
        sharding: str | None,
        is_compiled: bool,
    ) -> None:
        self._requested = requested
        self._processes = processes
        self._messages = messages
        self._layerwise = LayerwiseEstimator(objective, watches_training=not is_compiled)
        self._func = FuncEstimator(objective)
        self._microbatch = MicrobatchEstimator(objective)
        self.microbatch_apart = MicrobatchEstimator(objective, watches_training=False)
        named = {estimator.name: estimator for estimator in (self._layerwise, self._func, self._microbatch)}
        self._current: Estimator = named.get(requested, self._layerwise)
        self._reason = "its self-check against one-at-a-time gradients passed" if requested == "auto" else "as asked"
        self._announced: Estimator | None = None
        self._has_tried_func = False
        self.has_served = False
        if sharding is not None:
            self._serve_sharded(rule, sharding)

    def _serve_sharded(self, rule: Rule, sharding: str) -> None:
        if self._requested not in ("auto", "microbatch"):
            raise ValueError(
                f"`estimator`={self._requested!r} needs whole gradients, which {sharding} does not keep. "
                'Use estimator="microbatch" or "auto".'
            )
        if rule.needs_inner_products or rule.needs_coordinates:
            raise ValueError(f"The {rule} needs the whole gradient, which {sharding} does not keep. Use `eta` alone.")
        self._current, self._reason = self._microbatch, f"the model is sharded by {sharding}"

    def for_step(self, micro_batches: int) -> Estimator:
        is_cheaper = self._current is self._func and micro_batches >= ENOUGH_MICRO_BATCHES
        return self._microbatch if self._requested == "auto" and is_cheaper else self._current

    def measures_micro_batches(self, micro_batches: int) -> bool:
        return self.for_step(micro_batches) is self._microbatch

    def check(self, share: Share) -> None:
        """Make sure, on a micro-batch of a coming step, that the current estimator can serve."""
        if self._current is not self._microbatch:
            self._require(share, share.require_rows_are_samples, otherwise=self._microbatch)
        if self._current is self._layerwise:
            self._require(share, lambda: self._layerwise.verify(share), otherwise=self._func)
        if self._loss_couples_samples(share):
            inexact = " func measures each sample alone, which leaves that out." * (self._current is self._func)
            self._messages.warn(
                "coupled",
                "a batch's gradient is not the mean of its samples' own, as with class weights or an in-batch term. "
                "A grown step therefore depends on how it is cut, as under gradient accumulation; "
                f"`max_micro_batch_size` sets the size of a pass.{inexact}",
            )
        if self._current is not self._announced:
            self._announced = self._current
            also = ""
            if self._current is self._func and self._requested == "auto":
                also = f" Steps of {ENOUGH_MICRO_BATCHES} or more micro-batches use microbatch."
            self._messages.info(f"estimator {self._current.name} ({self._reason}).{also}")

    def _loss_couples_samples(self, share: Share) -> bool:
        if self._current is not self._func or self._has_tried_func or share.samples < 2:
            return self._layerwise.found_uneven_weights
        self._has_tried_func = True
        with unless_it_fails():  # as it does for a model that computes no loss in evaluation mode
            return not FuncEstimator(self._func.objective, vectorises=False).adds_up(share.for_checking())
        return False

    def _require(self, share: Share, check: Callable[[], None], otherwise: Estimator) -> None:
        failure = None
        try:
            if share.samples:
                check()
        except Exception as error:
            if is_out_of_memory(error):
                raise
            failure = describe(error)
        if not self._processes.any(failure is not None):
            return
        failure = failure or "it failed on another process"
        if self._requested != "auto":
            raise self._refusal(self._current, failure, otherwise)
        self._current, self._reason = otherwise, f"{self._current.name} cannot serve: {failure}"

    def after_failure(self, estimator: Estimator, error: CannotMeasure) -> Estimator | None:
        """The estimator that measures this step instead; None if the test is skipped."""
        if self._requested == "auto" and estimator is not self._func and self._current is not self._microbatch:
            self._messages.warn("fallback", f"{estimator.name} could not measure a step ({error}). Using func there.")
            return self._func
        if self._requested != "auto" and not self.has_served:
            other = self._func if isinstance(estimator, MicrobatchEstimator) else self._microbatch
            raise self._refusal(estimator, str(error), other) from error
        if estimator is self._func and self._requested == "auto":
            self._current, self._reason = self._microbatch, f"func cannot serve: {error}"
        self._messages.warn("skipped", f"{estimator.name} could not measure a step ({error}). Such tests are skipped.")
        return None

    @staticmethod
    def _refusal(estimator: Estimator, reason: str, other: Estimator) -> ValueError:
        return ValueError(
            f"`estimator`={estimator.name!r} cannot measure this model: {reason}. "
            f'Use estimator="auto" or {other.name!r}.'
        )
