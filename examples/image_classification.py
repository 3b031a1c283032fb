"""
Train an image classifier with an adaptive batch size, as in the AdAdaGrad paper.

    python examples/image_classification.py examples/configs/resnet18_cifar10_adam.yaml --output_dir out

Flags override the config file. `accelerate launch` takes the place of `python` for several processes. A run that finds
a checkpoint in its output folder resumes from it.
"""

import math
import os
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import evaluate
import torch
from config_files import parse_arguments
from image_data import load_images
from torch.optim.lr_scheduler import LambdaLR
from transformers import EvalPrediction, Trainer, set_seed
from transformers.trainer_utils import get_last_checkpoint
from vision_models import MODELS, build_model

from hf_adaptive_batch import AdaGradNorm, AdaptiveBatchCallback, AdaptiveTrainingArguments


@dataclass
class Experiment:
    model_name: str = field(metadata={"choices": MODELS})
    dataset_name: str = field(metadata={"help": "A data set on the Hub, a local folder of data files, or of images."})
    optimizer_name: str = field(default="adagrad", metadata={"choices": ("sgd", "adagrad", "adagrad_norm", "adam")})
    resnet_width: int = field(default=64, metadata={"help": "Channels of ResNet-18's first stage."})
    image_mean: list[float] = field(default_factory=lambda: [0.0], metadata={"help": "For pixels in [0, 1]."})
    image_std: list[float] = field(default_factory=lambda: [1.0])
    augment: bool = field(default=False, metadata={"help": "Random crops (padding 4) and flips."})
    max_eval_samples: int | None = field(default=None, metadata={"help": "Evaluate on this many test images."})
    constant_batch_size: int | None = field(default=None, metadata={"help": "Train a baseline at this batch size."})
    warmup_share: float = field(default=0.0, metadata={"help": "Share of the run with a linear warm-up."})
    decay_end_share: float = field(default=1.0, metadata={"help": "Share of the run at which the cosine ends."})
    min_learning_rate: float | None = field(default=None, metadata={"help": "Floor of the cosine; unset for no decay."})


def optimizer_for(name: str, args: AdaptiveTrainingArguments) -> tuple[type, dict[str, Any]]:
    optimizer, settings = {
        "sgd": (torch.optim.SGD, {}),
        "adagrad": (torch.optim.Adagrad, {}),
        "adagrad_norm": (AdaGradNorm, {"granularity": "unit"}),
        "adam": (torch.optim.Adam, {"betas": (args.adam_beta1, args.adam_beta2), "eps": args.adam_epsilon}),
    }[name]
    return optimizer, {"lr": args.learning_rate, **settings}


def cosine_with_floor(experiment: Experiment, peak: float, share: float) -> float:
    """The learning rate, as a multiple of its peak, once `share` of the run is done."""
    if share < experiment.warmup_share:
        return share / experiment.warmup_share
    decayed = min((share - experiment.warmup_share) / (experiment.decay_end_share - experiment.warmup_share), 1)
    floor = experiment.min_learning_rate / peak
    return floor + (1 - floor) * (1 + math.cos(math.pi * decayed)) / 2


class CosineTrainer(Trainer):
    """No built-in schedule both warms up from zero and rests at a floor. The callback reads this by samples seen."""

    experiment: Experiment

    def create_scheduler(self, num_training_steps: int, optimizer: torch.optim.Optimizer | None = None) -> LambdaLR:
        factor = partial(cosine_with_floor, self.experiment, self.args.learning_rate)
        self.lr_scheduler = LambdaLR(optimizer or self.optimizer, lambda step: factor(step / num_training_steps))
        return self.lr_scheduler


def build_trainer(experiment: Experiment, args: AdaptiveTrainingArguments) -> Trainer:
    with args.main_process_first(desc="decoding"):
        data = load_images(
            experiment.dataset_name,
            experiment.image_mean,
            experiment.image_std,
            experiment.augment,
            experiment.max_eval_samples,
        )
    set_seed(args.seed)
    model = build_model(experiment.model_name, data.image_shape, data.classes, experiment.resnet_width)
    accuracy = evaluate.load(str(Path(__file__).parent / "accuracy"), keep_in_memory=True)

    def compute_metrics(prediction: EvalPrediction) -> dict[str, float]:
        return accuracy.compute(predictions=prediction.predictions.argmax(-1), references=prediction.label_ids)

    # A baseline goes through the callback too, for the same budget in samples and the same micro-batches.
    constant = experiment.constant_batch_size
    trainer = (Trainer if experiment.min_learning_rate is None else CosineTrainer)(
        model,
        args,
        train_dataset=data.train,
        eval_dataset=data.test,
        data_collator=data.collator,
        compute_metrics=compute_metrics,
        optimizer_cls_and_kwargs=optimizer_for(experiment.optimizer_name, args),
        callbacks=[AdaptiveBatchCallback(schedule=None if constant is None else {0: constant})],
    )
    trainer.experiment = experiment
    return trainer


def main(argv: list[str] | None = None) -> Trainer:
    experiment, args = parse_arguments((Experiment, AdaptiveTrainingArguments), argv)
    trainer = build_trainer(experiment, args)
    last = get_last_checkpoint(args.output_dir) if os.path.isdir(args.output_dir) else None
    result = trainer.train(resume_from_checkpoint=args.resume_from_checkpoint or last)
    final = [row for row in trainer.state.log_history if "eval_loss" in row and row["step"] == result.global_step]
    metrics = result.metrics | (final[-1] if final else trainer.evaluate())
    trainer.save_model()
    trainer.log_metrics("all", metrics)
    trainer.save_metrics("all", metrics, combined=False)
    trainer.save_state()
    return trainer


if __name__ == "__main__":
    main()
