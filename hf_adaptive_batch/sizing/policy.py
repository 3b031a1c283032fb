"""The decisions of Algorithm 1: when to test, how far to grow, and how the learning rate follows."""

import math
from typing import Any

from ..utils.messages import Messages
from .budget import Budget, Cursor
from .cadence import Cadence
from .noise_scale import smoothed_noise_scale
from .options import Options
from .parsing import whole_number
from .rules import Statistics, next_batch_size, ratio
from .state import RunState

# The default cap is ⌈this × √(share of the budget spent)⌉ first batches.
DEFAULT_GROWTH = 5.5
# The default cap leaves a run at least this many steps.
MIN_STEPS = 200
MAX_AUTO_LR_GAIN = 4.0
FEW_STEPS = 100


class BatchPolicy:
    """Owns the batch size in `state`."""

    def __init__(self, options: Options, budget: Budget, cadence: Cadence, state: RunState, messages: Messages) -> None:
        self.options = options
        self.rule = options.rule
        self.budget = budget
        self.cadence = cadence
        self.state = state
        self.messages = messages
        self.lr_scaling = options.lr_scaling
        self.cap = self._choose_cap()

    def _choose_cap(self) -> int:
        first, cap = self.state.first_batch_size, self.options.max_batch_size
        if cap is not None and cap < first and self.rule is not None:
            raise ValueError(
                f"`max_batch_size`={cap} is below the first batch of {first} samples (per_device_train_batch_size × "
                f"gradient_accumulation_steps × processes). Raise it to at least {first}, or start smaller."
            )
        if self._cap_rises:
            cap = self._default_cap(share_spent=1)
        limits = [limit for limit in (cap, self.state.epoch_length, self.state.dataset_length) if limit is not None]
        return min(limits, default=2**53)

    @property
    def _cap_rises(self) -> bool:
        return self.options.max_batch_size is None and self.rule is not None

    def _default_cap(self, share_spent: float) -> int:
        """Early steps gain most from being many, so the cap starts at the first batch. See docs/tuning.md."""
        growth = DEFAULT_GROWTH
        if self.budget.samples is not None:
            growth = min(growth, self.budget.stock_steps // MIN_STEPS)
        return max(self.state.first_batch_size * max(math.ceil(growth * math.sqrt(share_spent)), 1), 2)

    def cap_at(self, cursor: Cursor) -> int:
        if not self._cap_rises:
            return self.cap
        return min(self.cap, self._default_cap(self.budget.position(cursor, resized=True) / self.budget.stock_steps))

    def begin(self, optimizer_has_constant_step_size: bool) -> None:
        if self.lr_scaling == "auto" and optimizer_has_constant_step_size:
            self.lr_scaling = "none"
        self.messages.info(self._describe())
        self._warn_if_idle()
        if self.state.resized and self.state.batch_size > self.cap and self.options.max_batch_size is not None:
            self._resize(self.cap, "the cap is below the checkpoint's batch size")
        self._follow_schedule()

    def tests(self, start: Cursor, end: Cursor) -> bool:
        """Whether the step between the two cursors is tested."""
        if self.rule is None or (self.state.batch_size >= self.cap_at(end) and not self.options.monitor_only):
            return False
        before, after = (self.budget.position(cursor, self.state.resized) for cursor in (start, end))
        return self.cadence.is_due(end.step, before, after)

    def after_step(self, tested: bool, statistics: Statistics | None) -> None:
        """Choose the next step's size. `statistics` is None where the step could not be measured."""
        self._follow_schedule()
        if not tested:
            return
        if self.state.batch_size == 1 and self.options.monitor_only:
            self.messages.warn("one sample", "a step of one sample has no variance to monitor. Use a larger batch.")
        elif self.state.batch_size == 1:
            self._resize(2, "a step of one sample has no variance, so a test needs two")
        elif statistics is not None and not statistics.is_finite:
            self.messages.warn(
                "non-finite",
                f"the gradient statistics of step {self.state.cursor.step} are not finite. Such tests are skipped, "
                "and the batch size stays as it is.",
            )
        elif statistics is not None:
            self._apply_test(statistics)

    def _apply_test(self, statistics: Statistics) -> None:
        assert self.rule is not None
        state, threshold = self.state, self.rule.threshold(statistics)
        cap = state.batch_size if self.options.monitor_only else self.cap_at(state.cursor)
        size = next_batch_size(state.batch_size, threshold, cap)
        record: dict[str, Any] = {
            "step": state.cursor.step,
            "samples_seen": state.cursor.samples_seen,
            "batch_size": state.last_step_size,
            "next_batch_size": size,
        }
        figures = {
            "grad_variance": statistics.variance,
            "grad_norm_sq": statistics.norm_sq,
            "grad_noise_scale": ratio(statistics.variance, statistics.norm_sq),
            # JSON has no infinity, so a test that no size can pass asks for the cap.
            "required_batch_size": math.ceil(threshold) if threshold < 2**63 else self.cap,
            "grad_inner_product_variance": statistics.inner_product_variance,
            "grad_orthogonal_variance": statistics.orthogonal_variance,
        }
        if self.options.monitor_only:
            figures["grad_noise_scale"] = smoothed_noise_scale([*state.history, record | figures])
        state.unlogged = {key: value for key, value in figures.items() if value is not None and math.isfinite(value)}
        state.history.append(record | state.unlogged)
        self._resize(size, f"the test asks for {state.unlogged['required_batch_size']:,}")

    def _follow_schedule(self) -> None:
        if self.options.schedule is None:
            return
        seen = self.state.cursor.samples_seen
        size = self.options.schedule(seen)
        if size is not None:
            self._resize(min(whole_number(f"schedule({seen})", size), self.cap), "as scheduled")

    def _resize(self, size: int, reason: str) -> None:
        state, cursor, before = self.state, self.state.cursor, self.state.batch_size
        if size == before:
            return
        is_over = not self.budget.steps_left(cursor, before, state.resized)
        state.batch_size, state.resized = size, True
        state.resizes.append([cursor.step, cursor.samples_seen, size])
        if is_over:
            return
        gain = "" if self.lr_scaling == "none" else f"; learning rate ×{self.lr_gain:.3g}"
        self.messages.info(f"after step {cursor.step:,}, batch size {before:,} → {size:,} ({reason}){gain}.")
        steps = cursor.step + self.budget.steps_left(cursor, size, resized=True)
        if steps < min(FEW_STEPS, self.budget.stock_steps / 2):
            self.messages.warn(
                "few steps",
                f"at batch size {size:,} this run has only {steps} optimizer steps in all, where a constant batch has "
                f"{self.budget.stock_steps:,}. So few steps may train poorly: lower `max_batch_size`, or train longer.",
            )

    @property
    def lr_gain(self) -> float:
        """The factor on the scheduled learning rate at the current batch size."""
        first = self.state.first_batch_size
        growth = self.state.batch_size / min(first, self.state.epoch_length or first)  # no step exceeds an epoch
        if self.lr_scaling == "auto":
            return min(math.sqrt(growth), MAX_AUTO_LR_GAIN)
        return {"none": 1.0, "sqrt": math.sqrt(growth), "linear": growth}[self.lr_scaling]

    def _describe(self) -> str:
        first = f"first batch {self.state.first_batch_size:,}"
        scaling = {
            "auto": f"learning rate × √growth, at most ×{MAX_AUTO_LR_GAIN:g}",
            "none": "learning rate not scaled",
            "sqrt": "learning rate × √growth",
            "linear": "learning rate × growth",
        }[self.lr_scaling]
        if self.rule is None:
            return f"fixed schedule {self.options.schedule}; {first}; {scaling} (`lr_scaling`)."
        interval = self.cadence.interval
        every = "step" if interval == 1 else f"{interval:,} steps"
        if self.cadence.follows_budget:
            every = f"{interval / self.budget.stock_steps:.1%} of the run"
        tests = f"{self.rule} every {every} (`test_every`)"
        if self.options.monitor_only:
            return f"monitoring only, with the {tests}; the batch stays at {self.state.batch_size:,}."
        rising = "rising over the run to " if self._cap_rises and self.cap > self.state.first_batch_size else ""
        cost = " `max_steps` fixes the steps, so a larger batch makes this run longer." * (self.budget.samples is None)
        return f"{tests}; {first}; cap {rising}{self.cap:,} (`max_batch_size`); {scaling} (`lr_scaling`).{cost}"

    def _warn_if_idle(self) -> None:
        if self.rule is None or self.state.resized:
            return
        steps = self.budget.stock_steps
        if self.cadence.interval > steps and not self.cadence.includes_first_step:
            self.messages.warn(
                "no test",
                f"no test will run, so the batch will not grow: tests come every {self.cadence.interval:,} steps, and "
                f"this run has {steps:,}. Set `test_every` or lower `logging_steps`.",
            )
        elif self.cap <= self.state.batch_size and not self.options.monitor_only:
            self.messages.warn(
                "no test",
                f"no test will run, because the first batch is already at the cap of {self.cap:,}. The default cap "
                f"leaves a run at least {MIN_STEPS} steps, and no cap exceeds the data set. Set `max_batch_size`, or "
                "start from a smaller batch.",
            )

    def summarise(self) -> None:
        state, cursor = self.state, self.state.cursor
        done = f"{cursor.step:,} steps on {cursor.samples_seen:,} samples, with {len(state.history):,} tests"
        if state.resized:
            stock = math.ceil(cursor.samples_seen / state.first_batch_size)
            self.messages.info(
                f"{done}. The batch went from {state.first_batch_size:,} to {state.batch_size:,}; a constant batch "
                f"takes about {stock:,} steps for as many samples."
            )
        elif self.options.monitor_only and state.history:
            noise = smoothed_noise_scale(state.history)
            advice = (
                "The gradient was too noisy to measure its noise scale, which suggests a batch size well above"
                if noise is None
                else f"The gradient noise scale suggests a batch size of about {max(round(noise), 1):,}, against"
            )
            self.messages.info(f"{done}. {advice} this run's {state.batch_size:,}.")
        else:
            self.messages.info(f"{done}. The batch stayed at {state.batch_size:,}.")
