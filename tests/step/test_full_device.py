"""Invariant 5, on a simulated device: a run that fits without the callback fits with it."""

from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
import toys
import transformers as hf
from harness import CHECKPOINTING, assert_same_weights, growing, make_trainer, train
from limited_device import simulated_device
from torch import nn

from hf_adaptive_batch import AdaptiveBatchCallback


def tokens(count, length):
    rows = torch.randint(3, 64, (count, length), generator=torch.Generator().manual_seed(0)).tolist()
    return [{"input_ids": row, "labels": row} for row in rows]


def gpt2(layers=6, width=32):
    return hf.GPT2LMHeadModel(hf.GPT2Config(vocab_size=64, n_embd=width, n_layer=layers, n_head=2, n_positions=256))


def run(model, data, callback, capacity=None, **overrides):
    settings = {"max_steps": 3, "optim": "adamw_torch", "learning_rate": 1e-4} | overrides
    with simulated_device(capacity) as usage:
        torch.manual_seed(0)
        trainer = train(callback, model(), data, hf.Trainer, {"data_collator": hf.default_data_collator}, **settings)
    return trainer, usage


class Wide(nn.Module):
    """Its memory follows its parameters, and its head is a custom autograd function."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(5, 256), *(nn.Linear(256, 256) for _ in range(12)))
        self.head = nn.Parameter(torch.randn(256, 3))

    def forward(self, x, labels):
        return {"loss": F.cross_entropy(toys.Fused.apply(self.layers(x.float()), self.head), labels)}


@pytest.mark.parametrize("reentrant", [False, True])
def test_checks_keep_activation_checkpointing(reentrant):
    settings = {CHECKPOINTING: True, f"{CHECKPOINTING}_kwargs": {"use_reentrant": reentrant}, "max_steps": 2}
    callback = AdaptiveBatchCallback(max_batch_size=4, max_micro_batch_size=2, eta=0.01)
    (_, ours), (_, stock) = (
        run(gpt2, tokens(8, 128), cb, per_device_train_batch_size=2, **settings) for cb in (callback, None)
    )
    assert callback.batch_size == 4
    assert ours.peak <= 1.15 * stock.peak


@pytest.mark.parametrize("options", [{}, {"lr_scaling": "none"}, {"estimator": "microbatch", "theta": 0.01}], ids=str)
def test_a_custom_function_costs_no_copy_of_the_gradient(options, messages):
    callback = AdaptiveBatchCallback(max_batch_size=8, max_micro_batch_size=4, **options)
    (_, ours), (_, stock) = (run(Wide, toys.points(), cb, optim="adamw_torch_fused") for cb in (callback, None))
    assert callback.history and callback.batch_size == 8
    assert ours.peak <= 1.15 * stock.peak
    assert any("estimator func" in line for line in messages) == ("lr_scaling" in options)


def test_the_limit_follows_the_peak_of_a_frozen_backbone():
    def model():
        model = gpt2(2)
        model.transformer.requires_grad_(False).ln_f.requires_grad_(True)
        return model

    _, stock = run(model, tokens(128, 64), None)
    for room, merges in ((1.2, False), (8, True)):
        callback = AdaptiveBatchCallback(schedule={4: 32})
        _, usage = run(model, tokens(128, 64), callback, room * stock.peak)
        assert not usage.shortages
        assert any(callback.run_state["measured_sizes"].values()) == merges


def test_a_run_without_room_for_accumulation_goes_on_at_its_first_batch(warnings):
    class Tight(toys.Classifier):
        def forward(self, x, index=None, labels=None):
            if self.layers[0].weight.is_leaf and self.layers[0].weight.grad is not None:
                raise torch.OutOfMemoryError("CUDA out of memory.")
            return super().forward(x, index, labels)

    for data in (toys.points(), toys.Stream(toys.points())):
        settings = {"data": data, "max_steps": 8, "lr_scheduler_type": "constant"}
        ours = train(growing(eta=0.01, lr_scaling="sqrt"), Tight(batch_norm=True), **settings)
        assert_same_weights(ours.model, train(None, Tight(batch_norm=True), **settings).model, 1e-12)
    assert sum("goes back to its first size" in line for line in warnings) == 2


def test_a_watched_pass_that_does_not_fit_costs_the_estimator_and_not_the_micro_batch(messages):
    class Tight(toys.Classifier):
        def forward(self, x, index=None, labels=None):
            if len(x) == 4 and torch.is_grad_enabled() and torch.overrides._get_current_function_mode_stack():
                raise torch.OutOfMemoryError("CUDA out of memory.")
            return super().forward(x, index, labels)

    callback, settings = (
        AdaptiveBatchCallback(eta=1e3, test_every=1),
        {"gradient_accumulation_steps": 2, "max_steps": 4},
    )
    ours = train(callback, Tight(dropout=0.3), **settings)
    assert_same_weights(ours.model, train(None, Tight(dropout=0.3), **settings).model)
    assert [test["step"] for test in callback.history] == [2, 3, 4]
    assert any("estimator microbatch (layerwise cannot serve: it ran out of memory" in line for line in messages)


def test_memory_that_follows_the_parameters_is_checked_before_it_is_taken(messages):
    model = toys.Classifier(dropout=0.3)
    model.compile(backend="eager")
    with mock.patch("psutil.virtual_memory", lambda: SimpleNamespace(available=1000)):
        train(growing(), model, max_steps=1)
    assert any("its copies of the gradient would not fit" in line for line in messages)


def test_the_loss_sees_only_the_users_own_labels():
    seen = set()

    class Recording(toys.TokenModel):
        def outputs(self, input_ids, labels, count):
            seen.update(labels.flatten().tolist())
            return super().outputs(input_ids, labels.masked_fill(labels == -1, -100), count)

    def collate(samples):
        batch = toys.collate(samples)
        return batch | {"labels": batch["labels"].clamp(min=-1)}

    assert max(train(growing(eta=0.01), Recording(), toys.texts(), trainer_kwargs={"data_collator": collate}).sizes) > 4
    assert seen == {-1, *range(1, toys.VOCABULARY)}


def test_checks_run_inside_the_trainers_activation_offloading():
    class Offloading:
        depth = 0

        def __enter__(self):
            self.depth += 1

        def __exit__(self, *_):
            self.depth -= 1

    class OffloadingTrainer(hf.Trainer):
        maybe_activation_offload_context = Offloading()

        def training_step(self, *args):
            with self.maybe_activation_offload_context:
                return super().training_step(*args)

        def compute_loss(self, *args, **kwargs):
            depths.append(self.maybe_activation_offload_context.depth)
            return super().compute_loss(*args, **kwargs)

    depths = []
    train(growing(eta=0.01), cls=OffloadingTrainer, max_steps=2)
    assert len(depths) > 10 and min(depths) > 0


def test_checks_restore_the_random_state_of_every_device_that_holds_parameters(monkeypatch):
    """The second device is a stand-in, whose generator is a counter that each pass advances."""
    generator, second = torch.zeros(1), torch.device("cuda", 1)
    backend = SimpleNamespace(
        get_rng_state=lambda _: generator.clone(), set_rng_state=lambda state, _: generator.copy_(state)
    )
    real = torch.get_device_module
    monkeypatch.setattr(torch, "get_device_module", lambda device=None: backend if device == second else real(device))
    monkeypatch.setattr("hf_adaptive_batch.utils.engines.Engine.devices", lambda self: [torch.device("cpu"), second])
    model = toys.Classifier()
    model.register_forward_hook(lambda *_: generator.add_(1).shape and None)
    make_trainer(growing(theta=1e3, estimator="func"), model, max_steps=3).train()
    assert generator == 3
