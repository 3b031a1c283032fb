"""Real architectures through a real Trainer, against one-sample-at-a-time gradients."""

import copy
from pathlib import Path

import pytest
import torch
import zoo
from harness import (
    CHECKPOINTING,
    assert_left_clean,
    assert_same_weights,
    flat_gradient,
    growing,
    make_trainer,
)
from torch import nn
from zoo_steps import assert_statistics, one_at_a_time, one_step

pytestmark = pytest.mark.long

ROWS = 6


def check(architecture, messages, path, tolerance=1e-4, overrides=None, **options):
    model, samples = architecture.build(), zoo.samples_of(architecture.kind, ROWS)
    expected = one_at_a_time(model, samples, architecture.kind)
    callback = growing(monitor_only=True, **options)
    trainer = one_step(model, samples, callback, **overrides or {})
    assert [line for line in messages if f"estimator {path} " in line], messages
    assert not [line for line in messages if "could not measure" in line]
    assert_statistics(callback.history[0], expected, tolerance, trainer.steps[0].gradient)
    return trainer


@pytest.mark.parametrize("name", zoo.ZOO)
@pytest.mark.parametrize("options", [{}, {"theta": 1}, {"theta": 1, "max_micro_batch_size": 4}], ids=str)
def test_the_default_estimator_is_exact(name, options, messages):
    if options.get("max_micro_batch_size") and name == "XLNet":
        pytest.skip("XLNet classifies by the last position, so its loss depends on the padding")
    assert_left_clean(check(zoo.ZOO[name], messages, zoo.ZOO[name].estimator, **options))
    assert not any("assumed" in line or "class weights" in line for line in messages), messages


@pytest.mark.parametrize("name", ["BERT", "Llama", "GPT-2", "T5", "ViT"])
def test_func_is_exact_with_the_default_attention(name, messages):
    check(zoo.ZOO[name], messages, "func", estimator="func", theta=1)


@pytest.mark.parametrize("name", [*zoo.ZOO, *zoo.BATCH_NORM_ZOO])
def test_a_tested_step_is_bit_identical_to_a_stock_one(name):
    architecture = (zoo.ZOO | zoo.BATCH_NORM_ZOO)[name]

    def run(callback):
        samples = zoo.samples_of(architecture.kind, ROWS)
        return one_step(architecture.build(dropout=True), samples, callback, max_steps=2).model

    assert_same_weights(run(growing(monitor_only=True)), run(None))


@pytest.mark.parametrize("name", ["Llama", "GPT-2", "BEiT", "DINOv2", "Llama with LoRA"])
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize(
    "options", [{"theta": 1}, {"theta": 1, "max_micro_batch_size": 3}, {"estimator": "func"}], ids=str
)
def test_activation_checkpointing(name, reentrant, options, messages):
    overrides = {CHECKPOINTING: True, f"{CHECKPOINTING}_kwargs": {"use_reentrant": reentrant}}
    check(zoo.ZOO[name], messages, options.get("estimator", "layerwise"), overrides=overrides, **options)


@pytest.mark.parametrize("name", ["BERT", "Llama", "T5", "ViT", "ConvNeXt"])
def test_bf16_autocast(name, messages):
    ours = check(zoo.ZOO[name], messages, "layerwise", tolerance=0.05, overrides={"bf16": True}, theta=1)
    stock = one_step(zoo.ZOO[name].build(), zoo.samples_of(zoo.ZOO[name].kind, ROWS), None, bf16=True)
    # SDPA hands out the gradient of a learned mask in bf16, so T5's is rounded before its sum over the samples.
    assert_same_weights(ours.model, stock.model, 1e-5 if name == "T5" else 0)


@pytest.mark.parametrize("estimator", ["layerwise", "func", "microbatch"])
def test_the_loss_scale_is_taken_out(estimator):
    def record(scaler):
        callback = growing(theta=1, monitor_only=True, estimator=estimator, max_micro_batch_size=2)
        trainer = make_trainer(callback, max_steps=1)
        trainer.accelerator.scaler, trainer.accelerator.native_amp = scaler, False
        trainer.train()
        return callback.history[0]

    assert record(torch.amp.GradScaler("cpu", init_scale=1024)) == pytest.approx(record(None))


def training_pass_shares(model, batch):
    """`layerwise`'s definition with BatchNorm: each layer's input and output gradient in the real backward pass."""
    model, seen = copy.deepcopy(model).train(), []

    def watch(layer, args, output):
        entry = [layer, args[0].detach().clone()]
        output.register_hook(lambda gradient: seen.append([*entry, gradient]))
        return output.clone()

    layers = [layer for layer in model.modules() if list(layer.parameters(recurse=False))]
    handles = [layer.register_forward_hook(watch) for layer in layers]
    model(**batch)["loss"].backward()
    for handle in handles:
        handle.remove()
    rows = []
    for index in range(ROWS):
        model.zero_grad()
        for layer, x, gradient in seen:
            layer(x)[index].backward(gradient[index])
        rows.append(ROWS * flat_gradient(model))
    return torch.stack(rows)


@pytest.mark.parametrize("name", zoo.BATCH_NORM_ZOO)
def test_layerwise_splits_the_training_gradient_of_a_batch_norm_model(name, messages):
    model, samples = zoo.BATCH_NORM_ZOO[name].build(), zoo.samples_of("large image", ROWS)
    expected, callback = training_pass_shares(model, zoo.collate(samples)), growing(theta=1, monitor_only=True)
    one_step(model, samples, callback)
    assert any("estimator layerwise" in line for line in messages)
    assert_statistics(callback.history[0], expected)


@pytest.mark.parametrize("name", zoo.BATCH_NORM_ZOO)
def test_func_normalises_each_sample_by_itself_and_leaves_no_trace(name):
    architecture, samples = zoo.BATCH_NORM_ZOO[name], zoo.samples_of("large image", ROWS)
    expected, callback = (
        one_at_a_time(architecture.build(), samples, "image"),
        growing(estimator="func", monitor_only=True),
    )
    ours, our_rng = one_step(architecture.build(), samples, callback), torch.get_rng_state()
    stock = one_step(architecture.build(), samples, None)
    assert torch.equal(our_rng, torch.get_rng_state())
    assert_same_weights(ours.model, stock.model)
    assert_statistics(callback.history[0], expected)
    assert all(layer.training for layer in ours.model.modules() if isinstance(layer, nn.BatchNorm2d))


def test_the_docs_name_each_architectures_path():
    docs = Path(__file__).parents[2] / "docs"
    rows = [row for page in ("method.md", "paper.md") for row in (docs / page).read_text(encoding="utf-8").splitlines()]
    for name, architecture in (zoo.ZOO | zoo.BATCH_NORM_ZOO).items():
        assert any(row.startswith(f"| `{architecture.estimator}` |") and name in row for row in rows)
