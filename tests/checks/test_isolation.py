"""Invariant 1: the passes of checks and tests leave all that the user's objects hold as the stock run has it."""

import random
from collections import defaultdict, deque

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import toys
import transformers
from harness import arguments, assert_same_weights, make_trainer
from limited_device import simulated_device
from plain import grows
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from transformers import Trainer

from hf_adaptive_batch import AdaptiveBatchCallback
from hf_adaptive_batch.checks.objective import TrainerObjective
from hf_adaptive_batch.utils.engines import engine_of


class Meter:
    def __init__(self):
        self.total, self.values = 0.0, deque(maxlen=50)

    def note(self, module, args, output):
        self.total += output.detach().sum().item()
        self.values.append(self.total)


class Restless(toys.Classifier):
    """Changes itself in each of the ways that a forward pass can."""

    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(3, 5, max_norm=0.5).double()
        self.shift = nn.Parameter(torch.zeros(5, dtype=torch.float64))
        self.average = nn.Parameter(torch.zeros(400, 400), requires_grad=False)
        self.replaced = nn.Parameter(torch.zeros(3), requires_grad=False)
        self.register_buffer("queue", torch.zeros(2**17))
        self.register_buffer("codes", torch.zeros(5))
        self.plain, self.array, self.history = torch.zeros(1).expand(4)[:1], np.zeros(3), defaultdict(list)
        self.has_started, self.at = False, 0
        self.generators = torch.Generator().manual_seed(0), np.random.default_rng(0), random.Random(0)
        self.layers[0].register_forward_hook(Meter().note)

    def forward(self, x, index=None, labels=None):
        if not self.has_started:
            self.has_started, self.codes, self.first = True, x[0].float(), x[0, 0].item()
            self.shift.data.copy_(-x.mean(0))
            self.register_buffer("late", x.sum())
        self.average.data.mul_(0.5).add_(x.mean())
        self.replaced.data = self.replaced.data + x[0, :3].float()
        self.queue[self.at : self.at + len(x)] = x[:, 0]
        self.at += len(x)
        torch.add(self.plain, 1, out=self.plain)
        self.array += len(x)
        self.history[len(x)].append(self.at)
        in_torch, in_numpy, in_python = self.generators
        noise = torch.rand((), generator=in_torch) + in_numpy.random() + in_python.random()
        return super().forward(x + self.shift + self.table(index % 3) + 0.01 * noise, index, labels)

    def held(self):
        meter = next(iter(self.layers[0]._forward_hooks.values())).__self__
        return self.first, self.at, self.plain.tolist(), self.array.tolist(), self.history, vars(meter)


def collecting_trainer():
    class Collecting(Trainer):
        declared = []  # noqa: RUF012

        def compute_loss(self, model, inputs, *args, **kwargs):
            loss = super().compute_loss(model, inputs, *args, **kwargs)
            self.declared.append(loss.item())
            self.shared["losses"].append(loss.item())
            self.lowest = min(getattr(self, "lowest", 9), loss.item())
            return loss

    return Collecting


@pytest.mark.parametrize(
    "options",
    [{"estimator": "auto"}, {"estimator": "func"}, {"estimator": "microbatch"}, {"eta": None, "theta": 1e6}],
    ids=["auto", "func", "microbatch", "inner products"],
)
def test_a_run_that_does_not_grow_leaves_every_attribute_as_the_stock_run_does(options):
    def train(callback):
        settings = {"num_train_epochs": 1, "gradient_accumulation_steps": 2}
        trainer = make_trainer(callback, Restless(), toys.points(32), collecting_trainer(), **settings)
        trainer.shared = {"losses": (losses := [])}
        trainer.train()
        return trainer, losses

    stock, stock_losses = train(None)
    ours, losses = train(callback := AdaptiveBatchCallback(**{"eta": 1e6, "test_every": 2} | options))
    assert callback.history
    assert_same_weights(ours.model, stock.model)
    assert ours.model.held() == stock.model.held()
    assert (losses, ours.declared, ours.lowest) == (stock_losses, stock.declared, stock.lowest)


def isolated(trainer):
    trainer.create_optimizer()
    return TrainerObjective(engine_of(trainer), None).isolated()


def test_a_write_under_vmap_is_undone():
    model = nn.Linear(3, 1)
    trainer, before = Trainer(model, arguments()), model.weight.detach().clone()

    def loss(weight, row):
        with torch.no_grad():
            weight.mul_(2)
        return (weight * row).sum()

    with isolated(trainer):
        torch.func.vmap(torch.func.grad(loss), (None, 0))(model.weight.detach(), torch.ones(2, 3))
        assert model.weight.equal(2 * before)
    assert model.weight.equal(before)


def test_a_tensor_that_no_pass_writes_to_is_not_copied():
    model = nn.Linear(512, 512)
    model.register_buffer("table", torch.zeros(512, 512))
    trainer = Trainer(model, arguments())
    with simulated_device() as usage, isolated(trainer), torch.no_grad():
        model(model.table[:1]).relu_()
    assert usage.peak < 4096


def test_a_table_that_is_cached_with_its_length_stays_in_step_with_it():
    shape = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
    features = {"feature_projection_input_dim": 4, "conv_depthwise_kernel_size": 3, "apply_spec_augment": False}
    config = transformers.Wav2Vec2BertConfig(
        vocab_size=6, position_embeddings_type="rotary", layerdrop=0.0, ctc_loss_reduction="mean", **shape, **features
    )

    def collate(lengths):
        mask = pad_sequence([torch.ones(length).long() for length in lengths], batch_first=True)
        labels = torch.ones(len(lengths), 1).long()
        return {"input_features": torch.randn(*mask.shape, 4), "attention_mask": mask, "labels": labels}

    args = arguments(remove_unused_columns=False, num_train_epochs=1)
    lengths = [min(6 + index % 9, 10) for index in range(48)]
    trainer = Trainer(transformers.Wav2Vec2BertForCTC(config), args, collate, lengths, callbacks=[grows(8, 8)])
    assert trainer.train().global_step == 7


def test_a_field_with_its_own_to_reaches_the_device_in_checks_too():
    class Graph:
        def __init__(self, nodes, has_moved=False):
            self.nodes, self.has_moved = nodes, has_moved

        def to(self, *args, **kwargs):
            return Graph(self.nodes, True)

    moved = []

    class Model(nn.Linear):
        def forward(self, graph, labels):
            moved.append(graph.has_moved)
            return {"loss": F.mse_loss(super().forward(graph.nodes)[:, 0], labels)}

    def collate(samples):
        return {"graph": Graph(torch.stack(samples)), "labels": torch.stack(samples).sum(1).sin()}

    callback, args = AdaptiveBatchCallback(eta=1e6, test_every=2), arguments(remove_unused_columns=False)
    steps = Trainer(Model(3, 1), args, collate, list(torch.randn(16, 3)), callbacks=[callback]).train().global_step
    assert callback.history and len(moved) > steps and all(moved)
