"""Under the default cap, Adam's rate allows for the noise that its second moment still holds."""

import json
from operator import itemgetter
from pathlib import Path

import pytest
import torch
from plain import own_callback
from setback_runs import FIRST, Scripted, run, script

RATE, DECAY = 1e-3, 0.5


def train(optimizer=torch.optim.AdamW, rate=RATE, options=None, **settings):
    model, gradients, constants = Scripted(), [], set()
    optimizer = optimizer(model.parameters(), lr=rate, weight_decay=DECAY, **settings)
    read = itemgetter("betas", "eps", "weight_decay")
    optimizer.register_step_pre_hook(lambda *_: constants.add(read(optimizer.param_groups[0])))
    noting = own_callback(on_pre_optimizer_step=lambda state, **_: gradients.append(model.layer.weight.grad.clone()))
    result = run(script(1600), model, options, callbacks=[noting], optimizers=(optimizer, None), logging_steps=1)
    return result, gradients, constants


def by_hand(growths, gradients):
    """The final weights, and each step's factor on the rate."""
    weights, gains = torch.ones_like(gradients[0]), []
    first = second = noise = first_mass = second_mass = 0
    for growth, gradient in zip(growths, gradients, strict=True):
        beta_1, beta_2 = max(0.9**growth, 0.7), 0.999**growth
        first, first_mass = beta_1 * first + (1 - beta_1) * gradient, beta_1 * first_mass + 1 - beta_1
        second, second_mass = beta_2 * second + (1 - beta_2) * gradient**2, beta_2 * second_mass + 1 - beta_2
        noise = beta_2 * noise + (1 - beta_2) / growth
        gains.append(max(growth * (noise / second_mass) ** 0.5, growth**0.5))
        update = first / first_mass / ((second / second_mass).sqrt() + 1e-8)
        weights = weights * (1 - RATE * DECAY * growth) - RATE * gains[-1] * update
    return weights, gains


@pytest.mark.parametrize("settings", [{}, {"fused": True}], ids=str)
def test_the_weights_and_the_logged_rates_are_those_worked_out_by_hand(settings):
    result, gradients, _ = train(**settings)
    growths = [row["batch_size"] / FIRST for row in result.rows]
    weights, gains = by_hand(growths, gradients)
    assert max(gain / growth**0.5 for gain, growth in zip(gains, growths, strict=True)) > 1.3
    assert [row["learning_rate"] for row in result.rows] == pytest.approx([RATE * gain for gain in gains])
    torch.testing.assert_close(result.weights, weights, rtol=0, atol=1e-7)


def test_a_compiled_update_keeps_its_decay_per_sample_and_meets_new_constants_only_with_a_new_size():
    result, gradients, constants = train(rate=torch.tensor(RATE, dtype=torch.float64))
    sizes = [row["batch_size"] for row in result.rows]
    sizes[-2:] = sizes[-3:-2] * 2  # the short last steps keep the settings of a whole one
    assert len(constants) == len(set(sizes)) > 2
    weights, _ = by_hand([size / FIRST for size in sizes], gradients)
    torch.testing.assert_close(result.weights, weights, rtol=0, atol=5e-4)


def test_a_named_cap_keeps_the_root():
    result, _, _ = train(options={"noise_cap": 1.6})
    rates = {row["batch_size"] / FIRST: row["learning_rate"] for row in result.rows}
    assert len(rates) > 2 and rates == pytest.approx({growth: RATE * growth**0.5 for growth in rates})


def test_a_checkpoint_of_format_3_gets_the_same_rates_from_its_sizes():
    settings = {"optim": "adamw_torch", "logging_steps": 1, "save_strategy": "steps", "save_steps": 150}
    whole = run(script(1600), **settings)
    path = Path("out/checkpoint-150/trainer_state.json")
    saved = json.loads(path.read_text())
    state = saved["stateful_callbacks"]["AdaptiveBatchCallback"]["attributes"]["run_state"]
    assert len(state["resizes"]) > 1
    for name in (
        "adam_noise",
        "largest_gain",
        "retreats",
        "loss_watch",
        "unjudged_losses",
        "options",
        "gradient_norms",
    ):
        del state[name]
    state["format_version"] = 3
    path.write_text(json.dumps(saved))
    resumed = run(script(1600), resume=str(path.parent), **settings)
    torch.testing.assert_close(resumed.weights, whole.weights, rtol=0, atol=1e-12)
