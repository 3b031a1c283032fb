"""What every step of a run works with."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor
from transformers import Trainer, TrainingArguments
from transformers.trainer_pt_utils import LengthGroupedSampler

from ..data.feed import Feed
from ..data.indexed import IndexedFeed
from ..data.stream import StreamFeed
from ..distributed import Processes
from ..estimators.selection import EstimatorSelection
from ..plan import Planner
from ..policy import BatchPolicy
from .calibration import Calibration
from .engines import Engine, engine_of
from .loader import TrainingData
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
        selection.measures_micro_batches if selection else lambda micro_batches: False,
    )
    calibration = Calibration(trainer, engine, objective, planner, policy.messages)
    feed = _feed(data, planner, processes, trainer.args)
    return StepTools(trainer, training_step, read_batches, engine, planner, feed, calibration, selection)


def _feed(data: TrainingData, planner: Planner, processes: Processes, args: TrainingArguments) -> Feed:
    seed = args.seed if args.data_seed is None else args.data_seed
    if data.sampler is None:
        return StreamFeed(data.loader, planner, processes, seed)
    return IndexedFeed(data.loader, data.sampler, planner, processes, seed)
