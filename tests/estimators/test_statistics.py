"""Each estimator and test, through a Trainer, against one-sample-at-a-time gradients in float64."""

import json
import math

import pytest
import torch
import toys
from harness import gradient_at, growing, literal_threshold, per_sample_gradients, train
from losses import LOSSES, build

from hf_adaptive_batch import AdaptiveBatchCallback

RULES = [{"eta": 1e-4}, {"theta": 1e-4}, {"theta": 1.0, "nu": 1e-4}, {"eta": 1e-4, "coordinatewise": True}]
SPLITS = [
    {"per_device_train_batch_size": 11},
    {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3},
    {"per_device_train_batch_size": 11, "max_micro_batch_size": 4},
]


def tokens(batch):
    return batch["labels"].ne(-100).sum()


@pytest.mark.parametrize("estimator", ["func", "layerwise"])
@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.parametrize("split", SPLITS, ids=str)
def test_each_threshold_matches_algorithm_1(estimator, rule, split):
    # The constants are tiny, so that the logged ⌈T⌉ shows T to many digits.
    split, data = dict(split), toys.texts(60)
    limit = split.pop("max_micro_batch_size", None)
    callback = growing(estimator=estimator, monitor_only=True, max_micro_batch_size=limit, **rule)
    trainer = train(callback, toys.CountingTokenModel(), data, max_steps=3, **split)
    for step, row in zip(trainer.steps, trainer.rows, strict=True):
        gradients = per_sample_gradients(trainer.model, step.weights, [data[i] for i in step.indices], tokens)
        assert row["required_batch_size"] == pytest.approx(literal_threshold(gradients, **rule), rel=1e-6)
        assert row["grad_variance"] == pytest.approx(gradients.var(0).sum().item(), rel=1e-6)
        assert row["grad_norm_sq"] == pytest.approx(step.gradient.square().sum().item(), rel=1e-6)
        if "theta" in rule:
            along = (gradients @ gradients.mean(0)).var().item()
            assert row["grad_inner_product_variance"] == pytest.approx(along, rel=1e-6)


@pytest.mark.parametrize("estimator", ["func", "layerwise"])
@pytest.mark.parametrize("name", LOSSES)
def test_the_statistics_are_those_of_the_real_loss_as_the_batch_grows(name, estimator):
    model, data, loss_of, overrides = LOSSES[name]
    data = data(200)
    callback = growing(eta=0.6, estimator=estimator, max_micro_batch_size=5, max_batch_size=200)
    trainer = train(callback, build(model), data, max_steps=4, **overrides)

    def units(batch):
        by_sample = "x" in batch or name == "mean of row means"
        return 1 if by_sample else tokens(batch) - int("shifted" in name)

    size = 4
    for step, row in zip(trainer.steps, trainer.rows, strict=True):
        assert len(step.indices) == row["batch_size"] == size
        samples = [data[i] for i in step.indices]
        gradients = per_sample_gradients(trainer.model, step.weights, samples, units, loss_of)
        gradients *= size if name == "sum" else 1
        assert row["grad_variance"] == pytest.approx(gradients.var(0).sum().item(), rel=1e-6)
        assert row["grad_noise_scale"] == pytest.approx(literal_threshold(gradients, eta=1), rel=1e-6)
        size = max(size, math.ceil(literal_threshold(gradients, eta=0.6)))
    assert size > 4
    json.dumps(trainer.state.log_history, allow_nan=False)


@pytest.mark.parametrize("estimator", ["layerwise", "microbatch", "func"])
@pytest.mark.parametrize("held_bytes", [0, 2**20])
def test_a_second_pass_sees_the_same_dropout_and_augmentation(estimator, held_bytes, monkeypatch):
    monkeypatch.setattr("hf_adaptive_batch.estimators.measurement._HELD_INPUT_BYTES", held_bytes)
    # With groups of one sample, the training passes themselves show each gᵢ.
    callback = growing(theta=1e3, estimator=estimator, max_micro_batch_size=1)
    model, seen = toys.Classifier(dropout=0.5), []
    for parameter in model.parameters():
        parameter.register_hook(lambda gradient, p=parameter: seen.append((p, gradient)))
    trainer = train(callback, model, toys.Noisy(toys.points()), per_device_train_batch_size=6, max_steps=1)
    columns = [torch.stack([g.flatten() for p, g in seen if p is parameter]) for parameter in model.parameters()]
    gradients = 6 * torch.cat(columns, 1)
    expected = (gradients @ gradients.mean(0)).var().item()
    assert trainer.rows[0]["grad_inner_product_variance"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.parametrize("monitor_only", [False, True])
def test_microbatch_is_the_formula_on_the_steps_micro_batches(rule, monitor_only):
    data = toys.points()
    callback = growing(estimator="microbatch", monitor_only=monitor_only, **rule)
    trainer = train(callback, data=data, per_device_train_batch_size=11, max_steps=1)
    (step,), (row,) = trainer.steps, trainer.rows
    groups = [group.tolist() for group in torch.tensor(step.indices).split([3, 3, 3, 2])]
    assert step.micro_batches == ([step.indices] if monitor_only else groups)
    sizes = torch.tensor([3, 3, 3, 2], dtype=torch.float64)
    batches = [toys.collate([data[i] for i in group]) for group in groups]
    parts = torch.stack([gradient_at(trainer.model, step.weights, lambda m, b=b: m(**b)["loss"])[1] for b in batches])
    g = sizes @ parts / 11
    torch.testing.assert_close(step.gradient, g)
    variances = sizes @ (parts - g).square() / 3
    assert row["grad_variance"] == pytest.approx(variances.sum().item(), rel=1e-6)
    if "theta" in rule:
        assert row["grad_inner_product_variance"] == pytest.approx(
            (sizes @ ((parts - g) @ g) ** 2 / 3).item(), rel=1e-6
        )
    if "coordinatewise" in rule:
        assert row["required_batch_size"] == pytest.approx((variances / g**2).max().item() / 1e-8, rel=1e-6)


@pytest.mark.parametrize(
    "overrides",
    [
        {"per_device_train_batch_size": 5, "gradient_accumulation_steps": 2},
        {"per_device_train_batch_size": 7, "gradient_accumulation_steps": 2},  # 7 + 3
    ],
)
def test_microbatch_is_unbiased(overrides):
    # Each epoch is one step on all ten samples, split at random, so the exact value is the same every time.
    data, callback = toys.points(10), growing(estimator="microbatch", monitor_only=True)

    def summed(outputs, labels, num_items_in_batch):
        return torch.nn.functional.cross_entropy(outputs["logits"], labels, reduction="sum") / num_items_in_batch

    kwargs = {"compute_loss_func": summed}
    trainer = train(callback, data=data, trainer_kwargs=kwargs, learning_rate=0, num_train_epochs=600, **overrides)
    exact = per_sample_gradients(trainer.model, trainer.steps[0].weights, data).var(0).sum()
    estimates = torch.tensor([test["grad_variance"] for test in callback.history])
    error = estimates.std() / len(estimates) ** 0.5
    assert error < 0.04 * exact
    assert abs(estimates.mean() - exact) < 3 * error


def test_monitoring_finds_the_noise_scale_without_the_bias_of_a_small_batch(messages):
    data, callback = toys.points(2000), growing(monitor_only=True)
    trainer = train(callback, data=data, learning_rate=0, max_steps=250, per_device_train_batch_size=8)
    gradients = per_sample_gradients(trainer.model, trainer.steps[0].weights, data)
    exact = literal_threshold(gradients, eta=1)
    smoothed = torch.tensor([row["grad_noise_scale"] for row in trainer.rows[50:]])
    assert smoothed.median().item() == pytest.approx(exact, rel=0.15)
    assert set(trainer.sizes) == {8}
    assert f"about {round(smoothed[-1].item())} at its end" in messages[-1]


def test_the_estimate_against_the_next_batch_is_unbiased():
    data = toys.points(2000)
    callback = AdaptiveBatchCallback(estimator="microbatch", eta=1e3, test_every=1, max_batch_size=100)
    # With `dataloader_drop_last`, a step of one batch cannot be split.
    trainer = train(callback, data=data, learning_rate=0, num_train_epochs=1, dataloader_drop_last=True)
    assert {len(step.micro_batches) for step in trainer.steps} == {1}
    exact = per_sample_gradients(trainer.model, trainer.steps[0].weights, data[:1000]).var(0).sum()
    estimates = torch.tensor([test["grad_variance"] for test in callback.history])
    assert estimates.mean().item() == pytest.approx(exact.item(), rel=0.1)
