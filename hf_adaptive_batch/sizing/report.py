"""What a run says about its batch size: at the start, at each resize, and at the end."""

from itertools import groupby

from ..utils.messages import Messages
from .advice import NoiseScale, early_noise_scale, settings_for
from .loss_watch import NOT_FINITE, Jump
from .recorded_run import RecordedRun
from .retreats import Cause, Retreat
from .rules import monitored_noise_scale
from .strategies import FEWEST_STEPS, Bound, Fall, Multiples, Strategy

# A start below the user's batch is named if one of the first tests puts the noise scale this many times below it.
_EARLY_TESTS, _FAR_BELOW = 2, 3
_FEWEST_TESTS = 10
_START_SMALL = '`min_batch_size="auto"`, which starts without the accumulation and brings it back as the noise rises'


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
            self._messages.warn(obstacle + self._advice_to_start_small + self._advice_to_regroup)
        self._warn_of_idle_minimum()
        if isinstance(options.schedule, RecordedRun):
            self._warn_of_gaps(options.schedule)
        if obstacle or not strategy.may_resize:
            return
        if strategy.optimizer.has_own_clock:
            self._messages.warn(f"{self._own_clock}, so it will fall behind as the batch grows.")
        if options.rule is None:
            return
        self._warn_of_few_tests()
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
    def _advice_to_regroup(self) -> str:
        """Regrouping takes no more passes than the user's batches would, so a step of one batch gains nothing."""
        one_pass = self._state.first_batch_size // self._state.first_accumulation_steps
        if self._options.regroup is not None or self._state.starting_size <= one_pass:
            return ""
        return (
            " You may still save time with `regroup=True`, which runs each step's samples in fewer, fuller passes and "
            "keeps its gradient."
        )

    @property
    def _could_start_small(self) -> bool:
        is_chosen = self._options.min_batch_size is not None or self._options.schedule is not None
        return self._state.first_accumulation_steps > 1 and not (is_chosen or self._strategy.optimizer.has_own_clock)

    @property
    def _advice_to_start_small(self) -> str:
        is_of_use = self._could_start_small and self._strategy.may_resize
        return f" For a better model from the same samples, try {_START_SMALL}." if is_of_use else ""

    def _warn_of_idle_minimum(self) -> None:
        state = self._state
        if self._options.min_batch_size is None or state.min_batch_size is not None:
            return
        reason = f"in whole device batches it is your usual batch of {state.first_batch_size:,}. Lower it."
        if state.cursor.step:
            reason = "the checkpoint's run did not start with it. Start a new run to use it."
        elif state.first_accumulation_steps == 1:
            reason = (
                "your run has no accumulation to leave out. To give it some, divide `per_device_train_batch_size` by "
                "4, say, and set `gradient_accumulation_steps=4`."
            )
        self._messages.warn(f"`min_batch_size` has no effect, because {reason}")

    def _warn_of_few_tests(self) -> None:
        """Under the paper's fixed cap, only a test lets the batch grow."""
        strategy, options = self._strategy, self._options
        if options.follows_noise_scale or options.max_batch_size is None or self._state.cursor.step:
            return
        steps, cadence = strategy.steps_at_start, strategy.cadence
        if (tests := steps // cadence.interval + cadence.includes_first_step) < min(_FEWEST_TESTS, steps):
            interval = steps // (5 * _FEWEST_TESTS)
            other = f"`test_every`={interval}, or " if interval > 1 else ""
            self._messages.warn(
                f"this run will have at most {tests} test{'s' * (tests != 1)}, and its batch grows only after one. Set "
                f"{other}`test_every`=1 for the paper's Algorithm 1."
            )

    def after_test(self) -> None:
        """Names `min_batch_size` once, while there is still time to start again."""
        tests, first = self._state.history, self._state.first_batch_size
        if len(tests) > _EARLY_TESTS or not (self._could_start_small and self._options.has_default_cap):
            return
        *earlier, scale = (monitored_noise_scale(tests[:count]) or first for count in range(1, len(tests) + 1))
        if _FAR_BELOW * scale < first and not any(_FAR_BELOW * own < first for own in earlier):
            self._messages.info(
                f"your batch of {first:,} is far above the gradient's noise scale, which is about {max(scale, 1):,.0f} "
                f"so far. For a better model from the same samples, start again with {_START_SMALL}."
            )

    def _warn_of_gaps(self, run: RecordedRun) -> None:
        if not run.is_finished:
            self._messages.warn(
                f"the run in {run} had not finished when it was saved. Its sizes are repeated up to that point, and "
                "the last one then stays."
            )
        if run.is_from_older_release:
            self._messages.warn(
                f"the run in {run} is from an earlier release. Its sizes are repeated, but its learning rate may have "
                "followed them differently. If it had options as `adaptive_*` arguments or flags, set `lr_scaling` "
                "again."
            )

    @property
    def _own_clock(self) -> str:
        return f"{self._strategy.optimizer.name} sets its rate from its own count of steps"

    def _obstacle(self, multiples: Multiples) -> str | None:
        """Why the run will not do what its options ask for."""
        strategy, size, steps = self._strategy, self._state.batch_size, self._strategy.steps_at_start
        cap, test_every = strategy.highest_cap, f"`test_every`={max(steps // 20, 1)}"
        if strategy.may_resize and strategy.ceiling.bound is Bound.OPTIMIZER:
            return f"the batch will not grow: {self._own_clock}. Use an optimizer whose rate a scheduler sets."
        if self._options.rule is None or (self._state.resized and self._state.cursor.step):
            return None
        if strategy.may_resize and not strategy.room_under(cap, multiples):
            reason = (
                f"a run of {steps:,} steps is too short. To grow anyway, at some risk to quality, set "
                f"`max_batch_size`={4 * size}, `noise_cap`=2 and {test_every}"
            )
            if cap.bound is Bound.MAX_BATCH_SIZE:
                reason = "the first batch is at the cap. Raise `max_batch_size`"
            elif cap.bound is Bound.DATA_SET:
                reason = "the first batch is most of the data set. Start from a smaller one"
            elif self._budget.is_in_steps:
                reason = (
                    f"under `max_steps`={steps:,} it grows only from the first logging step on, which comes too late. "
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
            (strategy.cap_at(start).size if start or self._options.follows_noise_scale else first)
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

    def spikes(self, retreat: Retreat) -> None:
        self._retreat(retreat, "the gradient's norm keeps spiking, as it does when SGD's rate is too high")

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
        remedy = f"set `max_batch_size={max(size // 2, self._state.starting_size)}`"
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
        gain = ""
        if scaling.power:
            steady = scaling.gain(state.growth)
            highest = scaling.gain(state.growth, max(state.adam_noise, default=1 / state.growth_at(before)))
            gain = f" The learning rate is ×{steady:.3g}."
            if highest > 1.01 * steady:
                gain = f" The learning rate is up to ×{highest:.3g} at first, and ×{steady:.3g} once Adam catches up."
        self._messages.info(f"after step {state.cursor.step:,}, batch size {before:,} → {size:,} ({reason}).{gain}")
        steps = state.cursor.step + self._budget.steps_left(state.cursor, size, resized=True)
        if steps < min(FEWEST_STEPS, self._budget.stock_steps / 2):
            self._messages.warn(
                f"at batch size {size:,} this run has only {steps} optimizer steps in all, where a constant batch has "
                f"{self._budget.stock_steps:,}. So few steps may train poorly: lower `max_batch_size`, or train "
                "longer.",
                topic="few steps",
            )

    def summary(self, timing: str, passes: str, learning_rate: float, folder: str, has_saved: bool) -> None:
        """`has_saved` says whether the run's last step has left a checkpoint in `folder`."""
        state = self._state
        tests = "1 test" if len(state.history) == 1 else f"{len(state.history):,} tests"
        done = f"the run took {state.cursor.step:,} steps on {state.samples_seen:,} samples, with {tests}."
        taken = list({step: size for step, _, size in state.resizes if step < state.cursor.step}.values())
        if set(taken) - {state.first_batch_size}:
            lines = [
                f"{done} {self._describe_sizes(taken)}",
                self._describe_retreats(),
                passes,
                timing,
                "Compare runs by their evaluations: `train_loss` gives the early, small steps too much weight.",
                self._describe_repeating(folder, has_saved),
            ]
        elif not self._strategy.may_resize and state.history:
            lines = [done, passes, *self._advice_after_monitoring(learning_rate)]
        else:
            lines = [
                f"{done} The batch stayed at {state.first_batch_size:,}.",
                passes,
                self._advice_on_start(learning_rate),
            ]
        self._messages.info("\n  ".join(filter(None, lines)))

    def _describe_sizes(self, taken: list[int]) -> str:
        state = self._state
        steps, stock = state.cursor.step, state.cursor.stock_step
        difference = f"{abs(stock - steps):,} step{'s' * (abs(stock - steps) != 1)}"
        saved = f"saved {difference} of" if stock >= steps else f"added {difference} to"
        path = [state.starting_size, state.largest_step_size, min(taken[-1], state.largest_step_size)]
        way = " to ".join(f"{size:,}" for size, _ in groupby(path))
        way = f"went from {way}" if len(set(path)) > 1 else f"went down to {min(taken):,} and back"
        way = f"stayed at {taken[0]:,}" if state.min_batch_size and len(set(taken)) == 1 else way
        usual = f"your usual batch of {state.first_batch_size:,}" if state.min_batch_size else "a constant batch"
        return f"The batch {way}, which {saved} the {stock:,} that {usual} takes."

    def _describe_retreats(self) -> str:
        causes = {
            Cause.LOSS_JUMP: "the loss jumped",
            Cause.GRADIENT_SPIKES: "the gradient kept spiking",
            Cause.NOISE_SCALE: "the noise scale fell",
        }
        each = [
            f"from {retreat.batch_size:,} to {retreat.next_batch_size:,} after step {retreat.step:,}, when "
            f"{causes[Cause(retreat.cause)]}"
            for retreat in self._state.retreats
        ]
        if len(each) > 1:
            return f"It went back {len(each)} times, most recently {each[-1]}."
        return f"It went back once, {each[0]}." if each else ""

    def _describe_repeating(self, folder: str, has_saved: bool) -> str:
        if isinstance(run := self._options.schedule, RecordedRun):
            return f"This repeated the batch sizes of the run in {run}."
        if run is not None:
            return ""
        first = "" if has_saved else "call `trainer.save_state()` now, and "
        return (
            f"To repeat these batch sizes and rates without tests, {first}pass `schedule={folder!r}` to the next run."
        )

    def _advice_after_monitoring(self, learning_rate: float) -> list[str]:
        tests = self._state.history
        early, late = early_noise_scale(self._strategy), NoiseScale.of(monitored_noise_scale(tests), tests)
        scale = max(early.value, self._state.first_batch_size) if early.is_lower_bound else early.value
        settings = settings_for(scale, self._strategy, learning_rate)
        lines = [
            f"The gradient's noise scale was {early} in the first half of the run, and {late} at its end. This "
            f"run's batch was {self._state.batch_size:,}."
        ]
        if self._could_start_small and early.value < self._state.first_batch_size and not early.is_lower_bound:
            lines.append(f"For a better model from the same samples, replace `monitor_only` with {_START_SMALL}.")
        if settings.growth > 1:
            lines.append("If memory allows, a larger device batch with as much less accumulation is faster.")
        lines.append(self._advice_on_steps(settings.growth))
        verdict = "keep your settings" if settings.growth == 1 else "use"
        return [*lines, f"For a constant batch, {verdict}: {settings}"]

    def _advice_on_steps(self, growth: float) -> str:
        if growth == 1:
            return ""
        return f"Multiply any setting that counts steps, such as `max_steps` or `warmup_steps`, by {1 / growth:.3g}."

    def _advice_on_start(self, learning_rate: float) -> str:
        state = self._state
        if state.spiking_rate is not None:
            return (
                "The gradient's norm kept spiking, as it does when SGD's rate is near its limit. Set `max_grad_norm`."
            )
        if len(state.history) < 2:
            return ""
        scale, is_lower_bound = early_noise_scale(self._strategy)
        if is_lower_bound or scale >= state.first_batch_size:
            return ""
        if self._could_start_small:
            return (
                f"That is above the noise scale of about {scale:,.0f}. You may get a better model with {_START_SMALL}."
            )
        settings = settings_for(scale, self._strategy, learning_rate)
        if settings.growth == 1:
            return ""
        return f"That is above the noise scale of about {scale:,.0f}. A smaller start may train better: {settings}."


def _describe_jump(jump: Jump) -> str:
    if jump.losses[-1] >= NOT_FINITE:
        return "is no longer finite"
    return f"has jumped from about {jump.usual:.3g} to {jump.losses[-1]:.3g}"
