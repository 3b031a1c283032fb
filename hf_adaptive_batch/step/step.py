"""One optimizer step, spread over the loop's accumulation slots and tried again if memory runs out."""

import torch
from accelerate.utils.memory import clear_device_cache
from torch import Tensor

from ..data.feed import StepData
from ..sizing.budget import ceil_div
from ..utils.memory import is_out_of_memory
from .attempt import Attempt
from .tools import StepTools

# Running statistics are small. Copying a larger buffer before every step would cost too much.
_LARGEST_RESTORED_BUFFER = 2**18


class Step:
    """
    The loop calls `training_step` once per slot. A stock step runs one micro-batch in each, as the Trainer would. Any
    other step runs wholly in the last slot, the one in which the loop lets gradients synchronise.
    """

    def __init__(self, tools: StepTools, data: StepData, slots: int, is_first: bool) -> None:
        self.attempt = Attempt(tools, data.plan, data.micro_batches)
        self.ends_stream = data.ends_stream
        self._tools = tools
        self._slots_left = slots
        self._is_first = is_first
        self._measures = data.plan.tested
        self._has_begun = False
        self._zero = torch.zeros((), device=tools.trainer.args.device)
        self._reported: list[Tensor] = []  # losses that the loop has been given
        self._withdrawn: list[Tensor] = []  # those among them that came from a failed attempt
        self._buffers: list[tuple[Tensor, Tensor]] = []
        if self._can_recover:
            small = (buffer for buffer in tools.trainer.model.buffers() if buffer.numel() <= _LARGEST_RESTORED_BUFFER)
            self._buffers = [(buffer, buffer.clone()) for buffer in small]

    @property
    def _is_users_own(self) -> bool:
        """Whether the step asks for no more memory than the stock run's, so that a shortage is not ours to mend."""
        resized, args = self._tools.planner.policy.state.resized, self._tools.trainer.args
        return not resized and (args.auto_find_batch_size or not self._measures)

    @property
    def _can_recover(self) -> bool:
        engine = self._tools.engine
        return not self._is_users_own and engine.processes.count == 1 and engine.sharding is None

    def run_slot(self) -> Tensor:
        self._slots_left -= 1
        while True:
            try:
                return self._advance()
            except Exception as error:
                if not is_out_of_memory(error) or self._is_users_own:
                    raise
                if not self._can_recover or not (self._micro_batch_size > 1 or self._measures):
                    raise self._fatal_shortage() from error
            # Outside the handler, whose traceback holds the failed pass's activations.
            self._start_over()

    def _advance(self) -> Tensor:
        if not self._has_begun:
            self._calibrate()
            self.attempt.begin(self._measures)
            self._has_begun = True
        attempt = self.attempt
        if self._slots_left:
            if not attempt.plan.is_stock or attempt.remaining <= self._slots_left:
                return self._zero
            self._reported.append(attempt.train_next())
            return self._reported[-1]
        loss = attempt.train_next()
        while attempt.remaining:
            loss = loss + attempt.train_next()
        correction = attempt.finish()
        loss = loss if correction == 1 else loss * correction
        return loss - sum(self._withdrawn) if self._withdrawn else loss

    def _calibrate(self) -> None:
        tools, plan = self._tools, self.attempt.plan
        checks_estimator = tools.selection is not None and (self._is_first or self._measures)
        if tools.calibration.is_settled and not checks_estimator:
            return
        planned = tools.planner.cut(plan.start, plan.size)
        tools.trainer.model_wrapped.train()
        tools.trainer.current_gradient_accumulation_steps = 1
        piece = self.attempt.first_piece()
        if not tools.calibration.is_settled:
            tools.calibration.run(piece)
        if tools.selection is not None and checks_estimator:
            tools.selection.check(self.attempt.share_of(piece))
        if tools.planner.cut(plan.start, plan.size) != planned:
            self._replan()

    def _replan(self) -> None:
        plan = self._tools.planner.cut(self.attempt.plan.start, self.attempt.plan.size)
        self.attempt = Attempt(self._tools, plan, self._tools.feed.refetch(plan))

    @property
    def _micro_batch_size(self) -> int:
        plan = self.attempt.plan
        return min(plan.size, plan.stock_micro_batch_size or ceil_div(plan.size, plan.rounds * plan.processes))

    def _start_over(self) -> None:
        policy, size = self._tools.planner.policy, self._micro_batch_size
        where = f"step {self.attempt.plan.start.step + 1:,} ran out of memory"
        if size > 1:
            policy.state.micro_batch_limit = size // 2
            policy.messages.warn(where + str(size), f"{where}. Redoing it in micro-batches of at most {size // 2:,}.")
        else:
            self._measures = False
            policy.messages.warn("test memory", f"{where} at one sample a pass. Redoing it without its test.")
        self._tools.trainer.model.zero_grad()
        with torch.no_grad():
            for buffer, saved in self._buffers:
                buffer.copy_(saved)
        self._withdrawn += self._reported
        self._reported, self._has_begun = [], False
        self._replan()
        clear_device_cache(garbage_collection=True)

    def _fatal_shortage(self) -> RuntimeError:
        size = self._micro_batch_size
        remedy = "Use a smaller model or shorter inputs"
        if size > 1:
            remedy = (
                "The step cannot be redone while other processes or a sharded engine hold parts of it. Resume from "
                f"the last checkpoint with max_micro_batch_size={size // 2}"
            )
        # Worded so that `auto_find_batch_size` does not take it for a reason to start the run again.
        return RuntimeError(
            f"Step {self.attempt.plan.start.step + 1:,} ran out of memory with micro-batches of {size:,}. {remedy}."
        )
