"""Algorithm 1 of the paper, under a cap: when to test, and how far to grow."""

import math

from .budget import Budget, Cursor, round_up
from .cadence import Cadence
from .caps import Caps
from .noise import monitored_noise_scale, shown_noise_scale
from .options import Options
from .parsing import whole_number
from .report import Report
from .rules import Statistics, next_batch_size
from .scaling import Scaling
from .state import RunState


class BatchPolicy:
    """Owns the batch size and the history of tests. `multiple` is always what a new size must be a multiple of."""

    def __init__(
        self, options: Options, budget: Budget, cadence: Cadence, state: RunState, scaling: Scaling, report: Report
    ) -> None:
        self._options = options
        self._rule = options.rule
        self._budget = budget
        self._cadence = cadence
        self._state = state
        self._scaling = scaling
        self._report = report
        self._caps = Caps(options, budget, cadence, state)

    def tests(self, start: Cursor, end: Cursor, cost: int, multiple: int) -> bool:
        """Whether the step between the two cursors is tested, if a test adds `cost` steps' worth of work."""
        options, state = self._options, self._state
        cap = self._caps.ceiling
        if options.noise_multiple is None:
            cap = self._caps.by_length_of_run(self._budget.position(end, resized=True), keeps_noise_scale=False)
        if self._rule is None or (state.batch_size >= cap.size - cap.size % multiple and not options.monitor_only):
            return False
        positions = self._budget.position(start, state.resized), self._budget.position(end, state.resized)
        if options.noise_multiple is None or options.test_every is not None:
            return self._cadence.is_due(end.step, *positions)
        sizes = state.first_batch_size, state.batch_size
        return self._cadence.is_test_due(end.step, positions, end.samples_seen, sizes, cost)

    def after_test(self, statistics: Statistics, multiple: int, cap_multiple: int) -> None:
        """The next size is min(cap, max(b, ⌈T⌉)). A `max_batch_size` need only be a multiple of `cap_multiple`."""
        assert self._rule is not None
        if not statistics.is_finite:
            self._report.not_finite()
            return
        state, threshold = self._state, self._rule.threshold(statistics)
        # JSON has no infinity, so a test that no size can pass asks for the cap.
        required = math.ceil(threshold) if threshold < 2**63 else self.largest_size
        noise_scale = self._record(statistics, required)
        cap = self._caps.after_test(state.cursor, noise_scale, self._scaling.keeps_noise_scale)
        room = cap.size - cap.size % (cap_multiple if cap.size == self._options.max_batch_size else multiple)
        room = state.batch_size if self._options.monitor_only else max(room, state.batch_size)
        wanted = round_up(required, multiple) if required > state.batch_size else required
        size = state.history[-1]["next_batch_size"] = next_batch_size(state.batch_size, wanted, room)
        self._resize(size, f"the test asks for {required:,}" + f"; held by {cap.name}" * (size < required), noise_scale)

    def _record(self, statistics: Statistics, required: int) -> float | None:
        """Add a test to the history, and return the noise scale that the tests have shown by now."""
        state, figures = self._state, statistics.log_row() | {"required_batch_size": required}
        record = {"step": state.cursor.step, "samples_seen": state.samples_seen, "batch_size": state.last_step_size}
        tests = [*state.history, record | figures]
        noise_scale = shown_noise_scale(tests)
        if self._options.monitor_only:
            figures["grad_noise_scale"] = monitored_noise_scale(tests)
        if self._options.noise_multiple is not None:
            figures["smoothed_noise_scale"] = noise_scale
        state.unlogged = {key: value for key, value in figures.items() if value is not None and math.isfinite(value)}
        state.history.append(record | {"next_batch_size": state.batch_size} | state.unlogged)
        return noise_scale

    def take_unlogged(self) -> dict[str, float]:
        figures, self._state.unlogged = self._state.unlogged, {}
        return figures

    def begin(self, multiple: int) -> None:
        state, cap = self._state, self._options.max_batch_size
        self._report.start(self._scaling, self._caps, self.largest_size)
        if state.resized and cap is not None and state.batch_size > self._caps.ceiling.size:
            self._resize(self._caps.ceiling.size, "the cap is below the checkpoint's batch size")
        self.follow_schedule(multiple)

    def follow_schedule(self, multiple: int) -> None:
        schedule, seen = self._options.schedule, self._state.samples_seen
        if schedule is not None and (size := schedule(seen)) is not None:
            self._resize(self._fit(whole_number(f"schedule({seen})", size), multiple), "as scheduled")

    def grow_for_test(self, size: int, what: str) -> None:
        """A step that is a single sample, or a single batch that cannot be split, has no variance."""
        if self._options.monitor_only or size > max(self.largest_size, 2):
            self._report.no_variance(what)
        else:
            self._resize(size, f"a step of one {what} has no variance, so a test needs two")

    def round_to_whole_batches(self, multiple: int) -> None:
        state = self._state
        if state.resized and state.batch_size % multiple:
            self._resize(self._fit(state.batch_size, multiple), "a step takes whole batches")
            if state.history and state.history[-1]["step"] == state.cursor.step:
                state.history[-1]["next_batch_size"] = state.batch_size

    def stop_growing(self) -> None:
        self._state.lacks_memory_to_grow = True
        self._resize(min(self._state.first_batch_size, self._state.batch_size), "no larger step fits in memory")

    @property
    def largest_size(self) -> int:
        return self._caps.by_length_of_run(self._budget.stock_steps, self._scaling.keeps_noise_scale).size

    def _fit(self, size: int, multiple: int) -> int:
        ceiling = self._caps.ceiling.size
        return min(round_up(size, multiple), max(ceiling - ceiling % multiple, multiple))

    def _resize(self, size: int, reason: str, noise_scale: float | None = None) -> None:
        state, before = self._state, self._state.batch_size
        if size == before:
            return
        goes_on = self._budget.steps_left(state.cursor, before, state.resized) > 0
        state.batch_size, state.resized = size, True
        state.resizes.append([state.cursor.step, state.samples_seen, size])
        if goes_on:
            self._report.resize(before, reason, self._scaling, noise_scale)
