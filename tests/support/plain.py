"""Runs as users start them: the Trainer's own class, watched only from the model and the optimizer."""

import copy

import torch
import toys
from harness import SeenStep, flat_gradient, gradient_at, make_trainer
from torch.optim.optimizer import register_optimizer_step_pre_hook
from transformers import PrinterCallback, Trainer, TrainerCallback

from hf_adaptive_batch import AdaptiveBatchCallback


def grows(size=16, after=16, **options):
    """An unpinned run that grows at a known place."""
    return AdaptiveBatchCallback(schedule={after: size}, **options)


def own_callback(name="Own", **events):
    """From functions that take the state and the event's keywords."""

    def method(action):
        def on_event(self, args, state, control, **given):
            action(state, **given)

        return on_event

    return type(name, (TrainerCallback,), {event: method(action) for event, action in events.items()})()


def plain_trainer(callbacks=(), model=None, data=None, cls=Trainer, **settings):
    """Its `steps` has the weights, passes, gradient and applied rate of each optimizer step."""
    trainer = make_trainer(None, model, data, cls, **settings)
    trainer.remove_callback(PrinterCallback)
    for callback in callbacks:
        trainer.add_callback(callback)
    trainer.steps, passes = [], []
    model, own = trainer.model, set(trainer.model.parameters())

    def note_pass(module, args, kwargs, output):
        # The library's own passes have stand-ins for the parameters, or no gradient.
        if module.training and output["loss"].requires_grad and own.issuperset(module.parameters()):
            passes.append(kwargs["index"].tolist())

    def note_step(optimizer, args, kwargs):
        weights, rate = copy.deepcopy(model.state_dict()), optimizer.param_groups[0]["lr"]
        trainer.steps.append(SeenStep(weights, passes.copy(), flat_gradient(model), rate))
        passes.clear()

    def train(*args, train=trainer.train, zero_grad=model.zero_grad):
        model.zero_grad = lambda: (passes.clear(), zero_grad())  # a failed attempt does not count
        with model.register_forward_hook(note_pass, with_kwargs=True), register_optimizer_step_pre_hook(note_step):
            train(*args)
        del model.zero_grad
        return trainer

    trainer.run = train
    return trainer


def run(*args, resume=None, **kwargs):
    return plain_trainer(*args, **kwargs).run(resume)


def sizes(trainer):
    return [len(step.indices) for step in trainer.steps]


def indices(trainer):
    return [index for step in trainer.steps for index in step.indices]


def passes(trainer):
    return [[len(batch) for batch in step.micro_batches] for step in trainer.steps]


def assert_gradients_of_one_pass(trainer, data, steps=None):
    for step in trainer.steps if steps is None else steps:
        batch = toys.collate([data[index] for index in step.indices])
        _, gradient = gradient_at(trainer.model, step.weights, lambda model, batch=batch: model(**batch)["loss"])
        torch.testing.assert_close(step.gradient, gradient, rtol=0, atol=1e-10)
