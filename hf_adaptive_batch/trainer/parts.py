"""Building the parts of a run that need the wrapped model and the optimizer."""

from ..checks.evidence import Evidence
from ..cutting.batch_norm import has_batch_norm
from ..data.plan import Planner
from ..estimators.selection import EstimatorSelection
from ..sizing.policy import BatchPolicy
from ..sizing.strategies import Strategy
from ..sizing.timer import StepTimer
from ..step.attempt import StepParts
from ..step.notices import Notices
from ..step.passes import TrainingPasses
from ..step.preparation import Preparation
from ..step.recovery import Recovery
from ..step.regrouping import Regrouping
from ..step.runner import StepRunner
from ..utils.messages import Messages
from .loader import TrainingData
from .optimizer_scaling import OptimizerScaling
from .scheduler import SchedulerDriver


class Parts:
    def __init__(
        self, strategy: Strategy, data: TrainingData, passes: TrainingPasses, timer: StepTimer, messages: Messages
    ) -> None:
        self.engine = engine = passes.engine
        trainer, options = engine.trainer, strategy.options
        self.policy = BatchPolicy(strategy, messages)
        self.optimizer = OptimizerScaling(trainer, strategy)
        self.scheduler = SchedulerDriver(trainer, strategy.state, engine.steps_in_backward)

        trainer.model_wrapped.train()
        trainer.current_gradient_accumulation_steps = 1  # the loop sets it only after the first fetch
        selection = None
        if options.rule is not None:
            selection = EstimatorSelection(options, passes.objective, engine.processes, messages, engine.name)
        planner = Planner(data.batching, strategy, selection, has_batch_norm(trainer.model))
        self.feed = feed = data.feed(trainer, planner, engine.processes)
        feed.timer, objective = timer, passes.objective
        self.evidence = evidence = Evidence(
            objective, passes.counted, strategy.state, planner.vetoes, options.pinning, messages
        )
        self.notices = notices = Notices(planner, passes, evidence, messages)
        parts = StepParts(feed, passes, evidence, Regrouping(planner, objective, evidence, timer), notices, messages)
        recovery = Recovery(self.policy, planner, objective, evidence, messages)
        self.runner = StepRunner(self.policy, parts, Preparation(parts, selection, timer), recovery)
