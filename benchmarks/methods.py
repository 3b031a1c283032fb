"""
The ways to take a step. Each is a real Trainer with AdamW and clipping, on the same model and batch.

A `Stepper` pauses its Trainer between steps, so that the methods can take turns in one process.
"""

import tempfile
from dataclasses import dataclass
from typing import Any

import torch
from greenlet import getcurrent, greenlet
from torch import Tensor, nn
from transformers import PrinterCallback, Trainer, TrainerCallback, TrainingArguments
from workloads import Workload

from hf_adaptive_batch import AdaptiveBatchCallback


class WholeBatchVmapTrainer(Trainer):
    """The paper's way: a second pass that holds every per-sample gradient at once."""

    def training_step(self, model: nn.Module, inputs: dict[str, Tensor], num_items_in_batch: Any = None) -> Tensor:
        def loss(parameters: dict[str, Tensor], row: dict[str, Tensor]) -> Tensor:
            return torch.func.functional_call(model, parameters, (), {k: v[None] for k, v in row.items()})["loss"]

        parameters = {name: parameter.detach() for name, parameter in model.named_parameters()}
        gradients = torch.func.vmap(torch.func.grad(loss), (None, 0), randomness="different")(parameters, dict(inputs))
        self.norms = sum(gradient.flatten(1).norm(dim=1).square() for gradient in gradients.values())
        self.means = [gradient.mean(0) for gradient in gradients.values()]
        del gradients
        return super().training_step(model, inputs, num_items_in_batch)


class OpacusTrainer(Trainer):
    """Ghost norms alone: the first of the two backward passes of Opacus's fast clipping."""

    def training_step(self, model: nn.Module, inputs: dict[str, Tensor], num_items_in_batch: Any = None) -> Tensor:
        if not hasattr(self, "ghost"):
            from opacus.grad_sample import GradSampleModuleFastGradientClipping

            self.ghost = GradSampleModuleFastGradientClipping(model, use_ghost_clipping=True, strict=False)
        loss = super().training_step(model, inputs, num_items_in_batch)
        self.norms = self.ghost.get_norm_sample()
        return loss


class BackpackTrainer(Trainer):
    def training_step(self, model: nn.Module, inputs: dict[str, Tensor], num_items_in_batch: Any = None) -> Tensor:
        from backpack import backpack, extend
        from backpack.extensions import BatchL2Grad

        if not hasattr(self, "norms"):
            extend(model)
        with backpack(BatchL2Grad()):
            loss = super().training_step(model, inputs, num_items_in_batch)
        self.norms = sum(parameter.batch_l2 for parameter in model.parameters())
        return loss


@dataclass(frozen=True)
class Method:
    options: dict[str, Any] | None = None  # of the callback
    trainer: type[Trainer] = Trainer
    accumulation: int = 1  # the batch is cut into this many micro-batches
    growth: int = 1  # the batch is this many times the workload's, in micro-batches of the workload's size
    baseline: str = "plain"
    effort: float = 0.2  # its part of the time budget; more where a few percent matter
    cnn_only: bool = False


_TESTED = {"monitor_only": True, "test_every": 1}
METHODS = {
    "plain": Method(effort=0),
    "untested": Method({"test_every": 10**9}, effort=2, cnn_only=True),
    "norm, auto": Method(_TESTED, effort=1),
    "inner product, auto": Method(_TESTED | {"theta": 1}, effort=0.5),
    "norm, func": Method(_TESTED | {"estimator": "func"}, effort=0.6),
    "monitoring, microbatch": Method(_TESTED | {"estimator": "microbatch"}),
    "vmap(grad)": Method(trainer=WholeBatchVmapTrainer, effort=0.6),
    "Opacus": Method(trainer=OpacusTrainer),
    "BackPACK": Method(trainer=BackpackTrainer),
    "plain ÷4": Method(accumulation=4),
    "microbatch ÷4": Method(_TESTED | {"estimator": "microbatch"}, accumulation=4, baseline="plain ÷4", effort=0.4),
    "inner product ÷4": Method(_TESTED | {"theta": 1}, accumulation=4, baseline="plain ÷4", effort=0.5),
    "norm, auto ×10": Method({"eta": 1e6, "test_every": 1}, growth=10, baseline="norm, auto"),
    "norm, func ×10": Method(
        {"eta": 1e6, "test_every": 1, "estimator": "func"}, growth=10, baseline="norm, func", cnn_only=True
    ),
}


class Stepper(TrainerCallback):
    """Calling it takes one whole step of the Trainer's loop, from fetching the batch to the end of the step."""

    def __init__(self, trainer: Trainer) -> None:
        trainer.remove_callback(PrinterCallback)
        trainer.add_callback(self)
        self._loop = greenlet(trainer.train)

    @classmethod
    def of(cls, workload: Workload, method: Method) -> "Stepper":
        torch.manual_seed(0)
        model, batch = workload.model(), workload.batch(workload.batch_size)
        args = TrainingArguments(
            tempfile.gettempdir(),
            per_device_train_batch_size=workload.batch_size * method.growth // method.accumulation,
            gradient_accumulation_steps=method.accumulation,
            max_steps=10**6,
            logging_strategy="no",
            save_strategy="no",
            report_to=[],
            disable_tqdm=True,
            log_level="error",
            remove_unused_columns=False,
            dataloader_pin_memory=False,
        )
        callbacks: list[TrainerCallback] = []
        if method.options is not None:
            limit = {"max_micro_batch_size": workload.batch_size, "max_batch_size": 10**6}
            callbacks.append(AdaptiveBatchCallback(**method.options, **limit))

        def collate(indices: list[int]) -> dict[str, Tensor]:
            return {key: value[: len(indices)].clone() for key, value in batch.items()}

        return cls(method.trainer(model, args, collate, range(100_000), callbacks=callbacks))

    def __call__(self) -> None:
        self._loop.parent = getcurrent()
        self._loop.switch()
        if torch.cuda.is_available():
            torch.cuda.synchronize()

    def close(self) -> None:
        """Unwind the paused run. The garbage collector cannot, and would keep its model."""
        self._loop.throw()

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self._loop.parent.switch()
