"""The batch comes down when the loss jumps or the noise scale falls, and at no other time."""

import functools
import math
from itertools import pairwise
from unittest import mock

import launching
import pytest
import torch
from accelerate import Accelerator
from plain import own_callback
from setback_runs import FIRST, SavingAroundJump, Scripted, blow_up, fall, jump, run, script, spikes
from torch.overrides import TorchFunctionMode

from hf_adaptive_batch.sizing.loss_watch import NOT_FINITE, LossWatch
from hf_adaptive_batch.sizing.retreats import Retreat, fallen_noise_scale

pytestmark = pytest.mark.long


def assert_recovers_from_blow_up(result):
    (retreat,) = result.retreats
    assert retreat["batch_size"] / FIRST * 0.05 > 0.15 and retreat["next_batch_size"] == FIRST
    later = [record["next_batch_size"] for record in result.history if record["step"] > retreat["step"]]
    assert FIRST < max(later) <= retreat["batch_size"] / 2
    assert result.rows[-1]["loss"] < 3  # the labels' own noise is 1


def assert_turns_back_and_grows_again(result):
    (retreat,) = result.retreats
    size = retreat["batch_size"]
    assert (retreat["retreat"], retreat["next_batch_size"]) == ("loss_jump", FIRST)
    assert 1800 + 2 * size < retreat["samples_seen"] <= 1800 + 4 * size
    assert result.history[-1]["next_batch_size"] > size / 2
    assert (result.samples_seen, result.state.max_steps) == (3000, result.state.global_step)


def assert_comes_down_once(result):
    (retreat,) = result.retreats
    assert retreat["retreat"] == "noise_scale" and retreat["samples_seen"] > 1500 and retreat["batch_size"] >= 16
    later = {record["next_batch_size"] for record in result.history if record["step"] >= retreat["step"]}
    assert len(later) == 1 and FIRST <= later.pop() <= 8


def test_an_unstable_size_is_given_up_and_not_tried_again(warnings):
    assert_recovers_from_blow_up(blow_up())
    assert ["the loss has jumped" in line and "may be unstable" in line for line in warnings] == [True]


def test_a_jump_takes_the_batch_and_the_rate_back_and_leaves_a_record(messages):
    result = jump(logging_steps=1)
    assert_turns_back_and_grows_again(result)
    step = result.retreats[0]["step"]
    before, after = result.rows[step - 2], result.rows[step]
    assert before["learning_rate"] > 2e-3 and "batch_retreats" not in before
    assert (after["batch_size"], after["learning_rate"], after["batch_retreats"]) == (FIRST, 1e-3, 1)
    assert all("grad_variance" in record for record in result.history)
    assert sum("the batch goes back" in line for line in messages) == 1
    assert f"after step {step}, when the loss jumped" in messages[-1]


def test_a_fall_of_the_noise_scale_brings_the_batch_down_even_from_its_ceiling(warnings):
    assert_comes_down_once(fall(options={"max_batch_size": 16, "noise_cap": True}))
    assert ["the noise scale has fallen to about" in line for line in warnings] == [True]


@pytest.mark.parametrize("waits_for_loss", [True, False])
def test_a_resume_within_a_jump_or_after_it_is_exact(waits_for_loss):
    whole = functools.partial(jump, logging_nan_inf_filter=waits_for_loss)
    first = whole(callbacks=[SavingAroundJump()], logging_steps=1)
    step = first.retreats[0]["step"]
    for checkpoint in (step - 1, step):
        again = whole(resume=f"out/checkpoint-{checkpoint}", logging_steps=1)
        assert again.history == first.history and again.weights.equal(first.weights)


def test_two_processes_take_the_same_decisions(tmp_path):
    first, second = launching.launch(tmp_path, 2, "setbacks")["setbacks"]
    for name, result in first.items():
        assert result.history == second[name].history and result.weights.equal(second[name].weights)
    assert_recovers_from_blow_up(first["blow_up"])
    assert_turns_back_and_grows_again(first["jump"])
    assert_comes_down_once(first["fall"])
    assert [record["retreat"] for record in first["spikes"].retreats] == ["gradient_spikes"]
    assert first["resumed"].history == first["jump"].history
    torch.testing.assert_close(first["resumed"].weights, first["jump"].weights, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [{"schedule": {400: 16}}, {"max_batch_size": 32, "lr_scaling": "linear"}, {"noise_cap": 3}],
    ids=str,
)
def test_named_sizes_stay_and_get_one_warning(options, warnings):
    result = blow_up(options=options, max_steps=160, learning_rate=0.06)
    assert not result.retreats
    assert all(before["batch_size"] <= after["batch_size"] for before, after in pairwise(result.rows))
    assert sum("resume from an earlier checkpoint and set `max_batch_size=" in line for line in warnings) == 1


def test_unclipped_sgd_turns_back_from_spikes_and_cuts_them_meanwhile(warnings):
    weights = []
    noting = own_callback(on_step_end=lambda state, model, **_: weights.append(model.layer.weight.detach().clone()))
    result = spikes(1500, callbacks=[noting], save_strategy="steps", save_steps=60)
    (retreat,) = result.retreats
    assert retreat["retreat"] == "gradient_spikes" and 1700 < retreat["samples_seen"] < 1800
    assert sum("keeps spiking" in line for line in warnings) == 1
    updates = torch.stack(weights).diff(dim=0).norm(dim=(1, 2))[retreat["step"] - 30 : retreat["step"]]
    assert 2 < updates.max() / updates.median() < 4.5  # uncut, a spike is about 20 times the usual update
    assert spikes(1500, resume="out/checkpoint-180").weights.equal(result.weights)


def test_sgd_that_spikes_at_its_first_batch_grows_only_as_its_rate_decays():
    data = script(1600, noise_scale=lambda index: 20)
    for index in (100, 140):
        data[index]["x"] = 100 * data[index]["x"]
    result = run(data, lr_scheduler_type="linear", logging_steps=5)
    assert result.rows[-2]["batch_size"] > FIRST
    assert max(row["learning_rate"] for row in result.rows) <= 1e-3


def test_clipped_sgd_needs_no_such_guard():
    assert not spikes(1500, max_grad_norm=1).retreats


def test_single_bad_batches_and_short_last_steps_are_no_setbacks():
    data = script(1001, level=lambda index: {500: 1e4, 800: math.nan, 1000: 50}.get(index, 1))
    result = run(data, num_train_epochs=2)
    assert result.rows[-1]["batch_size"] > FIRST and not result.retreats


def test_steps_that_fp16_skips_are_no_setbacks():
    seen = [0]
    counting = own_callback(on_log=lambda state, logs, **_: seen.append(logs["samples_seen"]))
    data = script(1600, level=lambda index: math.inf if 1000 <= index < 1100 else 1)
    with mock.patch.object(Accelerator, "optimizer_step_was_skipped", property(lambda _: 980 <= seen[-1] < 1100)):
        result = run(data, callbacks=[counting], logging_steps=1)
    assert result.rows[-2]["batch_size"] > FIRST and not result.retreats


def test_a_schedulers_restart_is_no_setback():
    """The loss jumps when the second cycle starts."""
    data = script(2000, level=lambda index: 1 if index < 1000 else 1.6)
    result = run(data, lr_scheduler_type="cosine_with_restarts", lr_scheduler_kwargs={"num_cycles": 2})
    assert result.rows[-1]["batch_size"] > FIRST and not result.retreats
    assert run(data).retreats


def test_an_ordinary_step_reads_the_device_no_more_often_than_the_stock_trainers():
    class Reads(TorchFunctionMode):
        count = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            self.count += function.__name__ in ("item", "tolist", "cpu", "__bool__", "__float__", "__int__")
            return function(*args, **kwargs or {})

    def reads_in_a_step(options):
        counts = []
        noting = own_callback(on_step_end=lambda state, **_: counts.append(reads.count))
        with Reads() as reads:
            run(script(800), Scripted(), options, callbacks=[noting], logging_steps=500)
        return counts[-5] - counts[-6], len(counts) < 200

    ours, has_grown = reads_in_a_step({})
    assert has_grown and ours <= reads_in_a_step(False)[0]


def jumps_in(losses):
    watch = LossWatch()
    return [(step, found) for step, loss in enumerate(losses) if (found := watch.add(loss, 1.0))]


def test_the_watch_sees_a_slow_divergence_and_a_loss_that_is_not_finite():
    (step, slow), *_ = jumps_in([0.1 * (-1) ** step + 1.01 ** max(step - 50, 0) for step in range(400)])
    assert step < 250 and slow.is_blow_up
    (step, sudden), *_ = jumps_in([1.0] * 30 + [NOT_FINITE] * 10)
    assert step == 32 and sudden.keeps_rising


def test_the_watch_is_quiet_on_steady_losses_of_any_sign():
    noise = torch.randn(5000, generator=torch.Generator().manual_seed(0))
    assert not any(jumps_in((level + noise).tolist()) for level in (-5, 0, 5))


def test_one_bad_batch_among_the_tests_is_no_fall():
    def tests(*scales):
        return [{"grad_variance": 1, "grad_norm_sq": 1 / scale + 1 / 60, "batch_size": 60} for scale in scales]

    assert fallen_noise_scale(tests(10, 10, 10, 10), 60) == pytest.approx(10)
    assert fallen_noise_scale(tests(10, 50, 10, 10), 60) is None
    assert fallen_noise_scale(tests(25, 25, 0.01, 25), 60) is None


def test_an_unstable_size_comes_back_in_reach_as_the_rate_decays():
    retreat = Retreat(100, 800, 64, 8, "loss_jump", 800, rate=0.1, was_unstable=True)
    assert [retreat.stable_size(rate) for rate in (0.1, 0.05)] == [32, 64]
