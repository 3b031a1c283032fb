"""What a run must find out about its loss and its memory, from the first micro-batch."""

import os

from accelerate.utils import send_to_device
from transformers import PreTrainedModel, Trainer

from ..data.plan import Planner
from ..trainer.compat import divides_by_accumulation
from ..utils.memory import unless_it_fails
from ..utils.messages import Messages
from ..utils.rng import CPU
from .engines import Engine
from .loss_unit import LossUnit, find_loss_unit, has_labels_by_sample, usual_unit
from .micro_batch_limit import measure_micro_batch_limit
from .objective import TrainerObjective
from .weighting import Piece


class Calibration:
    def __init__(
        self, trainer: Trainer, engine: Engine, objective: TrainerObjective, planner: Planner, messages: Messages
    ) -> None:
        self._trainer = trainer
        self._engine = engine
        self._objective = objective
        self._planner = planner
        self._messages = messages
        self._state = planner.policy.state
        self._processes = engine.processes
        self.is_settled = False
        self.unit = LossUnit.SAMPLES
        self.is_exact = False  # whether the weights are known to be right for any grouping of the samples
        self.divides = True  # whether `training_step` divides the loss by the accumulation steps
        option = planner.policy.options.max_micro_batch_size
        setup = [planner.device_batch_size, self._processes.count, option or 0]
        if self._state.micro_batch_limit_setup != setup:
            self._state.micro_batch_limit, self._state.micro_batch_limit_setup = option, setup

    @property
    def scale(self) -> int:
        """
        Each weighed micro-batch is run as one of the stock step's accumulation steps, and all together weigh this
        many. Whatever `training_step` and the loss divide by, the gradient then keeps its scale.
        """
        return self._state.first_accumulation_steps

    def run(self, piece: Piece) -> None:
        self.divides = divides_by_accumulation(self._trainer, piece.num_items is not None)
        self._find_unit(piece)
        if self._state.micro_batch_limit is None and not self._planner.policy.options.monitor_only:
            self._find_micro_batch_limit(piece)

    def _find_unit(self, piece: Piece) -> None:
        trainer, inputs, num_items = self._trainer, piece.inputs, piece.num_items
        if self._engine.sharding is not None:  # all processes must run the same passes
            shared = self._processes.from_main(send_to_device((inputs, num_items), CPU))
            inputs, num_items = send_to_device(shared, self._processes.device)
        is_stock_loss = (
            isinstance(trainer.model, PreTrainedModel)
            and type(trainer).compute_loss is Trainer.compute_loss
            and trainer.compute_loss_func is None
        )
        found = self._processes.gather(find_loss_unit(self._objective, inputs, num_items, is_stock_loss))
        finding = next(filter(None, found), None)
        self.is_settled = finding is not None
        guess = usual_unit(inputs) if num_items is None else LossUnit.ITEMS
        self.unit = finding.unit if finding else guess
        if finding and finding.is_assumed and not self._planner.policy.options.monitor_only:
            self._messages.warn(
                "assumed",
                f"the loss could not be tried on single samples, so it is assumed to be {self.unit.value}. If it is "
                "not, a step's gradient depends on how it is cut, as under gradient accumulation. A loss that divides "
                "by `num_items_in_batch` needs no assumption.",
            )
        self.is_exact = self.unit is not LossUnit.SAMPLES or has_labels_by_sample(inputs)
        if self.is_settled and self.unit not in (LossUnit.ITEMS, LossUnit.NONE) and not self.divides:
            self._warn_of_stock_scale(num_items is not None and trainer.args.average_tokens_across_devices)

    def _warn_of_stock_scale(self, averages_tokens: bool) -> None:
        stock = self.scale * (self._processes.count if averages_tokens else 1)
        if stock > 1:
            self._messages.warn(
                "scale",
                f"this loss ignores `num_items_in_batch`, so the stock Trainer's gradient is {stock}× that of the "
                f"batch's mean loss. This run's is {self.scale}× at every batch size, as in one process. "
                "For 1×, set `trainer.model_accepts_loss_kwargs = False`, or use the count in `compute_loss_func`.",
            )

    def _find_micro_batch_limit(self, piece: Piece) -> None:
        limit = 0
        # A forward pass with no backward pass would leave a sharded model half gathered.
        # And a device batch of one is often all that the collator or the model can take.
        if self._engine.sharding is None and self._planner.device_batch_size > 1:
            neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", self._processes.count))
            with unless_it_fails():  # as it does for a loss that itself uses torch.func
                limit = measure_micro_batch_limit(self._objective, piece, self._processes.device, neighbours)
        self._state.micro_batch_limit = max(min(self._processes.gather(limit)), self._planner.device_batch_size)
