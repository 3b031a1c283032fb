"""What every step of a run works with."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm
from transformers import Trainer, TrainingArguments
from transformers.trainer_pt_utils import LengthGroupedSampler

from ..data.feed import Feed
from ..data.indexed import IndexedFeed
from ..data.plan import Planner
from ..data.stream import StreamFeed
from ..estimators.selection import EstimatorSelection
from ..sizing.policy import BatchPolicy
from ..trainer.loader import TrainingData
from ..utils.collectives import Processes
from .backward import sentinel_parameters
from .calibration import Calibration
from .engines import Engine, engine_of
from .objective import TrainerObjective
from .weighting import BatchReader


@dataclass(frozen=True)
class StepTools:
    trainer: Trainer
    training_step: Callable[..., Tensor]
    read_batches: BatchReader
    engine: Engine
    planner: Planner
    feed: Feed
    calibration: Calibration
    selection: EstimatorSelection | None  # None under a fixed schedule
    sentinels: list[Tensor]  # parameters on which a stray backward pass shows


def build_tools(
    trainer: Trainer,
    training_step: Callable[..., Tensor],
    read_batches: BatchReader,
    data: TrainingData,
    policy: BatchPolicy,
    processes: Processes,
) -> StepTools:
    """Call it once the model is wrapped. The caller opens and closes the feed."""
    engine = engine_of(trainer, processes)
    objective = TrainerObjective(trainer, engine)
    selection = None
    if policy.rule is not None:
        selection = EstimatorSelection(
            policy.options.estimator,
            policy.rule,
            objective,
            processes,
            policy.messages,
            engine.sharding,
            objective.is_compiled,
        )
    planner = Planner(
        policy,
        processes.count,
        data.device_batch_size,
        trainer.args.gradient_accumulation_steps,
        isinstance(data.sampler, LengthGroupedSampler),
        any(isinstance(module, _BatchNorm) for module in trainer.model.modules()),
        selection.measures_micro_batches if selection else lambda micro_batches: False,
    )
    calibration = Calibration(trainer, engine, objective, planner, policy.messages)
    feed = _feed(data, planner, processes, trainer.args)
    is_overridden = getattr(training_step, "__func__", None) is not Trainer.training_step
    sentinels = sentinel_parameters(trainer) if is_overridden and engine.sharding is None else []
    return StepTools(trainer, training_step, read_batches, engine, planner, feed, calibration, selection, sentinels)


def _feed(data: TrainingData, planner: Planner, processes: Processes, args: TrainingArguments) -> Feed:
    seed = args.seed if args.data_seed is None else args.data_seed
    if data.sampler is None:
        return StreamFeed(data.loader, planner, processes, seed)
    return IndexedFeed(data.loader, data.sampler, planner, processes, seed)
