"""The resizing batch sampler."""

from collections import deque
from collections.abc import Callable, Iterator

from .plan import StepPlan
from .reader import Window


class ResizingBatchSampler:
    """
    Yields the windows of one step after another, as far ahead of the training as the loader prefetches. After a resize,
    the feed drops what is `in_flight` and sends it to the new plan, so the new size applies at the very next step.
    """

    def __init__(
        self, after: Callable[[StepPlan], StepPlan | None], windows: Callable[[StepPlan], Iterator[Window]]
    ) -> None:
        self._after = after
        self._windows = windows
        self._restart: StepPlan | None = None
        # The plan and number of each window that has been yielded, and whose micro-batches have not been taken yet.
        self.in_flight: deque[tuple[StepPlan, int]] = deque()

    def go_to(self, plan: StepPlan) -> None:
        self._restart = plan

    def __iter__(self) -> Iterator[Window]:
        plan = None
        while plan := self._following(plan):
            for number, window in enumerate(self._windows(plan)):
                self.in_flight.append((plan, number))
                yield window
                if self._restart:
                    break

    def _following(self, previous: StepPlan | None) -> StepPlan | None:
        if self._restart or previous is None:
            plan, self._restart = self._restart, None
            return plan
        return self._after(previous)
