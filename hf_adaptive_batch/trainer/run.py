"""One call of the training loop: joins the parts to the Trainer until the call ends."""

from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from transformers import DefaultFlowCallback, Trainer, TrainerControl

from ..sizing.budget import Cursor, round_up
from ..sizing.cadence import Cadence
from ..sizing.options import Options
from ..sizing.strategies import strategy_class
from ..sizing.timer import StepTimer
from ..step.attempt import main_input_name
from ..step.passes import TrainingPasses
from ..step.runner import Step
from ..utils.engines import engine_of
from ..utils.internals.transformers import around_reporting, around_saving, warn_of_untested_version, with_loop_values
from ..utils.messages import Messages
from ..utils.patching import patched
from .events import Context, Events, Handlers
from .loader import LoopLoader, read_training_data
from .loop_shape import budget_of, loop_counts
from .model_card import add_section
from .optimizer_scaling import base_rate, kind_of
from .parts import Parts
from .progress import Progress
from .resume import initial_state
from .spike_guard import SpikeGuard
from .step_losses import StepLosses
from .stock_clock import StockClock

Extras = tuple[tuple[Any, ...], dict[str, Any]]


def is_evaluation(logs: dict[str, Any]) -> bool:
    """Its prefix is the user's choice, but the Trainer always adds its time."""
    return any(name.startswith("eval_") or name.endswith("_runtime") for name in logs)


class Run:
    """Owns the cursor. The loop is handed placeholders for batches, and the real ones are run in their stead."""

    _parts: Parts  # from `on_train_begin` on, when the model is wrapped and the optimizer built
    _losses: StepLosses | None = None  # from `on_train_begin` on, in a run that may resize
    _spike_guard: SpikeGuard | None = None
    _step: Step  # from the first fetch on

    def __init__(
        self, trainer: Trainer, callback: Any, options: Options, checkpoint: str | None, cleanup: ExitStack
    ) -> None:
        args = trainer.args
        self._trainer = trainer
        self._callback = callback
        self._options = options
        self._cleanup = cleanup
        self._messages = Messages(trainer.is_world_process_zero(), args.log_level == "passive")
        self._data = read_training_data(trainer)
        self.state, self.timeline = initial_state(self._data, args, options, checkpoint)
        state = self.state
        state.options = options.to_json()
        self._start = state.samples_seen, state.cursor.step
        self._budget = budget = budget_of(state, options, args)
        self._progress = Progress(trainer, budget, state, options.pinning)
        self.clock = StockClock(trainer, options, budget, state, self._messages)
        self.timer = StepTimer()
        self._placeholder = {main_input_name(trainer): torch.empty(0, dtype=torch.long)}  # with no token to count
        self._has_opened_feed = False
        # Whatever a later loop passes to these two methods besides today's arguments is passed on.
        self._more_for_reading: Extras = (), {}
        self._more_for_training: Extras = (), {}
        may_be_smaller = checkpoint is not None or options.schedule is not None or state.resized
        has_stock_epochs = not may_be_smaller and self._data.sampler is not None
        self._loop_counts = loop_counts(state, budget, args.gradient_accumulation_steps, has_stock_epochs)
        self.loop_loader = LoopLoader(self._data.loader.dataset, self._loop_counts["batches_per_epoch"])

        overrides = {
            "set_initial_training_values": self._set_initial_training_values,
            "get_batch_samples": self._get_batch_samples,
            "training_step": self._training_step,
            "floating_point_ops": self._floating_point_ops,
            "log": self._log,
        }
        before_callbacks: Handlers = {
            "on_train_begin": self._begin,
            "on_optimizer_step": partial(self.timer.ours, self._after_optimizer_step),
            "on_step_end": self._end_step,
            "on_train_end": self._end,
        }
        after_callbacks: Handlers = {
            "on_epoch_begin": self._begin_epoch,
            "on_pre_optimizer_step": partial(self.timer.ours, self._before_optimizer_step),
            "on_optimizer_step": partial(self.timer.ours, self._catch_up),
            "on_step_end": self._after_step_events,
            "on_epoch_end": self._end_epoch,
        }
        self._stock = {name: getattr(trainer, name) for name in overrides}
        cleanup.enter_context(patched(trainer, **overrides, evaluate=self.clock.showing_in_trainer()(trainer.evaluate)))
        cleanup.enter_context(around_saving(trainer, self.clock.showing(None)))
        cleanup.enter_context(around_reporting(trainer, self._progress.report))
        self._events = events = Events(trainer)
        cleanup.enter_context(
            events.listening(
                before_callbacks,
                self._around_callback,
                after_callbacks,
                self._keep_accumulation,
                lambda: not self.state.resized,
            )
        )
        # The feed finds its own place in the data. With this, the loop skips nothing and restores the RNG at once.
        self._until_begin = cleanup.enter_context(ExitStack())
        self._until_begin.enter_context(patched(args, ignore_data_skip=True))

    # The Trainer's methods, for the length of the run.

    def _set_initial_training_values(self, args: Any, loader: Any, *more: Any, **named: Any) -> tuple[Any, ...]:
        stock = self._stock["set_initial_training_values"](args, self._data.prepared, *more, **named)
        return with_loop_values(stock, **self._loop_counts, steps=self._budget.stock_steps)

    def _get_batch_samples(
        self, epoch_iterator: Any, num_batches: int, device: torch.device, *more: Any, **named: Any
    ) -> tuple[list[Any], None]:
        self._more_for_reading = more, named
        self.timer.start()
        return self.timer.ours(self._load_step, num_batches)

    def _load_step(self, slots: int) -> tuple[list[Any], None]:
        if not self._has_opened_feed:
            self._parts.feed.open()
            self._has_opened_feed = True
        if self.clock.trainer_reads_step:
            self._parts.evidence.refute("your Trainer reads `global_step` for each")
        with self._counting_alone():
            step = self.clock.in_trainer(self._parts.runner.load, slots)
        if step is None:
            self._progress.end_early(self._trainer.control)
            return [], None
        self._step = step
        is_small = step.attempt.plan.size < self.state.first_batch_size and self.state.resized
        self.clock.is_within_stock_step = (
            is_small and self._cursor_after_step().stock_step == self.state.cursor.stock_step
        )
        return [self._placeholder] * slots, None

    def _training_step(self, model: Any, inputs: Any, *more: Any, **named: Any) -> Tensor:
        if inputs is not self._placeholder:
            return self._stock["training_step"](model, inputs, *more, **named)
        named.pop("num_items_in_batch", None)
        self._more_for_training = more[1:], named
        return self.timer.ours(self._run_slot)

    def _run_slot(self) -> Tensor:
        parts, is_resized = self._parts, self.state.resized
        if is_resized and parts.engine.steps_in_backward and self._step.slots_left == 1:
            parts.optimizer.apply(self._step.attempt.plan.size)
        with self._counting_alone(), parts.scheduler.held() if is_resized else nullcontext():
            loss = self.clock.in_trainer(parts.runner.run_slot, self._step)
        parts.optimizer.release()
        if self._losses:
            self._losses.add(loss, ends_step=not self._step.slots_left)
        return loss

    def _read_batches(self, *args: Any) -> Any:
        more, named = self._more_for_reading
        return self.timer.theirs(partial(self._stock["get_batch_samples"], *args, *more, **named))

    def _train_pass(self, number: int, *args: Any) -> Tensor:
        batching, (more, named) = self._data.batching, self._more_for_training
        samples = number * batching.device_batch_size * batching.processes if self.state.resized else 0
        train = partial(self._stock["training_step"], *args, *more, **named)
        return self.clock.in_trainer(self.timer.theirs, train, samples=samples)

    def _counting_alone(self) -> AbstractContextManager[None]:
        """Each micro-batch takes its own mean, and the weights bring in the other processes."""
        if self._data.batching.processes == 1:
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
            logs.update(self._parts.policy.take_unlogged())
        elif is_summary and logs.get("train_runtime"):
            samples, steps = state.samples_seen - self._start[0], state.cursor.step - self._start[1]
            logs["train_samples_per_second"] = round(samples / logs["train_runtime"], 3)
            logs["train_steps_per_second"] = round(steps / logs["train_runtime"], 3)
        # An evaluation logs the very metrics that it returns, where `samples_seen` would be taken for one of them.
        row = logs if "samples_seen" in logs or not is_evaluation(logs) else logs | {"samples_seen": state.samples_seen}
        with self.clock.showing(None):
            self._stock["log"](row, *more, **named)
        if row is not logs:
            logs.update({name: value for name, value in row.items() if name != "samples_seen"})

    # The loop's events, in their order.

    def _around_callback(self, callback: Any, event: str) -> Context | None:
        if not self.state.resized and event != "on_train_begin" and self.clock.is_own(callback):
            return None
        if event == "on_step_end" and self.state.resized and isinstance(callback, DefaultFlowCallback):
            return self._progress.default_flow
        if event == "on_train_begin" and callback is not self._callback and not self.clock.follows(callback):
            return partial(self._progress.noting_totals, callback)
        return self.clock.around_callback(callback, event)

    def _keep_accumulation(self) -> None:
        """The loop would end steps where the run does not."""
        args, steps = self._trainer.args, self._data.batching.accumulation_steps
        if args.gradient_accumulation_steps != steps:
            self._messages.warn(
                f"a callback has set `gradient_accumulation_steps` to {args.gradient_accumulation_steps} during the "
                f"run. That cannot be followed, so it stays at {steps}. To fix the batch sizes yourself, pass them as "
                "`schedule={samples seen: batch size, ...}`.",
                topic="accumulation",
            )
            args.gradient_accumulation_steps = steps

    def _begin(self, control: TrainerControl) -> None:
        trainer = self._trainer
        self._until_begin.close()
        handler = trainer.callback_handler
        handler.train_dataloader = self._data.prepared
        # `restore_callback_states_from_checkpoint` swaps in a copy. Keep the object that the user holds.
        handler.callbacks[:] = [self._callback if type(c) is type(self._callback) else c for c in handler.callbacks]
        warn_of_untested_version(self._messages)
        args, options, budget, logs = trainer.args, self._options, self._budget, None
        if args.logging_strategy == "steps" and budget.stock_steps:
            logs = Cadence.from_steps_argument(args.logging_steps, budget, args.logging_first_step)
        strategy = strategy_class(options)(options, budget, self.state, logs, kind_of(trainer.optimizer))
        passes = TrainingPasses(
            engine_of(trainer),
            self._stock,
            self._read_batches,
            self._train_pass,
            self.state,
            options.pinning,
            self.timer,
        )
        self._parts = parts = Parts(strategy, self._data, passes, self.timer, self._messages)
        is_unclipped_sgd = strategy.optimizer.family == "sgd" and not (args.max_grad_norm or 0) > 0
        is_rate_raised = options.original.has_default_cap and strategy.scaling.power > 0
        if is_unclipped_sgd and is_rate_raised and not parts.engine.steps_in_backward:
            self._spike_guard = SpikeGuard(trainer, self.state, parts.engine.processes.device)
        if strategy.may_resize:
            self._losses = StepLosses(trainer, self.state, parts.engine.processes, self._spike_guard)
        for release in (parts.feed.close, parts.optimizer.release, parts.scheduler.release):
            self._cleanup.callback(release)
        self._move_scheduler()
        parts.policy.begin(parts.feed.planner.multiples)
        trainer.state.num_train_epochs = self._budget.stock_epochs
        if self.state.resized:
            add_section(trainer, self.state, strategy.scaling)
        self._progress.publish()
        self.timeline.start(self.state.cursor.step)
        self._export_state()

    def _begin_epoch(self, control: TrainerControl) -> None:
        data = self._data.for_epoch(self._trainer, self.state.cursor.epoch)
        if data.batching.order != self._data.batching.order:
            self._parts.evidence.veto("a callback has changed the sampler")
        self._parts.feed.begin_epoch(data.sampler, data.collator, data.epoch_length)

    def _before_optimizer_step(self, control: TrainerControl) -> None:
        if self._spike_guard:
            self._spike_guard.before_optimizer_step()
        if self.state.resized and not self._parts.engine.steps_in_backward:
            self._parts.optimizer.apply(self._step.attempt.plan.size)

    def _after_optimizer_step(self, control: TrainerControl) -> None:
        self._parts.optimizer.release()
        self._parts.optimizer.finish_step()
        self._parts.scheduler.count_step(self.state.resized)

    def _catch_up(self, control: TrainerControl) -> None:
        if self.state.resized:
            end, scheduler = self._cursor_after_step(), self._parts.scheduler
            position = self._budget.position(end, resized=True)
            self.clock.replay(
                self._events, control, end.stock_step, lambda step: scheduler.move_to(min(step, position))
            )
            scheduler.stand_in(self._parts.optimizer.rates)

    def _cursor_after_step(self) -> Cursor:
        state, plan, ends_epoch = self.state, self._step.attempt.plan, self._step.ends_epoch
        size = plan.size
        if ends_epoch and self._budget.counts_first_batches and state.epoch_length is None:
            # The short step that ends a pass over a stream is a whole one of the stock run's `max_steps`.
            size = round_up(plan.start.offset + size, state.first_batch_size) - plan.start.offset
        cursor = self._budget.advance(plan.start, size, ends_epoch)
        return cursor if state.resized or cursor.stock_step == cursor.step else replace(cursor, stock_step=cursor.step)

    def _end_step(self, control: TrainerControl) -> None:
        state, attempt, plan = self.state, self._step.attempt, self._step.attempt.plan
        is_stock_step = not (state.resized or plan.tested or plan.regroups) and plan.size == state.first_batch_size
        if attempt.own_work.passes:
            self.timer.count(attempt.work, attempt.own_work)
        self.timer.ours(self._move_on, control)
        self.timeline.note(state.cursor.step)
        self.timer.stop(plan.size / state.first_batch_size, is_stock_step)

    def _move_on(self, control: TrainerControl) -> None:
        state, parts, plan = self.state, self._parts, self._step.attempt.plan
        start_position = self._budget.position(plan.start, state.resized)
        parts.scheduler.release()
        self._step.attempt.report_throughput()
        state.cursor = self._cursor_after_step()
        state.uncounted_samples += plan.samples - (state.cursor.samples_seen - plan.start.samples_seen)
        state.last_step_size, state.largest_step_size = plan.samples, max(plan.samples, state.largest_step_size)
        for reading in self._losses.take() if self._losses else []:
            parts.policy.after_reading(reading)
        parts.runner.choose_next_size(self._step)
        self._move_scheduler()
        if state.resized:
            add_section(self._trainer, state, parts.policy.strategy.scaling)
        self._progress.after_step(control, plan.start, start_position)

    def _after_step_events(self, control: TrainerControl) -> None:
        self._progress.after_default_flow(control)
        self.clock.warn_of_counters()

    def _move_scheduler(self) -> None:
        if self.state.resized and self.state.cursor.step:
            self._parts.scheduler.move_to(self._budget.position(self.state.cursor, resized=True))

    def _end_epoch(self, control: TrainerControl) -> None:
        state = self.state
        self.clock.warn_of_counters()
        if self._progress.on_epoch_end(control):
            state.cursor = replace(state.cursor, epoch=state.cursor.epoch + 1, offset=0)
        # The stock run also ends here if its epochs fell short of `max_steps`.
        is_stock_run = not state.resized and self._options.max_samples is None and self._data.sampler is not None
        control.should_training_stop |= is_stock_run and state.cursor.epoch >= self._budget.stock_epochs

    def _end(self, control: TrainerControl) -> None:
        timing = self.timer.describe_time(self._parts.notices.obstacle_to_merging)
        args = self._trainer.args
        has_saved = args.save_strategy in ("steps", "epoch")
        self._parts.policy.report.summary(
            timing, self.timer.describe_passes(), base_rate(self._trainer), str(args.output_dir), has_saved
        )
        self._export_state()

    def save_place(self) -> None:
        if self._losses:
            self._losses.receive()
        if self._spike_guard:
            self._spike_guard.save()
        if self._has_opened_feed:
            self._parts.feed.save_place()

    def _export_state(self) -> None:
        self._trainer.state.stateful_callbacks[type(self._callback).__name__] = self._callback.state()
