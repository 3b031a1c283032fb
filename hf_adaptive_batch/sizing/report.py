"""What a run says about its batch size: at the start, at each resize, and at the end."""

import math

from ..utils.messages import Messages
from .budget import Budget
from .cadence import STEPS_PER_TEST, Cadence
from .caps import FEWEST_STEPS, Caps
from .noise import monitored_noise_scale
from .options import Options
from .scaling import Scaling
from .state import RunState

# A batch of this many times the noise scale that the tests have shown wastes most of its samples.
_FAR_BEYOND = 8


class Report:
    def __init__(self, options: Options, budget: Budget, cadence: Cadence, state: RunState, messages: Messages) -> None:
        self._options = options
        self._budget = budget
        self._cadence = cadence
        self._state = state
        self._messages = messages

    def start(self, scaling: Scaling, caps: Caps, largest_size: int) -> None:
        options, state = self._options, self._state
        first, scaled = f"first batch {state.first_batch_size:,}", f"{scaling} (`lr_scaling`)"
        if options.rule is None:
            self._messages.info(f"fixed schedule {options.schedule}; {first}; {scaled}.")
            return
        tests = f"{options.rule} {self._describe_cadence()} (`test_every`)"
        if options.monitor_only:
            self._messages.info(f"monitoring only, with the {tests}; the batch stays at {state.batch_size:,}.")
        else:
            self._messages.info(f"{tests}; {first}; cap {self._describe_cap(largest_size)}; {scaled}.")
        if not state.resized:
            self._warn_if_idle(largest_size)
        if self._budget.samples is None and not options.monitor_only:
            self._warn_of_longer_run(caps.most_samples() / (state.first_batch_size * self._budget.stock_steps))

    @property
    def _tests_choose_their_steps(self) -> bool:
        return self._options.noise_multiple is not None and self._options.test_every is None

    def _describe_cadence(self) -> str:
        interval = self._cadence.interval
        if self._tests_choose_their_steps:
            if interval < STEPS_PER_TEST:
                return f"thinned to every {STEPS_PER_TEST} steps or more, since testing at each log would slow the run"
            return "at each log and between them"
        if self._cadence.follows_budget:
            return f"every {interval / self._budget.stock_steps:.1%} of the run"
        return "every step" if interval == 1 else f"every {interval:,} steps"

    def _describe_cap(self, largest_size: int) -> str:
        multiple = self._options.noise_multiple
        if multiple is not None:
            return f"{multiple:g} × the noise scale (`noise_cap`), and at most {largest_size:,}"
        rises = self._options.max_batch_size is None and largest_size > self._state.first_batch_size
        return f"{'rising over the run to ' * rises}{largest_size:,} (`max_batch_size`)"

    def _warn_if_idle(self, largest_size: int) -> None:
        options, size, steps = self._options, self._state.batch_size, self._budget.stock_steps
        interval = STEPS_PER_TEST if self._tests_choose_their_steps else self._cadence.interval
        smallest_growth = size + 1 if options.wants_exact_sizes else size + self._state.first_device_batch_size
        if largest_size < smallest_growth and not options.monitor_only:
            remedy = f"Set `max_batch_size`={4 * size} and `test_every`={max(steps // 20, 1)} to grow anyway"
            if options.max_batch_size is not None:
                remedy = "Raise `max_batch_size`"
            if size >= (self._state.epoch_length or math.inf):
                remedy = "Start from a smaller batch"
            elif self._budget.samples is None and options.max_batch_size is None:
                remedy = "Set `steps_as_samples=True`, if the run has a few hundred steps or more"
            self._messages.warn(
                "idle",
                f"the batch will not grow: in this run of {steps:,} steps, the first batch is already at the cap. "
                f"{remedy}.",
            )
        elif interval > steps and not self._cadence.includes_first_step:
            self._messages.warn(
                "idle",
                f"no test will run, so the batch will not grow: tests come every {interval:,} steps, and this run has "
                f"{steps:,}. Set `test_every`={max(steps // 20, 1)}.",
            )

    def _warn_of_longer_run(self, factor: float) -> None:
        if factor > 1:
            self._messages.warn(
                "max_steps",
                f"`max_steps` counts optimizer steps, so as the batch grows this run may train on up to {factor:.1f}× "
                "the data, and take longer. Set `steps_as_samples=True` to see the same data in fewer steps.",
            )

    def resize(self, before: int, reason: str, scaling: Scaling, noise_scale: float | None) -> None:
        options, state, size = self._options, self._state, self._state.batch_size
        gain = f"; learning rate ×{scaling.gain(state.growth):.3g}" if scaling.power else ""
        self._messages.info(f"after step {state.cursor.step:,}, batch size {before:,} → {size:,} ({reason}){gain}.")
        if options.noise_multiple is not None and options.max_batch_size is None:
            return
        is_unchecked = options.lr_scaling == "auto" and options.noise_multiple is None and options.max_batch_size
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
