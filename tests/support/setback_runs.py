"""Runs under the default cap in which growth turns out wrong, for one process or several."""

import os
from types import SimpleNamespace

import torch
import torch.nn.functional as F
from harness import ARGUMENT_NAMES, arguments
from transformers import PrinterCallback, Trainer, TrainerCallback, default_data_collator

from hf_adaptive_batch import AdaptiveBatchCallback

PROCESSES = int(os.environ.get("WORLD_SIZE", 1))
FIRST, WIDTH = 4, 32


class Scripted(torch.nn.Module):
    """A sample's gradient is its `x` and its loss is its `level`, wherever the weights are."""

    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(WIDTH, 1, bias=False).double()
        torch.nn.init.ones_(self.layer.weight)

    def forward(self, x, level):
        output = self.layer(x).mean()
        return {"loss": output - output.detach() + level.mean()}


class Line(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layer = torch.nn.Linear(16, 1)

    def forward(self, x, labels):
        return {"loss": F.mse_loss(self.layer(x)[:, 0], labels)}


def script(count=3000, noise_scale=lambda index: 100, level=lambda index: 1):
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(count, WIDTH + 1, dtype=torch.float64, generator=generator)
    return [
        {"x": 1 + row[1:] * noise_scale(index) ** 0.5, "level": level(index) + 0.1 * row[0]}
        for index, row in enumerate(noise)
    ]


def least_squares(count=3000):
    """Plain SGD is stable on it up to a rate of 0.2."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(count, 16, generator=generator) + 0.5
    y = x @ torch.randn(16, generator=generator) + torch.randn(count, generator=generator)
    return [{"x": one, "labels": label} for one, label in zip(x, y, strict=True)]


class InOrder(Trainer):
    def _get_train_sampler(self, *args, **kwargs):
        return torch.utils.data.SequentialSampler(self.train_dataset)


def run(data, model=None, options=None, resume=None, callbacks=(), optimizers=(None, None), **settings):
    """`options=False` leaves the callback out."""
    callback = AdaptiveBatchCallback(**options or {})
    defaults = {
        "per_device_train_batch_size": FIRST // PROCESSES,
        "num_train_epochs": 1,
        "learning_rate": 1e-3,
        "lr_scheduler_type": "constant",
        "logging_steps": 25,
    }
    is_argument = "train_sampling_strategy" in ARGUMENT_NAMES
    defaults |= {"train_sampling_strategy": "sequential"} if is_argument else {}
    trainer = (Trainer if is_argument else InOrder)(
        model or Scripted(),
        arguments(**defaults | settings),
        default_data_collator,
        data,
        callbacks=[*([] if options is False else [callback]), *callbacks],
        optimizers=optimizers,
    )
    trainer.remove_callback(PrinterCallback)
    trainer.train(resume)
    return SimpleNamespace(
        history=callback.history,
        retreats=[record for record in callback.history if "retreat" in record],
        weights=trainer.model.layer.weight.detach().clone(),
        rows=[row for row in trainer.state.log_history if "loss" in row],
        state=trainer.state,
        samples_seen=callback.samples_seen,
    )


def blow_up(**settings):
    return run(least_squares(), Line(), **{"learning_rate": 0.05} | settings)


def jump(**settings):
    """The loss rises by half on average. In two processes, only one of them sees it."""
    data = script(level=lambda index: 2 if index >= 1800 and index % 4 < 2 else 1)
    options = {"max_batch_size": 16, "noise_cap": True}  # reached long before the jump
    return run(data, optim="adamw_torch", weight_decay=0.1, **{"options": options} | settings)


class SavingAroundJump(TrainerCallback):
    def on_log(self, args, state, control, logs, **kwargs):
        control.should_save = 1800 < logs["samples_seen"] < 1950


def fall(**settings):
    return run(script(3600, noise_scale=lambda index: 100 if index < 1500 else 4), **settings)


def spikes(start, **settings):
    """From `start` on, every 100th sample has a gradient a hundred times the usual one."""
    data = script(2400)
    for sample in data[start::100]:
        sample["x"] = 100 * sample["x"]
    return run(data, **settings)


def setbacks():
    """Each kind, and a resume between the steps that make up a jump."""
    jumped = jump(callbacks=[SavingAroundJump()], logging_steps=1)
    resumed = jump(resume=f"out/checkpoint-{jumped.retreats[0]['step'] - 1}", logging_steps=1)
    return {"blow_up": blow_up(), "jump": jumped, "resumed": resumed, "fall": fall(), "spikes": spikes(1500)}
