"""Invariant 6: code that counts its own passes is told from caches, collected logs and sums over samples."""

from contextlib import nullcontext
from itertools import count
from types import SimpleNamespace

import pytest
import torch
import toys
from harness import make_trainer
from plain import grows, passes, run
from torch import nn
from transformers import Trainer

from hf_adaptive_batch import AdaptiveBatchCallback
from hf_adaptive_batch.checks.counters import TrainingStepWatch
from hf_adaptive_batch.checks.objective import TrainerObjective
from hf_adaptive_batch.checks.probe import probe
from hf_adaptive_batch.data.collation import MicroBatch
from hf_adaptive_batch.utils.engines import engine_of


class Holder(toys.Classifier):
    def __init__(self, action=None):
        super().__init__(dropout=0.1, batch_norm=True)
        self.register_buffer("count", torch.zeros((), dtype=torch.long))
        self.register_buffer("average", torch.zeros(5))
        self.teacher = nn.Linear(5, 8).double().requires_grad_(False)
        self.number, self.values, self.action = 1, [], action

    def forward(self, x, index=None, labels=None):
        if self.action:
            self.action(self, x)
        # BatchNorm takes no single row.
        return super().forward(x.repeat(2, 1), index, labels.repeat(2))


def sets(function):
    return lambda model, x: setattr(model, "number", function(model.number, x))


COUNTERS = {
    "a buffer": (lambda model, x: model.count.add_(1), "model.count"),
    "a number": (sets(lambda number, x: number + 1), "model.number"),
    "a constant stride": (sets(lambda number, x: number + 8), "model.number"),
    "a linear decay": (sets(lambda number, x: number - 1e-4), "model.number"),
    "a geometric decay": (sets(lambda number, x: number * 0.999), "model.number"),
    "a running average": (lambda model, x: model.average.lerp_(x.mean(0).float(), 0.1), "model.average"),
    "a teacher": (
        lambda model, x: model.teacher.weight.data.lerp_(model.layers[0].weight.data, 0.1),
        "model.teacher.weight",
    ),
}
TICKS = count()
HARMLESS = {
    "nothing": lambda model, x: None,
    "a cache": lambda model, x: setattr(model, "table", x.sum(0)),
    "the last value": sets(lambda number, x: x.sum().item()),
    "a random value": sets(lambda number, x: torch.rand(()).item()),
    "a count of samples": sets(lambda number, x: number + len(x)),
    "a collected log": lambda model, x: model.values.append(x.sum().item()),
    "a clock": sets(lambda number, x: next(TICKS) ** 2),
}


def found_in_loss(action):
    trainer = make_trainer(None, Holder(action), cls=Trainer)
    trainer.create_optimizer()
    engine = engine_of(trainer)
    objective = TrainerObjective(engine, SimpleNamespace())
    return probe(objective, MicroBatch(toys.collate(toys.points(4)), 4)).counter


def found_in_training_step(action):
    class Acting(Trainer):
        def training_step(self, model, inputs, *args):
            with watch.watching() if watch.is_looking else nullcontext():
                action(model, inputs["x"])
                return super().training_step(model, inputs, *args)

    trainer = make_trainer(None, Holder(HARMLESS["a cache"]), toys.points(20), Acting, num_train_epochs=1)
    watch = TrainingStepWatch(engine_of(trainer), is_overridden=True)
    trainer.train()
    return watch.take_counter()


@pytest.mark.parametrize("kind", COUNTERS)
def test_a_counter_in_the_model_is_named(kind):
    action, name = COUNTERS[kind]
    assert found_in_loss(action) == name


@pytest.mark.parametrize("kind", [kind for kind in COUNTERS if kind != "a constant stride"])
def test_a_counter_in_training_step_is_named(kind):
    action, name = COUNTERS[kind]
    assert found_in_training_step(action) == name


@pytest.mark.parametrize("kind", HARMLESS)
def test_what_does_not_depend_on_the_number_of_passes_is_let_be(kind):
    assert found_in_loss(HARMLESS[kind]) is None
    assert found_in_training_step(HARMLESS[kind]) is None


class Annealing(Trainer):
    calls = 0

    def training_step(self, *args, **kwargs):
        self.calls += 1
        return super().training_step(*args, **kwargs)


class Counting(toys.Classifier):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x, index=None, labels=None):
        self.calls += 1
        return super().forward(x, index, labels)


def test_a_counter_ends_where_the_stock_runs_does(messages):
    data = toys.points(48)
    assert max(map(max, passes(run([grows()], data=data)))) > 4
    assert run([grows()], data=data, cls=Annealing).calls == 24
    assert run([grows()], Counting(), data).model.calls == 24
    assert all(any(name in line for line in messages) for name in ("`Annealing.calls`", "`model.calls`"))


def test_a_run_that_keeps_its_passes_is_warned(warnings):
    callback = AdaptiveBatchCallback(schedule={16: 16}, lr_scaling="none", max_micro_batch_size=16)
    assert run([callback], Counting(), toys.points(48)).model.calls < 24
    assert any("`model.calls`" in line for line in warnings)
