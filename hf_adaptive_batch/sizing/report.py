"""What a run says about its batch size: at the start, at each resize, and at the end."""

import math

from ..utils.messages import Messages
from .noise import monitored_noise_scale
from .strategies import FEWEST_STEPS, Strategy

# A batch of this many times the noise scale that the tests have shown wastes most of its samples.
_FAR_BEYOND = 8


class Report:
    def __init__(self, strategy: Strategy, messages: Messages) -> None:
        self._strategy = strategy
        self._options = strategy.options
        self._budget = strategy.budget
        self._state = strategy.state
        self._messages = messages

    def start(self) -> None:
        self._messages.info(self._strategy.describe())
        if self._options.rule is None:
            return
        if not self._state.resized:
            self._warn_if_idle(self._strategy.largest_size)
        if self._budget.is_in_steps and self._strategy.may_resize:
            self._warn_of_longer_run()

    def _warn_if_idle(self, largest_size: int) -> None:
        options, size, steps = self._options, self._state.batch_size, self._budget.stock_steps
        interval = self._strategy.test_interval
        smallest_growth = size + 1 if options.pinning.exact_sizes else size + self._state.first_device_batch_size
        if largest_size < smallest_growth and self._strategy.may_resize:
            remedy = f"Set `max_batch_size`={4 * size} and `test_every`={max(steps // 20, 1)} to grow anyway"
            if options.max_batch_size is not None:
                remedy = "Raise `max_batch_size`"
            if size >= (self._state.epoch_length or math.inf):
                remedy = "Start from a smaller batch"
            elif self._budget.is_in_steps and options.max_batch_size is None:
                remedy = "Set `steps_as_samples=True`, if the run has a few hundred steps or more"
            self._messages.warn(
                "idle",
                f"the batch will not grow: in this run of {steps:,} steps, the first batch is already at the cap. "
                f"{remedy}.",
            )
        elif interval > steps and not self._strategy.cadence.includes_first_step:
            self._messages.warn(
                "idle",
                f"no test will run, so the batch will not grow: tests come every {interval:,} steps, and this run has "
                f"{steps:,}. Set `test_every`={max(steps // 20, 1)}.",
            )

    def _warn_of_longer_run(self) -> None:
        strategy, steps, first = self._strategy, self._budget.stock_steps, self._state.first_batch_size
        stride = strategy.cadence.interval * max(steps // (1000 * strategy.cadence.interval), 1)
        starts_at_once = strategy.follows_noise_scale and self._options.max_batch_size is not None
        samples = sum(
            (strategy.cap_at(start).size if start or starts_at_once else first) * min(stride, steps - start)
            for start in range(0, steps, stride)
        )
        if (factor := samples / (first * steps)) > 1:
            self._messages.warn(
                "max_steps",
                f"`max_steps` counts optimizer steps, so as the batch grows this run may train on up to {factor:.1f}× "
                "the data, and take longer. Set `steps_as_samples=True` to see the same data in fewer steps.",
            )

    def resize(self, before: int, reason: str, noise_scale: float | None) -> None:
        options, state, size = self._options, self._state, self._state.batch_size
        scaling, follows_noise_scale = self._strategy.scaling, self._strategy.follows_noise_scale
        gain = f"; learning rate ×{scaling.gain(state.growth):.3g}" if scaling.power else ""
        self._messages.info(f"after step {state.cursor.step:,}, batch size {before:,} → {size:,} ({reason}){gain}.")
        if follows_noise_scale and options.max_batch_size is None:
            return
        is_unchecked = options.lr_scaling == "auto" and not follows_noise_scale and options.max_batch_size
        if is_unchecked and noise_scale is not None and size > _FAR_BEYOND * noise_scale:
            self._messages.warn(
                "beyond the noise",
                f"a batch of {size:,} is far beyond the noise scale of {noise_scale:,.0f} that the tests have shown, "
                "which may cost quality. Set `noise_cap=1` beside `max_batch_size` to hold the batch near it.",
            )
        steps = state.cursor.step + self._budget.steps_left(state.cursor, size, resized=True)
        if steps < min(FEWEST_STEPS, self._budget.stock_steps / 2):
            self._messages.warn(
                "few steps",
                f"at batch size {size:,} this run has only {steps} optimizer steps in all, where a constant batch has "
                f"{self._budget.stock_steps:,}. So few steps may train poorly: lower `max_batch_size`, or train "
                "longer.",
            )

    def no_variance(self, what: str) -> None:
        self._messages.warn(
            "no variance",
            f"a step of one {what} has no variance, so its test is skipped. Use `gradient_accumulation_steps=2`.",
        )

    def no_room(self) -> None:
        self._messages.warn(
            "no room",
            "a pass does not fit in memory beside the gradient of the one before, so the batch goes back to its first "
            "size for good. To let it grow, halve `per_device_train_batch_size` and double "
            "`gradient_accumulation_steps`.",
        )

    def not_finite(self) -> None:
        self._messages.warn(
            "not finite",
            f"the gradient statistics of step {self._state.cursor.step} are not finite. Such tests are skipped, and "
            "the batch size stays as it is.",
        )

    def summary(self) -> None:
        state, steps = self._state, self._state.cursor.step
        done = f"{steps:,} steps on {state.samples_seen:,} samples, with {len(state.history):,} tests."
        if state.resizes and state.resizes[0][0] < steps:
            stock = self._budget.stock_steps_for(state.cursor.samples_seen)
            saved = f"saved {stock - steps:,}" if stock >= steps else f"added {steps - stock:,}"
            done += (
                f" The batch went from {state.first_batch_size:,} to {state.largest_step_size:,}, which "
                f"{saved} steps against the {stock:,} of a constant batch. `train_loss` averages over steps, so it "
                "overweighs the early ones: compare runs by their evaluations."
            )
        elif self._options.monitor_only and state.history:
            noise = monitored_noise_scale(state.history)
            advice = (
                "The gradient was too noisy to measure its noise scale, which suggests a batch size well above"
                if noise is None
                else f"The gradient noise scale suggests a batch size of about {max(round(noise), 1):,}, against"
            )
            done += f" {advice} this run's {state.batch_size:,}."
        else:
            done += f" The batch stayed at {state.first_batch_size:,}."
        self._messages.info(done + self._advice_on_first_batch())

    def _advice_on_first_batch(self) -> str:
        """Judged by the median test of the first half. Later, the decaying rate raises the noise scale."""
        state = self._state
        early = [test for test in state.history if 2 * test["samples_seen"] <= state.samples_seen] or state.history
        measured = (monitored_noise_scale([test]) for test in early)
        scales = sorted(math.inf if scale is None else scale for scale in measured)
        if self._options.monitor_only or len(scales) < 2 or scales[len(scales) // 2] >= state.first_batch_size:
            return ""
        scale = max(scales[len(scales) // 2], 1)
        return (
            f" The first batch was above the noise scale of about {scale:,.0f}: a smaller one, such as "
            f"{2 ** max(int(math.log2(scale)) - 1, 0)}, with a learning rate tuned for it, may train better."
        )
