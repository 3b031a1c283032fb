"""Building the parts of a run that need the wrapped model and the optimizer."""

from ..data.plan import Planner
from ..estimators.modes import has_batch_norm
from ..estimators.selection import EstimatorSelection
from ..sizing.policy import BatchPolicy
from ..sizing.strategies import Strategy
from ..step.attempt import StepParts
from ..step.checks import StepChecks
from ..step.loss_check import LossCheck
from ..step.notices import Notices
from ..step.passes import TrainingPasses
from ..step.recovery import Recovery
from ..step.regrouping import Regrouping
from ..step.runner import StepRunner
from ..utils.messages import Messages
from .loader import TrainingData
from .optimizer_scaling import OptimizerScaling
from .scheduler import SchedulerDriver


class Parts:
    def __init__(self, strategy: Strategy, data: TrainingData, passes: TrainingPasses, messages: Messages) -> None:
        self.engine = engine = passes.engine
        trainer, options = engine.trainer, strategy.options
        self.policy = BatchPolicy(strategy, messages)
        self.optimizer = OptimizerScaling(trainer, strategy)
        self.scheduler = SchedulerDriver(trainer, strategy.state, engine.steps_in_backward)

        passes.prepare_for_checks()
        selection = None
        if options.rule is not None:
            selection = EstimatorSelection(options, passes.objective, engine.processes, messages, engine.name)
        planner = Planner(data.batching, strategy, selection, has_batch_norm(trainer.model))
        self.feed = feed = data.feed(trainer, planner, engine.processes)
        notices = Notices(planner, passes, messages)
        self.loss_check = loss_check = LossCheck(planner, passes, notices)
        parts = StepParts(feed, passes, loss_check, Regrouping(planner, passes, loss_check), notices)
        recovery = Recovery(self.policy, planner, engine, loss_check, messages)
        self.runner = StepRunner(self.policy, parts, StepChecks(parts, selection, messages), recovery)
