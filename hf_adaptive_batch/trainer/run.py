"""One call of the training loop: builds the parts, and joins them to the Trainer until the call ends."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from transformers import Trainer, TrainerCallback, TrainerControl

from ..sizing.options import Options
from ..sizing.policy import BatchPolicy
from ..step.step import Step
from ..step.throughput import empty_slot
from ..step.tools import StepTools, build_tools
from ..utils.collectives import Processes
from ..utils.messages import Messages
from ..utils.patching import patched
from .compat import with_loop_values
from .events import listening
from .learning_rate import LearningRate
from .loader import LoopLoader, read_training_data
from .loop_shape import LoopShape
from .progress import Progress
from .resume import resumed_state
from .settings import budget_of, cadence_of, fresh_state
from .support import require_supported_setup


@contextmanager
def running(
    trainer: Trainer, callback: TrainerCallback, options: Options, checkpoint: str | None, on_start: Callable[..., None]
) -> Iterator[None]:
    """Surround the training loop. The run starts when the loop asks for its data, and leaves nothing behind."""
    require_supported_setup(trainer)
    with ExitStack() as cleanup, ExitStack() as waiting:

        def start() -> LoopLoader:
            waiting.close()
            run = Run(trainer, callback, options, checkpoint, cleanup)
            on_start(run)
            return run.loop_loader

        waiting.enter_context(patched(trainer, get_train_dataloader=start))
        yield


class Run:
    def __init__(
        self, trainer: Trainer, callback: Any, options: Options, checkpoint: str | None, cleanup: ExitStack
    ) -> None:
        args = trainer.args
        self._trainer = trainer
        self._callback = callback
        self._cleanup = cleanup
        self._processes = Processes(args.process_index, args.world_size, args.device)
        messages = Messages(trainer.is_world_process_zero(), args.log_level == "passive")
        self._data = read_training_data(trainer)
        self.state = fresh_state(self._data, args)
        if checkpoint is not None:
            self.state = resumed_state(checkpoint, self.state, args.ignore_data_skip)
        self._start = self.state.cursor
        self._budget = budget_of(self.state, options, args)
        cadence = cadence_of(options, args, self._budget.stock_steps)
        self._policy = BatchPolicy(options, self._budget, cadence, self.state, messages)
        self._progress = Progress(trainer, self._budget, self.state)
        self._step: Step | None = None
        self._tools: StepTools | None = None

        has_stock_epochs = checkpoint is None and options.schedule is None and self._data.sampler is not None
        self._shape = LoopShape.of(self._policy, args.gradient_accumulation_steps, has_stock_epochs)
        self.loop_loader = LoopLoader(self._data.loader.dataset, self._shape.batches_per_epoch)
        self._join()

    def _join(self) -> None:
        trainer = self._trainer
        self._stock = {
            name: getattr(trainer, name)
            for name in (
                "set_initial_training_values",
                "get_batch_samples",
                "training_step",
                "floating_point_ops",
                "log",
            )
        }
        self._cleanup.enter_context(patched(trainer, **{name: getattr(self, f"_{name}") for name in self._stock}))
        self._cleanup.enter_context(listening(trainer, self))
        self._cleanup.callback(self._progress.close)
        # The feed finds its own place in the data. With this, the loop skips nothing and restores the RNG at once.
        self._until_begin = self._cleanup.enter_context(ExitStack())
        self._until_begin.enter_context(patched(trainer.args, ignore_data_skip=True))
        self._slot = empty_slot(trainer)

    # The Trainer's methods, for the length of the run.

    def _set_initial_training_values(self, args: Any, loader: Any, *more: Any, **named: Any) -> tuple[Any, ...]:
        return with_loop_values(
            self._stock["set_initial_training_values"](args, self._data.prepared, *more, **named),
            epochs=self._shape.epochs,
            steps_per_epoch=self._shape.steps_per_epoch,
            batches_per_epoch=self._shape.batches_per_epoch,
            steps=self._budget.stock_steps,
        )

    def _get_batch_samples(self, iterator: Any, slots: int, device: torch.device) -> tuple[list[Any], None]:
        assert self._tools is not None
        data = self._tools.feed.next_step()
        if data is None:
            self._progress.end_early(self._trainer.control)
            return [], None
        self._step = Step(self._tools, data, slots, is_first=data.plan.start == self._start)
        return [self._slot] * slots, None

    def _training_step(self, model: Any, inputs: Any, *more: Any, **named: Any) -> Tensor:
        if inputs is not self._slot:
            return self._stock["training_step"](model, inputs, *more, **named)
        assert self._step is not None
        if self._processes.count == 1:
            return self._step.run_slot()
        # Each micro-batch takes its own mean, and the weights bring in the other processes.
        with patched(self._trainer.args, average_tokens_across_devices=False):
            return self._step.run_slot()

    def _floating_point_ops(self, inputs: Any) -> int:
        return 0 if inputs is self._slot else self._stock["floating_point_ops"](inputs)

    def _log(self, logs: dict[str, Any], *more: Any, **named: Any) -> None:
        state, cursor = self.state, self.state.cursor
        is_summary = "train_loss" in logs and "total_flos" in logs  # and no evaluation with the prefix "train"
        if "loss" in logs or is_summary:
            logs.update(batch_size=state.last_step_size or state.batch_size, samples_seen=cursor.samples_seen)
        if "loss" in logs:
            logs.update(state.unlogged)
            state.unlogged = {}
        elif is_summary and logs.get("train_runtime"):
            samples, steps = cursor.samples_seen - self._start.samples_seen, cursor.step - self._start.step
            logs["train_samples_per_second"] = round(samples / logs["train_runtime"], 3)
            logs["train_steps_per_second"] = round(steps / logs["train_runtime"], 3)
        self._stock["log"](logs, *more, **named)

    # The loop's events.

    def begin(self) -> None:
        trainer, state = self._trainer, self.state
        self._until_begin.close()
        handler = trainer.callback_handler
        handler.train_dataloader = self._data.prepared
        # `restore_callback_states_from_checkpoint` swaps in a copy. Keep the object that the user holds.
        handler.callbacks[:] = [self._callback if type(c) is type(self._callback) else c for c in handler.callbacks]
        stock_step, read_batches = self._stock["training_step"], self._stock["get_batch_samples"]
        self._tools = build_tools(trainer, stock_step, read_batches, self._data, self._policy, self._processes)
        self._cleanup.callback(self._tools.feed.close)
        self._tools.feed.open()
        self._learning_rate = LearningRate(trainer, state, self._tools.engine.steps_in_backward)
        self._cleanup.callback(self._learning_rate.release)
        # `enable_jit_checkpoint` saves in the middle of a step.
        save = self._learning_rate.without_gain()(trainer._save_checkpoint)
        self._cleanup.enter_context(patched(trainer, _save_checkpoint=save))
        if state.resized:
            self._learning_rate.move_to(self._budget.position(state.cursor, resized=True))
        self._policy.begin(self._learning_rate.has_constant_step_size)
        trainer.state.num_train_epochs = self._shape.stock_epochs
        self._progress.publish()
        self._export_state()

    def before_step(self) -> None:
        if self.state.resized:
            self._learning_rate.before_step(self._policy.lr_gain)

    def after_optimizer_step(self) -> None:
        if self.state.resized:
            self._learning_rate.after_optimizer_step()

    def end_step(self, control: TrainerControl) -> None:
        assert self._step is not None
        state, attempt, was_resized = self.state, self._step.attempt, self.state.resized
        plan = attempt.plan
        self._learning_rate.release()
        self._learning_rate.count_step(was_resized)
        attempt.throughput.commit(self._processes)
        state.cursor = self._budget.advance(plan.start, plan.size, self._step.ends_stream)
        state.last_step_size = plan.size
        self._step = None
        if state.lengths_vary is None or (plan.tested and not state.lengths_vary):
            state.lengths_vary = self._processes.any(attempt.can_group_by_length)
        self._policy.after_step(plan.tested, attempt.statistics)
        if state.resized:
            self._learning_rate.move_to(self._budget.position(state.cursor, resized=True))
        ends_epoch = state.cursor.epoch > plan.start.epoch
        self._progress.before_default_flow(control, ends_epoch, self._budget.position(plan.start, was_resized))

    def after_default_flow(self, control: TrainerControl) -> None:
        self._progress.after_default_flow(control)

    def end_epoch(self, control: TrainerControl) -> None:
        self._learning_rate.release()
        if self._progress.on_epoch_end(control):
            self.state.cursor = replace(self.state.cursor, epoch=self.state.cursor.epoch + 1, offset=0)

    def end(self) -> None:
        self._policy.summarise()
        self._export_state()

    def note_order(self) -> None:
        if self._tools is not None:
            self.state.order = self._tools.feed.bookmark()

    def _export_state(self) -> None:
        self._trainer.state.stateful_callbacks[type(self._callback).__name__] = self._callback.state()
