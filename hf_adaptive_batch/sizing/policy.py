"""Algorithm 1 of the paper: from a test's statistics to the next batch size."""

import math
from itertools import pairwise

from ..utils.messages import Messages
from .budget import round_up
from .cadence import STEPS_PER_TEST
from .loss_watch import Jump, Reading
from .report import Report
from .retreats import (
    SPIKE,
    SPIKES_IN_A_SETBACK,
    SPIKES_THAT_HOLD,
    STEPS_OF_BLAME,
    STEPS_PER_SPIKE_COUNT,
    Cause,
    Retreat,
)
from .rules import Statistics, next_batch_size
from .strategies import Fall, Multiples, Strategy

_AT_THE_FLOOR = "the least for this stage of the run, which bounds its number of steps"


class BatchPolicy:
    """Owns the batch size and the history of tests. `multiple` is always what a new size must be a multiple of."""

    def __init__(self, strategy: Strategy, messages: Messages) -> None:
        self.strategy = strategy
        self.report = Report(strategy, messages)
        self._messages = messages
        self._options = strategy.options
        self._state = strategy.state

    def begin(self, multiples: Multiples) -> None:
        state, ceiling = self._state, self.strategy.ceiling.size
        self.report.start(multiples)
        if state.resized and self._options.max_batch_size is not None and state.batch_size > ceiling:
            self._resize(ceiling, "the cap is below the checkpoint's batch size")
        self.follow_schedule(multiples.of_size)

    def after_test(self, statistics: Statistics, multiples: Multiples) -> None:
        """The next size is min(cap, max(b, ⌈T⌉))."""
        state, rule = self._state, self._options.rule
        assert rule is not None
        if not statistics.is_finite:
            self._messages.warn(
                f"the gradient statistics of step {state.cursor.step} are not finite. Such tests are skipped, and the "
                "batch size stays as it is.",
                topic="nan",
            )
            self.follow_floor()
            return
        threshold = rule.threshold(statistics)
        # JSON has no infinity, so a test that no size can pass asks for the cap.
        required = math.ceil(threshold) if threshold < 2**63 else self.strategy.highest_cap.size
        self._record(statistics, required)
        self.report.after_test()
        if state.retreats and state.retreats[-1].step == state.cursor.step:
            return  # the loss has just jumped, and this test is from before the retreat
        if fall := self.strategy.fallen_cap():
            self._come_down(fall, multiples.of_size)
            return
        cap = self.strategy.cap_after_test(state.history)
        wanted = round_up(required, multiples.of_size) if required > state.batch_size else required
        size = next_batch_size(state.batch_size, wanted, self.strategy.room_under(cap, multiples) or state.batch_size)
        reason = self.report.reason_for_growth(cap.bound if size < required else None)
        if size < (least := self.strategy.least_size) and state.min_batch_size:
            size, reason = least, _AT_THE_FLOOR
        state.history[-1]["next_batch_size"] = size
        self._resize(size, reason)

    def follow_floor(self) -> None:
        """After a step that has no usable test. Tests may lie far apart, and the floor must not wait for them."""
        state = self._state
        if state.min_batch_size and not state.cursor.step % STEPS_PER_TEST:
            self._resize(max(state.batch_size, self.strategy.least_size), _AT_THE_FLOOR)

    def after_reading(self, reading: Reading) -> None:
        self._follow_loss(reading.loss, reading.rate)
        self._follow_spikes(reading.norm_ratio, reading.rate)

    def _follow_spikes(self, norm_ratio: float, rate: float) -> None:
        state, step = self._state, self._state.cursor.step
        state.spike_steps = [earlier for earlier in state.spike_steps if earlier > step - STEPS_PER_SPIKE_COUNT]
        # Spikes in a row, and those that follow a jump of the loss, belong to a blow-up, which the loss has to show.
        jumps = (retreat.step for retreat in state.retreats if retreat.cause == Cause.LOSS_JUMP)
        if norm_ratio < SPIKE or step - 1 in state.spike_steps or any(step - at < STEPS_OF_BLAME for at in jumps):
            return
        state.spike_steps.append(step)
        if state.batch_size <= self.strategy.least_size:
            if state.spiking_rate is None and len(state.spike_steps) >= SPIKES_THAT_HOLD:
                state.spiking_rate = rate
        elif self._options.has_default_cap and len(state.spike_steps) >= SPIKES_IN_A_SETBACK:
            retreat = self._retreat(
                self.strategy.least_size, Cause.GRADIENT_SPIKES, state.samples_seen, was_unstable=True
            )
            self.report.spikes(retreat)

    def _follow_loss(self, loss: float, rate: float) -> None:
        state = self._state
        if self._options.pinning.is_pinned and state.loss_mean == "SUM":
            loss /= state.growth_at(state.last_step_size)
        jump = state.loss_watch.add(loss, rate)
        if jump is None or state.batch_size <= self.strategy.least_size:
            return
        if self._options.has_default_cap:
            self._turn_back(jump)
        elif jump.is_blow_up:
            self.report.blow_up(jump)

    def _turn_back(self, jump: Jump) -> None:
        state = self._state
        was_unstable = jump.keeps_rising or self._follows_growth(state.cursor.step - len(jump.losses))
        retreat = self._retreat(self.strategy.least_size, Cause.LOSS_JUMP, state.samples_seen, was_unstable)
        self.report.loss_jump(retreat, jump)

    def _come_down(self, fall: Fall, multiple: int) -> None:
        state, first_test = self._state, fall.tests[0]
        size = max(fall.size - fall.size % multiple, self.strategy.least_size)
        # A noise scale that falls whenever the batch reaches some size falls because of that size.
        has_fallen_before = any(retreat.cause == Cause.NOISE_SCALE for retreat in state.retreats)
        was_unstable = has_fallen_before or self._follows_growth(first_test["step"])
        evidence_from = first_test["samples_seen"] - first_test["batch_size"]
        retreat = self._retreat(size, Cause.NOISE_SCALE, evidence_from, was_unstable)
        state.history[-1]["next_batch_size"] = size
        self.report.fall(retreat, fall)

    def _follows_growth(self, step: int) -> bool:
        sizes = [[0, 0, self._state.first_batch_size], *self._state.resizes]
        return any(at > step - STEPS_OF_BLAME and size > before for (*_, before), (at, _, size) in pairwise(sizes))

    def _retreat(self, size: int, cause: Cause, evidence_from: int, was_unstable: bool) -> Retreat:
        state = self._state
        retreat = Retreat(
            step=state.cursor.step,
            samples_seen=state.samples_seen,
            batch_size=state.batch_size,
            next_batch_size=size,
            cause=cause.value,
            evidence_from=evidence_from,
            rate=state.loss_watch.rate,
            was_unstable=was_unstable,
        )
        state.retreats.append(retreat)
        self._set_size(size)
        return retreat

    def _record(self, statistics: Statistics, required: int) -> None:
        state, figures = self._state, statistics.log_row() | {"required_batch_size": required}
        record = {"step": state.cursor.step, "samples_seen": state.samples_seen, "batch_size": state.last_step_size}
        figures |= self.strategy.noise_figures([*state.history, record | figures])
        state.unlogged = {key: value for key, value in figures.items() if value is not None and math.isfinite(value)}
        state.history.append(record | {"next_batch_size": state.batch_size} | state.unlogged)

    def take_unlogged(self) -> dict[str, float]:
        figures, self._state.unlogged = self._state.unlogged, {}
        return figures | ({"batch_retreats": len(self._state.retreats)} if self._state.retreats else {})

    def follow_schedule(self, multiple: int) -> None:
        if (size := self.strategy.scheduled_size()) is not None:
            self._resize(self._fit(size, multiple), "as scheduled")

    def grow_for_test(self, size: int, what: str) -> None:
        """A step that is a single sample, or a single batch that cannot be split, has no variance."""
        if self.strategy.may_resize and size <= max(self.strategy.highest_cap.size, 2):
            self._resize(size, f"a step of one {what} has no variance, so a test needs two")
        else:
            remedy = "Use `gradient_accumulation_steps=2`."
            self._messages.warn(f"a step of one {what} has no variance, so its test is skipped. {remedy}")

    def round_to_whole_batches(self, multiple: int) -> None:
        state = self._state
        if state.resized and state.batch_size % multiple:
            self._resize(self._fit(state.batch_size, multiple), "a step takes whole batches")
            if state.history and state.history[-1]["step"] == state.cursor.step:
                state.history[-1]["next_batch_size"] = state.batch_size

    def stop_growing(self) -> None:
        self._state.lacks_memory_to_grow = True
        self._messages.warn(
            "there is not enough memory to accumulate gradients over more batches, so the batch goes back to its first "
            "size for the rest of this run. To let it grow, halve `per_device_train_batch_size` and double "
            "`gradient_accumulation_steps`. You can resume from a checkpoint with those settings."
        )
        self._resize(min(self._state.first_batch_size, self._state.batch_size), "no larger step fits in memory")

    def _fit(self, size: int, multiple: int) -> int:
        ceiling = self.strategy.ceiling.size
        return min(round_up(size, multiple), max(ceiling - ceiling % multiple, multiple))

    def _resize(self, size: int, reason: str) -> None:
        state, before = self._state, self._state.batch_size
        if size == before:
            return
        goes_on = self.strategy.budget.steps_left(state.cursor, before, state.resized) > 0
        self._set_size(size)
        if goes_on:
            self.report.resize(before, reason)

    def _set_size(self, size: int) -> None:
        state = self._state
        if size < state.batch_size:
            state.loss_watch.start_afresh()  # a smaller batch has a noisier loss
        state.batch_size, state.resized = size, True
        state.resizes.append([state.cursor.step, state.samples_seen, size])
