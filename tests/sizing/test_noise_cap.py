"""The default cap, through a real Trainer, on a problem whose noise scale is known."""

import re
from itertools import pairwise

import pytest
import torch
from harness import train
from transformers import Trainer

from hf_adaptive_batch import AdaptiveBatchCallback
from hf_adaptive_batch.sizing.strategies import DEFAULT_NOISE_CAP

pytestmark = pytest.mark.long

DIMENSIONS = 64


class Linear(torch.nn.Module):
    """A sample's gradient is the sample itself, wherever the weights are."""

    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(DIMENSIONS, 1, bias=False).double()
        torch.nn.init.ones_(self.layer.weight)

    def forward(self, x):
        return {"loss": self.layer(x).mean()}


def run(noise_scale, first=4, samples=8000, callback=None, optimizer=None, **overrides):
    noise = torch.randn(samples, DIMENSIONS, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    data, callback = 1 + noise * noise_scale**0.5, callback or AdaptiveBatchCallback(eta=0.1)
    kwargs = {"data_collator": lambda rows: {"x": torch.stack(rows)}, "optimizer_cls_and_kwargs": optimizer}
    settings = {"per_device_train_batch_size": first, "num_train_epochs": 1, "logging_steps": 500} | overrides
    trainer = train(callback, Linear(), list(data), Trainer, kwargs, learning_rate=1e-4, **settings)
    return callback, trainer


def size_at(callback, samples):
    return [test["next_batch_size"] for test in callback.history if test["samples_seen"] <= samples][-1]


@pytest.mark.parametrize("estimator", ["layerwise", "func", "microbatch"])
@pytest.mark.parametrize("first", [2, 8])
def test_the_batch_settles_at_the_root_of_the_true_noise_scale_from_any_first_batch(estimator, first):
    callback, _ = run(24, first, 12000, AdaptiveBatchCallback(estimator=estimator))
    assert 0.7 <= callback.batch_size / (2 * (first * 24) ** 0.5) <= 1.2
    assert 14 < callback.history[-1]["smoothed_noise_scale"] < 28
    for test in callback.history:
        assert test["next_batch_size"] % first == 0
        assert test["next_batch_size"] <= max(test["batch_size"], DEFAULT_NOISE_CAP * test["smoothed_noise_scale"])
        assert test["grad_noise_scale"] == pytest.approx(test["grad_variance"] / test["grad_norm_sq"])


@pytest.mark.parametrize("rule", [{"theta": 0.01}, {"theta": 0.1, "nu": 0.1}, {"coordinatewise": True}], ids=str)
def test_every_rule_is_held_by_it(rule):
    assert 16 <= run(24, callback=AdaptiveBatchCallback(**rule))[0].batch_size <= 1.2 * DEFAULT_NOISE_CAP * 24


def test_the_logs_do_not_change_the_result_and_dense_ones_are_thinned():
    runs = {steps: run(24, logging_steps=steps) for steps in (1, 50, 500)}
    counts = [trainer.state.global_step for _, trainer in runs.values()]
    assert max(counts) <= 1.1 * min(counts) < 2000 / 3
    assert min(b["step"] - a["step"] for a, b in pairwise(runs[1][0].history)) == 25
    assert all("grad_variance" in row for row in runs[50][1].state.log_history[:-1] if row["step"] % 50 == 0)


@pytest.mark.parametrize(
    "how",
    [
        {"callback": {"lr_scaling": "none"}},
        {"callback": {"noise_cap": "off", "test_every": 25}},
        {"optimizer": (torch.optim.Adagrad, {})},
        {"optimizer": (torch.optim.RMSprop, {})},
    ],
    ids=str,
)
def test_the_ramp_bounds_a_run_whose_rate_does_not_keep_up(how):
    callback, _ = run(1000, callback=AdaptiveBatchCallback(**how.get("callback", {})), optimizer=how.get("optimizer"))
    assert callback.batch_size == 24
    for test in callback.history:
        assert test["next_batch_size"] <= 4 * -(-5.5 * (test["samples_seen"] / 8000) ** 0.5 // 1)


def test_max_steps_sees_no_more_data_than_the_ramp_at_the_logs_and_is_told_so(warnings):
    callback, trainer = run(1000, max_steps=1000)
    assert trainer.state.global_step == 1000
    assert 4000 < callback.samples_seen <= 500 * 4 + 500 * 16
    (warning,) = warnings
    assert "up to 2.5× the data" in warning and "steps_as_samples=True" in warning


def test_a_jump_far_beyond_the_noise_scale_is_warned_of_once(warnings):
    run(3, samples=16000, callback=AdaptiveBatchCallback(max_batch_size=128, test_every=5))
    assert ["noise_cap" in line for line in warnings] == [True]


def test_the_messages_say_what_decided_and_what_was_saved(messages):
    _, trainer = run(24, logging_steps=1)
    assert any(re.search(r"→ \d+ \(the gradient's noise scale is about \d+\)", line) for line in messages)
    largest = max(row.get("batch_size", 0) for row in trainer.state.log_history)
    assert f"to {largest}, which saved {2000 - trainer.state.global_step:,} steps" in messages[-1]
    assert "above the noise scale" not in messages[-1]


def test_the_summary_names_no_size_that_no_step_took(messages):
    run(24, max_steps=3, callback=AdaptiveBatchCallback(schedule={4: 8, 20: 64}))
    assert "from 4 to 8," in messages[-1]


def test_a_first_batch_above_the_noise_scale_stays_and_is_told_so(messages):
    callback, _ = run(8, first=32)
    assert callback.batch_size == 32
    advice = r"about [789]\. .*: per_device_train_batch_size=(\d), gradient_accumulation_steps=1, learning_rate=(\S+)\."
    size, rate = map(float, re.search(advice, messages[-1]).groups())
    assert size in (3, 4) and rate == pytest.approx(1e-4 * size / 32, rel=0.05)


def test_the_advice_to_a_run_that_is_too_short_works(warnings):
    assert run(24, samples=400)[0].batch_size == 4
    options = {name: int(value) for name, value in re.findall(r"`(\w+)`=(\d+)", warnings[0])}
    assert run(24, samples=400, callback=AdaptiveBatchCallback(**options))[0].batch_size > 4


@pytest.mark.parametrize("step", [100, 300])
def test_a_resume_is_bit_identical(step):
    settings = {"optim": "adamw_torch", "weight_decay": 0.1, "save_strategy": "steps", "save_steps": 100}
    (whole, first), (again, second) = run(24, **settings), run(24, resume=f"out/checkpoint-{step}", **settings)
    assert again.history == whole.history and size_at(whole, 8000) > 8
    assert second.model.layer.weight.equal(first.model.layer.weight)
