"""Running a real Trainer, watching it from outside, and computing by hand what it should have done."""

import copy
import dataclasses
from dataclasses import dataclass, field

import torch
import toys
from transformers import Trainer, TrainerCallback, TrainingArguments

from hf_adaptive_batch import AdaptiveBatchCallback

ARGUMENT_NAMES = {item.name for item in dataclasses.fields(TrainingArguments)}
LENGTH_GROUPED = (
    {"train_sampling_strategy": "group_by_length"}
    if "train_sampling_strategy" in ARGUMENT_NAMES
    else {"group_by_length": True}
)
CHECKPOINTING = "activation_checkpointing" if "activation_checkpointing" in ARGUMENT_NAMES else "gradient_checkpointing"


def arguments(cls=TrainingArguments, **overrides):
    defaults = {
        "output_dir": "out",
        "use_cpu": True,
        "per_device_train_batch_size": 4,
        "num_train_epochs": 2,
        "learning_rate": 0.05,
        "optim": "sgd",
        "max_grad_norm": 0,
        "logging_steps": 1,
        "save_strategy": "no",
        "report_to": [],
        "disable_tqdm": True,
        "dataloader_pin_memory": False,
    }
    return cls(**defaults | overrides)


class Way:
    """Whether `growing` pins its runs. The fixture `both_ways` runs a test each way."""

    is_pinned = True


def growing(**options):
    """A callback that grows within a few steps."""
    rule = {} if {"theta", "schedule"} & set(options) else {"eta": 0.8}
    scaling = {} if Way.is_pinned else {"lr_scaling": "auto"}
    return AdaptiveBatchCallback(**rule | {"max_batch_size": 23, "lr_scaling": "none"} | options | scaling)


@dataclass(slots=True)  # which also keeps the library from walking every recorded step before each of its checks
class SeenStep:
    weights: dict
    micro_batches: list = field(default_factory=list)
    gradient: torch.Tensor = None
    learning_rate: float = None

    @property
    def indices(self):
        return [index for micro_batch in self.micro_batches for index in micro_batch]


class Watcher(TrainerCallback):
    def __init__(self):
        self.steps, self.events = [], []

    def on_step_begin(self, args, state, control, model, **kwargs):
        self.steps.append(SeenStep(copy.deepcopy(model.state_dict())))

    def on_pre_optimizer_step(self, args, state, control, model, optimizer, **kwargs):
        self.steps[-1].gradient = flat_gradient(model)
        self._hook = getattr(optimizer, "optimizer", optimizer).register_step_pre_hook(self._note_rate)

    def _note_rate(self, optimizer, *args):
        self.steps[-1].learning_rate = optimizer.param_groups[0]["lr"]

    def on_optimizer_step(self, *args, **kwargs):
        self._hook.remove()

    def _note(name):
        return lambda self, args, state, control, **kwargs: self.events.append((name, state.global_step, state.epoch))

    on_epoch_begin, on_epoch_end = _note("epoch_begin"), _note("epoch_end")
    on_step_end, on_substep_end = _note("step_end"), _note("substep_end")
    on_evaluate, on_save = _note("evaluate"), _note("save")

    def steps_of(self, name):
        return [step for event, step, _ in self.events if event == name]


class WatchedTrainer(Trainer):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.watcher = Watcher()
        self.add_callback(self.watcher)

    def training_step(self, model, inputs, num_items_in_batch=None):
        if "index" in inputs:
            self.watcher.steps[-1].micro_batches.append(inputs["index"].tolist())
        return super().training_step(model, inputs, num_items_in_batch)

    @property
    def steps(self):
        return self.watcher.steps

    @property
    def sizes(self):
        return [len(step.indices) for step in self.steps]

    @property
    def indices(self):
        return [index for step in self.steps for index in step.indices]

    @property
    def micro_batches(self):
        return [micro_batch for step in self.steps for micro_batch in step.micro_batches]

    @property
    def rows(self):
        return [row for row in self.state.log_history if "loss" in row]


def make_trainer(callback=None, model=None, data=None, cls=WatchedTrainer, trainer_kwargs=None, **overrides):
    return cls(
        toys.Classifier() if model is None else model,
        arguments(**overrides),
        train_dataset=toys.points() if data is None else data,
        callbacks=[callback] if callback else [],
        **{"data_collator": toys.collate} | (trainer_kwargs or {}),
    )


def train(*args, resume=None, **kwargs):
    trainer = make_trainer(*args, **kwargs)
    trainer.result = trainer.train(resume_from_checkpoint=resume)
    return trainer


def flat_gradient(model):
    trainable = (p for p in model.parameters() if p.requires_grad)
    return torch.cat([(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in trainable]).double()


def gradient_at(model, weights, loss_of):
    """The loss and its gradient, on a copy of `model` that holds `weights`."""
    model = copy.deepcopy(model)
    model.load_state_dict(weights)
    model.zero_grad()
    loss = loss_of(model)
    loss.backward()
    return loss.item(), flat_gradient(model)


def per_sample_gradients(model, weights, samples, units=lambda batch: 1, loss_of=None):
    """gᵢ, one sample at a time: b times its share of a loss that is a mean over `units`."""
    batches = [toys.collate([sample]) for sample in samples]
    counts = torch.tensor([float(units(batch)) for batch in batches], dtype=torch.float64)
    loss_of = loss_of or (lambda model, batch: model(**batch)["loss"])
    rows = [gradient_at(model, weights, lambda model, batch=batch: loss_of(model, batch))[1] for batch in batches]
    return torch.stack(rows) * (counts / counts.mean())[:, None]


def literal_threshold(gradients, eta=None, theta=None, nu=None, coordinatewise=False):
    """T, written as Algorithm 1 has it."""
    g = gradients.mean(0)
    if coordinatewise:
        return (gradients.var(0) / (eta**2 * g**2)).nan_to_num(0).max().item()
    if eta:
        return (gradients.var(0).sum() / (eta**2 * g.dot(g))).item()
    threshold = (gradients @ g).var() / (theta**2 * g.dot(g) ** 2)
    if nu:
        orthogonal = gradients - (gradients @ g)[:, None] * g / g.dot(g)
        threshold = max(threshold, orthogonal.var(0).sum() / (nu**2 * g.dot(g)))
    return threshold.item()


def assert_same_weights(first, second, tolerance=0.0):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=tolerance)


def assert_left_clean(trainer):
    for module in trainer.model.modules():
        for hook in (*module._forward_hooks.values(), *module._forward_pre_hooks.values()):
            assert hook.__module__.startswith("transformers")  # some models hook themselves to collect outputs
    for parameter in trainer.model.parameters():
        assert not (parameter._backward_hooks or parameter._post_accumulate_grad_hooks)
    patched = {name for name, value in vars(trainer).items() if callable(value) and hasattr(type(trainer), name)}
    assert patched <= {"_inner_training_loop", "create_model_card"}
    assert not {"backward", "gather", "gather_for_metrics", "reduce", "prepare_data_loader"} & set(
        vars(trainer.accelerator)
    )
    assert "call_event" not in vars(trainer.callback_handler)
    assert not any("forward" in vars(module) for module in trainer.model.modules() if module is not trainer.model)
    assert isinstance(trainer.lr_scheduler, torch.optim.lr_scheduler.LRScheduler)
    assert not torch.overrides._get_current_function_mode_stack()
    assert not trainer.args.ignore_data_skip
