"""What the package assumes of the Trainer's loop. Where a later transformers fails, the message says what to do."""

import inspect
from functools import partial
from types import SimpleNamespace

import pytest
import torch
import toys
from harness import assert_same_weights, make_trainer
from plain import grows, own_callback, plain_trainer, run
from transformers import Trainer

from hf_adaptive_batch.utils.internals.transformers import divides_by_accumulation, with_loop_values


def test_the_values_of_set_initial_training_values():
    found = []

    class Noting(Trainer):
        def set_initial_training_values(self, *args, **kwargs):
            found.append(super().set_initial_training_values(*args, **kwargs))
            return found[0]

    make_trainer(data=toys.points(44), cls=Noting, gradient_accumulation_steps=2, num_train_epochs=3).train()
    expected = {"epochs": 3, "steps_per_epoch": 6, "batches_per_epoch": 11, "steps": 18}
    assert with_loop_values(found[0], **expected) == found[0], (
        "`set_initial_training_values` returns other values, or in another order. Update `_LOOP_VALUES`."
    )


@pytest.mark.parametrize("model", [toys.TokenModel, toys.CountingTokenModel])
@pytest.mark.parametrize("has_count", [False, True])
@pytest.mark.parametrize("function", [None, lambda outputs, labels, num_items_in_batch: outputs["logits"].mean()])
def test_the_divisor_of_the_loss(model, has_count, function):
    trainer = make_trainer(None, model(), cls=Trainer, trainer_kwargs={"compute_loss_func": function})
    batch, count = toys.collate(toys.texts(4)), torch.tensor(9) if has_count else None
    trainer.current_gradient_accumulation_steps = 5
    loss = trainer.compute_loss(trainer.model, dict(batch), num_items_in_batch=count).item()
    divisor = loss / trainer.training_step(trainer.model, batch, count).item()
    assert divisor == pytest.approx(5 if divides_by_accumulation(trainer, has_count) else 1), (
        "`training_step` divides its loss in another way. Update `divides_by_accumulation`."
    )


def test_the_loop_hands_on_the_very_batches_that_it_is_given():
    given, received = [], []

    class Noting(Trainer):
        def get_batch_samples(self, *args, **kwargs):
            batches, count = super().get_batch_samples(*args, **kwargs)
            given.extend(batches)
            return batches, count

        def training_step(self, model, inputs, *args, **kwargs):
            received.append(inputs)
            return super().training_step(model, inputs, *args, **kwargs)

    make_trainer(cls=Noting, gradient_accumulation_steps=2, max_steps=2).train()
    assert list(map(id, received)) == list(map(id, given)) != [], (
        "The loop copies or wraps its batches, so `Run._training_step` no longer knows its placeholder."
    )


def test_the_calls_that_the_scheduler_gets_between_the_optimizers_step_and_the_end_of_the_loops():
    asked = []

    class Spy(SimpleNamespace):
        def __getattr__(self, name):
            asked.append(name)
            return getattr(self.real, name)

    def put_in(state, **_):
        trainer.lr_scheduler = Spy(real=trainer.lr_scheduler)

    def take_out(state, **_):
        trainer.lr_scheduler = trainer.lr_scheduler.real

    trainer = make_trainer(own_callback(on_optimizer_step=put_in, on_step_end=take_out), cls=Trainer, max_steps=1)
    trainer.train()
    assert asked == ["get_last_lr", "step"], "The loop asks more of its scheduler. Update `SchedulerDriver.stand_in`."


def test_a_new_optional_parameter_in_the_loop_is_passed_on(monkeypatch):
    expected, received = run([grows()]), set()
    values, read, step = Trainer.set_initial_training_values, Trainer.get_batch_samples, Trainer.training_step

    def set_initial_training_values(*args, hint=None):
        return values(*args)

    signature, hint = inspect.signature(values), inspect.Parameter("hint", inspect.Parameter.KEYWORD_ONLY, default=None)
    set_initial_training_values.__signature__ = signature.replace(parameters=[*signature.parameters.values(), hint])
    monkeypatch.setattr(Trainer, "set_initial_training_values", set_initial_training_values)

    def get_batch_samples(self, iterator, count, device, hint=None):
        received.add(("read", hint))
        return read(self, iterator, count, device)

    def training_step(self, model, inputs, count=None, hint=None):
        received.add(("step", hint))
        return step(self, model, inputs, count)

    monkeypatch.setattr(Trainer, "get_batch_samples", get_batch_samples)
    monkeypatch.setattr(Trainer, "training_step", training_step)

    def hinting(state, **_):
        for name in ("get_batch_samples", "training_step"):
            setattr(trainer, name, partial(getattr(trainer, name), hint=1))

    trainer = plain_trainer([grows(), own_callback(on_train_begin=hinting)])
    assert_same_weights(trainer.run().model, expected.model)
    assert received == {("read", 1), ("step", 1)}
