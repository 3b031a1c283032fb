"""One call of the training loop: builds the parts, and joins them to the Trainer until the call ends."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from transformers import Trainer, TrainerCallback, TrainerControl

from ..data.feed import Feed
from ..data.plan import Planner
from ..estimators.batch_norm import has_batch_norm
from ..estimators.selection import EstimatorSelection
from ..sizing.budget import round_up
from ..sizing.options import Options
from ..sizing.policy import BatchPolicy
from ..sizing.strategies import strategy_class
from ..step.checks import StepChecks
from ..step.engines import DataParallelEngine, engine_of
from ..step.loss_check import LossCheck
from ..step.objective import TrainerObjective
from ..step.passes import TrainingPasses
from ..step.recovery import Recovery
from ..step.runner import Step, StepRunner
from ..step.tester import Tester
from ..step.throughput import empty_slot
from ..utils.collectives import Processes
from ..utils.internals.transformers import around_saving, untested_version_warning, with_loop_values
from ..utils.messages import Messages
from ..utils.patching import patched
from .events import listening
from .loader import LoopLoader, read_training_data
from .loop_shape import LoopShape
from .optimizer_scaling import OptimizerScaling, family_of, unwrapped
from .progress import Progress
from .resume import resumed_state
from .scheduler import SchedulerDriver
from .settings import budget_of, fresh_state, logging_cadence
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
    """Owns the cursor. The loop is handed placeholders for batches, and the real ones are run in their stead."""

    def __init__(
        self, trainer: Trainer, callback: Any, options: Options, checkpoint: str | None, cleanup: ExitStack
    ) -> None:
        args = trainer.args
        self._trainer = trainer
        self._callback = callback
        self._options = options
        self._cleanup = cleanup
        self._processes = Processes(args.process_index, args.world_size, args.device)
        self._messages = Messages(trainer.is_world_process_zero(), args.log_level == "passive")
        self._data = read_training_data(trainer)
        self.state = state = fresh_state(self._data, args)
        if checkpoint is not None:
            self.state = state = resumed_state(checkpoint, state, args.ignore_data_skip)
        self._start = state.samples_seen, state.cursor.step
        self._budget = budget = budget_of(state, options, args)
        self._progress = Progress(trainer, budget, state)
        self._feed: Feed | None = None
        self._step: Step | None = None

        has_stock_epochs = checkpoint is None and options.schedule is None and self._data.sampler is not None
        self._shape = LoopShape.of(state, budget, args.gradient_accumulation_steps, has_stock_epochs)
        self.loop_loader = LoopLoader(self._data.loader.dataset, self._shape.batches_per_epoch)
        self._join()

    def _join(self) -> None:
        trainer = self._trainer
        overrides = {
            "set_initial_training_values": self._set_initial_training_values,
            "get_batch_samples": self._get_batch_samples,
            "training_step": self._training_step,
            "floating_point_ops": self._floating_point_ops,
            "log": self._log,
        }
        before_others = {
            "on_train_begin": self._begin,
            "on_step_begin": lambda control: self._scale_optimizer(),
            "on_optimizer_step": self._after_optimizer_step,
            "on_step_end": self._end_step,
            "on_train_end": self._end,
        }
        after_others = {
            "on_pre_optimizer_step": self._before_optimizer_step,
            "on_optimizer_step": self._hand_back_optimizer,
            "on_step_end": self._progress.after_default_flow,
            "on_epoch_end": self._end_epoch,
        }
        self._stock = {name: getattr(trainer, name) for name in overrides}
        self._cleanup.enter_context(patched(trainer, **overrides))
        self._cleanup.enter_context(listening(trainer, before_others, after_others))
        self._cleanup.callback(self._progress.close)
        # The feed finds its own place in the data. With this, the loop skips nothing and restores the RNG at once.
        self._until_begin = self._cleanup.enter_context(ExitStack())
        self._until_begin.enter_context(patched(trainer.args, ignore_data_skip=True))
        self._placeholder = empty_slot(trainer)

    def _build(self) -> None:
        """The parts that need the wrapped model and the optimizer."""
        trainer, options, state, messages = self._trainer, self._options, self.state, self._messages
        batching, processes, budget = self._data.batching, self._processes, self._budget
        optimizer = family_of(trainer.optimizer), type(unwrapped(trainer.optimizer)).__name__
        strategy = strategy_class(options)(options, budget, state, logging_cadence(trainer.args, budget), optimizer)
        self._policy = BatchPolicy(strategy, messages)
        self._optimizer = OptimizerScaling(trainer.optimizer, strategy.scaling, state)
        self._engine = engine = engine_of(trainer, processes)
        self._scheduler = SchedulerDriver(trainer, state, engine.steps_in_backward)

        objective = TrainerObjective(trainer, engine, state)
        stock_step, stock_read = self._stock["training_step"], self._stock["get_batch_samples"]
        passes = TrainingPasses(trainer, engine, stock_step, stock_read, state.first_accumulation_steps)
        passes.prepare_for_checks()
        normalises_by_batch = has_batch_norm(trainer.model)
        selection = None
        if options.rule is not None:
            selection = EstimatorSelection(options, objective, processes, messages, engine.name, objective.is_compiled)
        self._planner = planner = Planner(batching, strategy, selection, normalises_by_batch)
        self._feed = feed = self._data.feed(trainer, planner, processes, options.max_batch_size)
        loss_check = LossCheck(options, state, batching, objective, passes, messages)
        if isinstance(engine, DataParallelEngine):
            loss_check.keep_whole_batches("nn.DataParallel spreads each over the GPUs")
        elif normalises_by_batch and options.max_micro_batch_size is None:
            loss_check.keep_whole_batches(
                "BatchNorm takes its statistics from each (`max_micro_batch_size` sets another size)"
            )
        tester = None if selection is None else Tester(selection, planner, feed, passes)
        checks = StepChecks(feed, passes, loss_check, tester, messages)
        recovery = Recovery(self._policy, planner, engine, messages)
        self._runner = StepRunner(self._policy, feed, passes, checks, recovery, self._scale_optimizer)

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
        with self._counting_alone():
            self._step = self._runner.load(slots)
        if self._step is not None:
            return [self._placeholder] * slots, None
        self._progress.end_early(self._trainer.control)
        return [], None

    def _training_step(self, model: Any, inputs: Any, *more: Any, **named: Any) -> Tensor:
        if inputs is not self._placeholder or self._step is None:
            return self._stock["training_step"](model, inputs, *more, **named)
        with self._counting_alone():
            return self._runner.run_slot(self._step)

    def _counting_alone(self) -> AbstractContextManager[None]:
        """Each micro-batch takes its own mean, and the weights bring in the other processes."""
        if self._processes.count == 1:
            return nullcontext()
        return patched(self._trainer.args, average_tokens_across_devices=False)

    def _floating_point_ops(self, inputs: Any) -> int:
        return 0 if inputs is self._placeholder else self._stock["floating_point_ops"](inputs)

    def _log(self, logs: dict[str, Any], *more: Any, **named: Any) -> None:
        state = self.state
        is_summary = "train_loss" in logs and "total_flos" in logs  # and no evaluation with the prefix "train"
        if "loss" in logs or is_summary:
            logs.update(batch_size=state.last_step_size or state.batch_size, samples_seen=state.samples_seen)
        if "loss" in logs:
            logs.update(self._policy.take_unlogged())
        elif is_summary and logs.get("train_runtime"):
            samples, steps = state.samples_seen - self._start[0], state.cursor.step - self._start[1]
            logs["train_samples_per_second"] = round(samples / logs["train_runtime"], 3)
            logs["train_steps_per_second"] = round(steps / logs["train_runtime"], 3)
        self._stock["log"](logs, *more, **named)

    # The loop's events.

    def _begin(self, control: TrainerControl) -> None:
        trainer = self._trainer
        self._until_begin.close()
        handler = trainer.callback_handler
        handler.train_dataloader = self._data.prepared
        # `restore_callback_states_from_checkpoint` swaps in a copy. Keep the object that the user holds.
        handler.callbacks[:] = [self._callback if type(c) is type(self._callback) else c for c in handler.callbacks]
        if warning := untested_version_warning():
            self._messages.warn("version", warning)
        self._build()
        assert self._feed is not None
        self._cleanup.callback(self._feed.close)
        self._feed.open()
        self._cleanup.callback(self._release)
        # `enable_jit_checkpoint` saves in the middle of a step.
        self._cleanup.enter_context(around_saving(trainer, self._optimizer.lifted()))
        self._move_scheduler()
        self._policy.begin(self._planner.preferred_multiple)
        trainer.state.num_train_epochs = self._shape.stock_epochs
        self._progress.publish()
        self._export_state()

    def _scale_optimizer(self) -> None:
        if self.state.resized:
            self._optimizer.before_step()
            if self._engine.steps_in_backward:
                self._optimizer.correct_bias()

    def _before_optimizer_step(self, control: TrainerControl) -> None:
        if self.state.resized and not self._engine.steps_in_backward:
            self._optimizer.correct_bias()

    def _after_optimizer_step(self, control: TrainerControl) -> None:
        if self.state.resized:
            self._optimizer.after_optimizer_step(self._trainer.accelerator.optimizer_step_was_skipped)

    def _hand_back_optimizer(self, control: TrainerControl) -> None:
        if self.state.resized:
            self._optimizer.release()
            self._scheduler.stand_in(self._optimizer.rates)

    def _release(self) -> None:
        self._optimizer.release()
        self._scheduler.release()

    def _move_scheduler(self) -> None:
        if self.state.resized:
            self._scheduler.move_to(self._budget.position(self.state.cursor, resized=True))

    def _end_step(self, control: TrainerControl) -> None:
        assert self._step is not None
        state, attempt, was_resized = self.state, self._step.attempt, self.state.resized
        plan, size, ends_stream = attempt.plan, attempt.plan.size, self._step.ends_stream
        self._release()
        self._scheduler.count_step(was_resized)
        attempt.throughput.commit(self._processes)
        if ends_stream and self._budget.counts_first_batches and state.epoch_length is None:
            # The short step that ends a pass is a whole one of the stock run's `max_steps`.
            size = round_up(plan.start.offset + size, state.first_batch_size) - plan.start.offset
        state.cursor = self._budget.advance(plan.start, size, ends_stream)
        state.uncounted_samples += plan.samples - size
        state.last_step_size, state.largest_step_size = plan.samples, max(plan.samples, state.largest_step_size)
        self._runner.choose_next_size(self._step)
        self._move_scheduler()
        ends_epoch = state.cursor.epoch > plan.start.epoch
        self._progress.before_default_flow(control, ends_epoch, self._budget.position(plan.start, was_resized))

    def _end_epoch(self, control: TrainerControl) -> None:
        self._release()
        if self._progress.on_epoch_end(control):
            self.state.cursor = replace(self.state.cursor, epoch=self.state.cursor.epoch + 1, offset=0)

    def _end(self, control: TrainerControl) -> None:
        self._policy.report.summary()
        self._export_state()

    def save_place(self) -> None:
        if self._feed is not None:
            self._feed.save_place()

    def _export_state(self) -> None:
        self._trainer.state.stateful_callbacks[type(self._callback).__name__] = self._callback.state()
