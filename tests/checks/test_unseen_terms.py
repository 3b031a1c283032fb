"""What a comparison of gradients cannot show keeps the batches whole, and the run stays the stock one."""

import random

import pytest
import torch
import torch.nn.functional as F
import transformers as hf
from harness import assert_same_weights, make_trainer
from torch import nn
from torch.utils.data import DataLoader

from hf_adaptive_batch import AdaptiveBatchCallback

CLASSES = 12


class Model(nn.Module):
    def __init__(self, dropout=0.0, ignored=-100):
        super().__init__()
        torch.manual_seed(0)
        self.layers, self.ignored = nn.Sequential(nn.Dropout(dropout), nn.Linear(4, CLASSES)), ignored

    def forward(self, x, labels):
        logits = self.layers(x)
        return {"loss": F.cross_entropy(logits, labels, ignore_index=self.ignored), "logits": logits}


def rows():
    generator = torch.Generator().manual_seed(0)
    return [{"x": torch.randn(4, generator=generator), "labels": index % CLASSES} for index in range(96)]


def trained(callback, make=Model, cls=hf.Trainer, data=None):
    settings = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 4, "num_train_epochs": 1}
    trainer = make_trainer(callback, make(), data or rows(), cls, remove_unused_columns=False, **settings)
    trainer.train()
    return trainer.model


def with_loss(loss):
    return type("Own", (hf.Trainer,), {"compute_loss": lambda self, model, inputs, **_: loss(model, inputs)})


def two_masks(model, inputs):
    first, second = model(**inputs), model(**inputs)
    return first["loss"] + (first["logits"] - second["logits"]).square().sum()


def mixup_by_a_coin(model, inputs):
    x = (inputs["x"] + inputs["x"].flip(0)) / 2 if torch.rand(()) < 0.5 else inputs["x"]
    return model(x, inputs["labels"])["loss"]


class Weighing(hf.Trainer):
    def training_step(self, model, inputs, num_items_in_batch=None):
        loss = self.compute_loss(model, inputs, num_items_in_batch=num_items_in_batch)
        self.accelerator.backward(loss := loss * inputs["labels"].float().mean() / 20)
        return loss.detach()


class Clipping(hf.Trainer):
    def training_step(self, model, *args):
        loss = super().training_step(model, *args)
        nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        return loss


def with_a_hook():
    model = Model()
    model.layers[1].weight.register_hook(lambda gradient: gradient.clamp(-0.01, 0.01))
    return model


RARELY_VOID = [row | {"labels": 255} if index == 70 else row for index, row in enumerate(rows())]
SET_UPS = {
    "with other dropout masks": {"make": lambda: Model(dropout=0.3), "cls": with_loss(two_masks)},
    "depends on which samples": {"cls": with_loss(mixup_by_a_coin)},
    "weighs each batch's loss": {"cls": Weighing},
    "changes the gradient after each pass": {"cls": Clipping},
    "a hook on a parameter": {"make": with_a_hook},
    "a label other than -100": {"make": lambda: Model(ignored=255), "data": RARELY_VOID},
}


@pytest.mark.parametrize("reason", SET_UPS)
def test_the_run_is_the_stock_one_and_says_why(reason, messages):
    ours = trained(AdaptiveBatchCallback(regroup=True, schedule="1M:16"), **SET_UPS[reason])
    assert_same_weights(ours, trained(None, **SET_UPS[reason]), 1e-6)
    assert [line for line in messages if "your own batches whole" in line and reason in line]


def twice_without_dropout(model, inputs):
    return model(**inputs)["loss"] + model(**inputs)["loss"]


def a_coin_that_changes_nothing(model, inputs):
    return model(**inputs)["loss"] * (0 if torch.rand(()) < 0 else 1)


@pytest.mark.parametrize("loss", [twice_without_dropout, a_coin_that_changes_nothing])
def test_their_harmless_twins_are_still_joined(loss, messages):
    ours = trained(AdaptiveBatchCallback(regroup=True, schedule="1M:16"), cls=with_loss(loss))
    assert_same_weights(ours, trained(None, cls=with_loss(loss)), 1e-6)
    assert [line for line in messages if "found the same gradient" in line]


def test_a_loss_that_reads_a_loader_of_its_own_gets_a_pass_for_each_batch(messages):
    replayed = iter(DataLoader(rows() * 2, 1))
    cls = with_loss(lambda model, inputs: model(**inputs)["loss"] + model(**next(replayed))["loss"])
    trained(AdaptiveBatchCallback(regroup=True, schedule="1M:16"), cls=cls)
    assert len(list(replayed)) <= 2 * 96 - 48
    assert [line for line in messages if "reads a data loader of its own" in line]


def test_a_loss_that_differs_from_pass_to_pass_is_not_taken_for_rounding(messages):
    draw = random.Random(0)
    cls = with_loss(lambda model, inputs: model(inputs["x"] * draw.gauss(0, 3), inputs["labels"])["loss"])
    trained(AdaptiveBatchCallback(regroup=True, schedule="1M:16"), cls=cls)
    assert [line for line in messages if "your own batches whole" in line]
