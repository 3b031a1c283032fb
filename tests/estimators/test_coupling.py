"""Where a pass couples its samples, the logged variance is still the gradient's own from batch to batch."""

import pytest
import torch
import torch.nn.functional as F
import toys
from harness import flat_gradient, growing
from plain import passes, run
from torch import nn

from hf_adaptive_batch import AdaptiveBatchCallback


class Centring(nn.Module):
    """No BatchNorm, and idle outside training."""

    def forward(self, x):
        return x - x.mean(0) if self.training else x


class ClassWeighted(toys.Classifier):
    def forward(self, x, index=None, labels=None):
        return {"loss": F.cross_entropy(self.layers(x), labels, torch.tensor([1.0, 1.0, 9.0]).double())}


class Cached(toys.Classifier):
    """Like a cached ranking loss, it runs the model again from a hook, in parts."""

    def forward(self, x, index=None, labels=None):
        if not torch.is_grad_enabled():
            return super().forward(x, index, labels)
        with torch.no_grad():
            loss = super().forward(x, index, labels)["loss"]

        @torch.enable_grad()
        def backpropagate(weight):
            for part, wanted in zip(x.split(4), labels.split(4), strict=True):
                (F.cross_entropy(self.layers(part), wanted, reduction="sum") * weight / len(x)).backward()

        loss.requires_grad_().register_hook(backpropagate)
        return {"loss": loss}


def centred():
    model = toys.Classifier()
    model.layers[1] = Centring()
    model.layers[0].bias.data += 1
    return model


MODELS = {
    "BatchNorm": lambda: toys.Classifier(batch_norm=True),
    "centring": centred,
    "class weights": ClassWeighted,
    "cached": Cached,
}


@pytest.mark.parametrize("accumulation", [1, 4])
@pytest.mark.parametrize("name", MODELS)
def test_the_logged_variance_is_the_real_one(name, accumulation):
    model, data, gradients = MODELS[name](), toys.points(1600), []
    for start in range(0, len(data), 8):
        model.zero_grad()
        model(**toys.collate(data[start : start + 8]))["loss"].backward()
        gradients.append(flat_gradient(model))
    callback = AdaptiveBatchCallback(monitor_only=True, test_every=1)
    settings = {"per_device_train_batch_size": 8, "gradient_accumulation_steps": accumulation}
    run([callback], model, data, learning_rate=0, num_train_epochs=1, **settings)
    assert len(callback.history) >= 200 // accumulation - 2
    logged = torch.tensor([test["grad_variance"] for test in callback.history])
    assert logged.min() > 0
    assert logged.mean().item() == pytest.approx(8 * torch.stack(gradients).var(0).sum().item(), rel=0.15)


@pytest.mark.parametrize("name", ["BatchNorm", "centring"])
@pytest.mark.parametrize("callback", [growing, lambda: AdaptiveBatchCallback(estimator="layerwise", monitor_only=True)])
def test_a_pinned_run_or_a_named_estimator_keeps_it_and_is_warned_once(name, callback, messages):
    run([callback()], MODELS[name](), max_steps=5)
    assert sum("variance is biased" in line for line in messages) == 1
    assert [line.split()[3] for line in messages if "batch: estimator" in line] == ["layerwise"]


def test_dropout_is_not_taken_for_coupling(messages):
    run([AdaptiveBatchCallback(monitor_only=True)], toys.CountingTokenModel(dropout=0.3), toys.texts(), max_steps=2)
    assert any("estimator layerwise" in line for line in messages)


def test_samples_that_are_coupled_only_in_training_keep_their_batches():
    trainer = run([AdaptiveBatchCallback(noise_cap=False, max_batch_size=16)], centred())
    assert [4] * 4 in passes(trainer) and max(map(max, passes(trainer))) == 4


def test_func_does_not_stand_in_unchecked_in_a_pinned_run():
    callback = growing(eta=0.01)
    run([callback], Cached(), per_device_train_batch_size=8, max_steps=5)
    assert callback.batch_size > 8 and min(test["grad_variance"] for test in callback.history) > 0
