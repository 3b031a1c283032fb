"""Building the parts of a run that need the wrapped model and the optimizer."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor
from transformers import Trainer

from ..data.plan import Planner
from ..estimators.batch_norm import has_batch_norm
from ..estimators.selection import EstimatorSelection
from ..sizing.budget import Budget
from ..sizing.options import Options
from ..sizing.policy import BatchPolicy
from ..sizing.state import RunState
from ..sizing.strategies import strategy_class
from ..step.checks import StepChecks
from ..step.engines import DataParallelEngine, engine_of
from ..step.loss_check import LossCheck
from ..step.objective import TrainerObjective
from ..step.passes import TrainingPasses
from ..step.recovery import Recovery
from ..step.runner import StepRunner
from ..step.tester import Tester
from ..utils.messages import Messages
from .loader import TrainingData
from .optimizer_scaling import OptimizerScaling, kind_of
from .scheduler import SchedulerDriver
from .settings import logging_cadence


class Parts:
    def __init__(
        self,
        trainer: Trainer,
        options: Options,
        budget: Budget,
        state: RunState,
        data: TrainingData,
        stock_methods: Mapping[str, Callable[..., Any]],
        train_pass: Callable[..., Tensor],
        messages: Messages,
    ) -> None:
        logs = logging_cadence(trainer.args, budget)
        strategy = strategy_class(options)(options, budget, state, logs, kind_of(trainer.optimizer))
        self.engine = engine = engine_of(trainer)
        self.policy = BatchPolicy(strategy, messages)
        self.optimizer = OptimizerScaling(trainer, strategy)
        self.scheduler = SchedulerDriver(trainer, state, engine.steps_in_backward)

        objective = TrainerObjective(trainer, engine, state)
        passes = TrainingPasses(engine, stock_methods, train_pass, state.first_accumulation_steps)
        passes.prepare_for_checks()
        normalises_by_batch = has_batch_norm(trainer.model)
        selection = None
        if options.rule is not None:
            selection = EstimatorSelection(options, objective, engine.processes, messages, engine.name)
        planner = Planner(data.batching, strategy, selection, normalises_by_batch, engine.can_redo_together)
        self.feed = feed = data.feed(trainer, planner, engine.processes, options.max_batch_size)
        self.loss_check = LossCheck(options, state, data.batching, objective, passes, messages)
        if isinstance(engine, DataParallelEngine):
            self.loss_check.keep_whole_batches("nn.DataParallel spreads each over the GPUs")
        elif normalises_by_batch and options.max_micro_batch_size is None:
            self.loss_check.keep_whole_batches(
                "BatchNorm takes its statistics from each (`max_micro_batch_size` sets another size)"
            )
        tester = None if selection is None else Tester(selection, feed, passes)
        checks = StepChecks(feed, passes, self.loss_check, tester, messages)
        self.runner = StepRunner(self.policy, feed, passes, checks, Recovery(self.policy, planner, engine, messages))
