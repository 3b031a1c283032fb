"""What a run says about its batch size: at the start, at each resize, and at the end."""

import math
from itertools import groupby
from statistics import median_high

from ..utils.messages import Messages
from .loss_watch import NOT_FINITE, Jump
from .retreats import Retreat
from .rules import monitored_noise_scale
from .strategies import FEWEST_STEPS, Bound, Fall, Multiples, Strategy


class Report:
    def __init__(self, strategy: Strategy, messages: Messages) -> None:
        self._strategy = strategy
        self._options = strategy.options
        self._budget = strategy.budget
        self._state = strategy.state
        self._messages = messages

    def start(self, multiples: Multiples) -> None:
        strategy, options = self._strategy, self._options
        obstacle = self._obstacle(multiples)
        if obstacle is None:
            self._messages.info(strategy.describe())
        else:
            self._messages.warn(obstacle)
        if obstacle or not strategy.may_resize:
            return
        if strategy.optimizer.has_own_clock:
            self._messages.warn(f"{self._own_clock}, so it will fall behind as the batch grows.")
        if options.rule is None:
            return
        if options.max_batch_size and options.noise_cap is None and options.lr_scaling == "auto":
            self._messages.warn(
                f"`max_batch_size` alone turns the noise cap off, so the batch may jump to {options.max_batch_size:,} "
                f"at the first test. For a plain ceiling, pass `max_batch_size={options.max_batch_size}, "
                "noise_cap=True`; `noise_cap=False` keeps the jump."
            )
        if self._budget.is_in_steps and (factor := self._most_data()) > 1:
            self._messages.warn(
                f"`max_steps` counts optimizer steps, so as the batch grows this run may train on up to {factor:.1f}× "
                "the data, and take longer. Set `steps_as_samples=True` to see the same data in fewer steps."
            )

    @property
    def _own_clock(self) -> str:
        return f"{self._strategy.optimizer.name} sets its rate from its own count of steps"

    def _obstacle(self, multiples: Multiples) -> str | None:
        """Why the run will not do what its options ask for."""
        strategy, size, steps = self._strategy, self._state.batch_size, self._budget.stock_steps
        cap, test_every = strategy.highest_cap, f"`test_every`={max(steps // 20, 1)}"
        if strategy.may_resize and strategy.ceiling.bound is Bound.OPTIMIZER:
            return f"the batch will not grow: {self._own_clock}. Use an optimizer whose rate a scheduler sets."
        if self._options.rule is None or self._state.resized:
            return None
        if strategy.may_resize and not strategy.room_under(cap, multiples):
            reason = f"a run of {steps:,} steps is too short. To grow anyway, set `max_batch_size`={4 * size}, "
            reason += f"`noise_cap`=2 and {test_every}"
            if cap.bound is Bound.MAX_BATCH_SIZE:
                reason = "the first batch is at the cap. Raise `max_batch_size`"
            elif cap.bound is Bound.DATA_SET:
                reason = "the first batch is most of the data set. Start from a smaller one"
            elif self._budget.is_in_steps:
                reason = (
                    f"under `max_steps`={steps:,} it waits for a log before the run's last tenth, and there is none. "
                    "Set `steps_as_samples=True`, or lower `logging_steps`"
                )
            return f"the batch will not grow: {reason}."
        if strategy.has_tests_in_time:
            return None
        outcome = " in time, so the batch will not grow" if strategy.may_resize else ""
        return f"no test will run{outcome}: this run has only {steps:,} steps. Set {test_every}."

    def _most_data(self) -> float:
        """What a run that only `max_steps` bounds may come to see, as a multiple of the stock run's data."""
        strategy, steps, first = self._strategy, self._budget.stock_steps, self._state.first_batch_size
        stride = strategy.cadence.interval * max(steps // (1000 * strategy.cadence.interval), 1)
        samples = sum(
            (strategy.cap_at(start).size if start or strategy.follows_noise_scale else first)
            * min(stride, steps - start)
            for start in range(0, steps, stride)
        )
        return samples / (first * steps)

    def reason_for_growth(self, bound: Bound | None) -> str:
        """`bound` is what kept the batch below the size that the test asks for."""
        if bound is None:
            return "as the test asks"
        if (noise_scale := self._state.history[-1].get("smoothed_noise_scale")) is None:
            return f"limited by {bound.value}"
        noise = f"the gradient's noise scale is about {noise_scale:,.0f}"
        return noise if bound is Bound.NOISE_SCALE else f"{noise}; limited by {bound.value}"

    def loss_jump(self, retreat: Retreat, jump: Jump) -> None:
        self._retreat(retreat, f"the loss {_describe_jump(jump)}")

    def fall(self, retreat: Retreat, fall: Fall) -> None:
        cause = (
            f"{len(fall.tests)} tests in a row found that the noise scale has fallen to about {fall.noise_scale:,.0f}"
        )
        self._retreat(retreat, cause)

    def _retreat(self, retreat: Retreat, cause: str) -> None:
        outlook = "It grows again when new tests call for it."
        if retreat.was_unstable:
            outlook = (
                f"A batch of {retreat.batch_size:,} may be unstable, so it grows to half of that at most until your "
                "scheduler lowers the rate."
            )
        with_rate = ", and the learning rate with it" if self._strategy.scaling.power else ""
        self._messages.warn(
            f"after step {retreat.step:,}, the batch goes back from {retreat.batch_size:,} to "
            f"{retreat.next_batch_size:,}{with_rate}, because {cause}. {outlook}"
        )

    def blow_up(self, jump: Jump) -> None:
        """For a run whose sizes are the user's choice."""
        options, size = self._options, self._state.batch_size
        remedy = f"set `max_batch_size={max(size // 2, self._state.first_batch_size)}`"
        if self._strategy.scaling.power:
            remedy += ' or `lr_scaling="none"`'
        default = "`eta=0.1` in place of the `schedule`" if options.schedule else "`noise_cap=True`"
        self._messages.warn(
            f"by step {self._state.cursor.step:,}, at a batch size of {size:,}, the loss {_describe_jump(jump)}. Your "
            f"options fix the sizes, so the batch stays. Unless the data has changed here, resume from an earlier "
            f"checkpoint and {remedy}. With {default}, the batch goes back by itself.",
            topic="blow-up",
        )

    def resize(self, before: int, reason: str) -> None:
        state, size, scaling = self._state, self._state.batch_size, self._strategy.scaling
        gain = f"; learning rate ×{scaling.gain(state.growth):.3g}" if scaling.power else ""
        self._messages.info(f"after step {state.cursor.step:,}, batch size {before:,} → {size:,} ({reason}){gain}.")
        steps = state.cursor.step + self._budget.steps_left(state.cursor, size, resized=True)
        if steps < min(FEWEST_STEPS, self._budget.stock_steps / 2):
            self._messages.warn(
                f"at batch size {size:,} this run has only {steps} optimizer steps in all, where a constant batch has "
                f"{self._budget.stock_steps:,}. So few steps may train poorly: lower `max_batch_size`, or train "
                "longer.",
                topic="few steps",
            )

    def summary(self, timing: str, learning_rate: float) -> None:
        state, steps = self._state, self._state.cursor.step
        tests = "1 test" if len(state.history) == 1 else f"{len(state.history):,} tests"
        done = f"{steps:,} steps on {state.samples_seen:,} samples, with {tests}."
        taken = list({step: size for step, _, size in state.resizes if step < steps}.values())
        if set(taken) - {state.first_batch_size}:
            stock = state.cursor.stock_step
            saved = f"saved {stock - steps:,}" if stock >= steps else f"added {steps - stock:,}"
            path = [state.first_batch_size, state.largest_step_size, min(taken[-1], state.largest_step_size)]
            way = " to ".join(f"{size:,}" for size, _ in groupby(path))
            way = f"went from {way}" if len(set(path)) > 1 else f"went down to {min(taken):,} and back"
            done += (
                f" The batch {way}, which {saved} steps against the {stock:,} of a constant batch.{timing} Compare "
                "runs by their evaluations: `train_loss` overweighs the early steps."
            )
        elif not self._strategy.may_resize and state.history:
            noise = monitored_noise_scale(state.history)
            advice = (
                "The gradient was too noisy to measure its noise scale, which suggests a batch size well above"
                if noise is None
                else f"The gradient noise scale suggests a batch size of about {max(round(noise), 1):,}, against"
            )
            done += f" {advice} this run's {state.batch_size:,}."
        else:
            done += f" The batch stayed at {state.first_batch_size:,}.{self._advice_on_first_batch(learning_rate)}"
        self._messages.info(done)

    def _advice_on_first_batch(self, learning_rate: float) -> str:
        """Judged by the median test of the first half. Later, the decaying rate raises the noise scale."""
        state = self._state
        early = [test for test in state.history if 2 * test["samples_seen"] <= state.samples_seen] or state.history
        scales = [monitored_noise_scale([test]) or math.inf for test in early]
        if len(scales) < 2 or (scale := max(median_high(scales), 1)) >= state.first_batch_size:
            return ""
        # Accumulation goes first, since it does nothing for speed.
        device_batch, accumulation = state.first_device_batch_size, state.first_accumulation_steps
        own = device_batch * accumulation
        wanted = max(int(own * scale / 2 / state.first_batch_size), 1)
        device_batch, accumulation = min(device_batch, wanted), max(wanted // device_batch, 1)
        if device_batch * accumulation == own:
            return ""
        rate = learning_rate * (device_batch * accumulation / own) ** self._strategy.scaling.power
        return (
            f" That is above the noise scale of about {scale:,.0f}. A smaller start may train better: "
            f"per_device_train_batch_size={device_batch}, gradient_accumulation_steps={accumulation}, "
            f"learning_rate={rate:.2g}."
        )


def _describe_jump(jump: Jump) -> str:
    if jump.losses[-1] >= NOT_FINITE:
        return "is no longer finite"
    return f"has jumped from about {jump.usual:.3g} to {jump.losses[-1]:.3g}"
