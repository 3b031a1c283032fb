"""The invariants for the bare one-liner, on the Trainer's own class. `test_own_code.py` has the sixth."""

from itertools import accumulate

import pytest
import torch
import toys
from harness import assert_same_weights
from limited_device import simulated_device
from plain import assert_gradients_of_one_pass, indices, passes, run, sizes

from hf_adaptive_batch import AdaptiveBatchCallback

ADAM = {"optim": "adamw_torch", "learning_rate": 0.01, "logging_steps": 500}
SETUPS = {
    "points": (toys.Classifier, toys.points, {}),
    "texts": (
        toys.CountingTokenModel,
        toys.texts,
        {"gradient_accumulation_steps": 2, "per_device_train_batch_size": 2},
    ),
    "workers": (toys.Classifier, toys.points, {"dataloader_num_workers": 2}),
    "stream": (toys.CountingTokenModel, lambda count: toys.SizedStream(toys.texts(count)), {}),
}


@pytest.mark.parametrize("model", [toys.Classifier, lambda dropout: toys.Classifier(dropout, batch_norm=True)])
@pytest.mark.parametrize("accumulation", [1, 2])
def test_until_it_grows_the_run_is_the_stock_run(model, accumulation):
    def train(callbacks):
        data = toys.Noisy(toys.points(1002))
        return run(callbacks, model(0.3), data, gradient_accumulation_steps=accumulation, **ADAM)

    callback = AdaptiveBatchCallback(eta=0.1)
    ours, stock = train([callback]), train([])
    grown_after = callback.run_state["resizes"][0][0]
    assert callback.history[0]["step"] < grown_after
    for own, expected in zip(ours.steps[:grown_after], stock.steps, strict=False):
        assert own.micro_batches == expected.micro_batches and own.gradient.equal(expected.gradient)


@pytest.mark.parametrize("setup", SETUPS)
def test_grown_steps_are_one_pass_over_each_sample_once_at_the_new_size(setup):
    model, data, settings = SETUPS[setup]
    callback, data = AdaptiveBatchCallback(eta=0.1), data(1002)
    ours, stock = (run(callbacks, model(), data, **ADAM | settings) for callbacks in ([callback], []))
    assert len(ours.steps) < 0.7 * len(stock.steps) and max(map(max, passes(ours))) > passes(ours)[0][0]
    assert_gradients_of_one_pass(ours, getattr(data, "samples", data), ours.steps[::7])
    ends, order = list(accumulate(sizes(ours))), indices(stock)
    assert ends[-1] == 2004 and 1002 in ends
    for step, end in zip(ours.steps, ends, strict=True):
        assert sorted(step.indices) == sorted(order[end - len(step.indices) : end])
    for step, seen, size in callback.run_state["resizes"]:
        assert sizes(ours)[step] == size or -seen % 1002 < 1.5 * size


@pytest.mark.parametrize("setup", ["texts", "stream"])
def test_a_resume_is_bit_identical(setup):
    model, data, settings = SETUPS[setup]
    settings = ADAM | settings | {"save_strategy": "steps", "save_steps": 130}
    whole = run([AdaptiveBatchCallback(eta=0.1)], model(0.2), data(1002), **settings)
    resumed = run([AdaptiveBatchCallback(eta=0.1)], model(0.2), data(1002), resume="out/checkpoint-130", **settings)
    assert max(map(max, passes(resumed))) > passes(whole)[0][0]
    assert [step.micro_batches for step in resumed.steps] == [step.micro_batches for step in whole.steps[130:]]
    assert_same_weights(resumed.model, whole.model)


def test_a_run_that_just_fits_still_fits():
    class Wide(toys.Classifier):
        def forward(self, x, index=None, labels=None):
            activations = torch.zeros(len(x), 2**14, dtype=x.dtype)
            return super().forward(x + activations[:, :5], index, labels)

    def train(callbacks):
        trainer = run(callbacks, Wide(), toys.points(1000), num_train_epochs=1, **ADAM)
        return indices(trainer)

    with simulated_device() as stock:
        expected = train([])
    with simulated_device(1.05 * stock.peak):
        assert train([callback := AdaptiveBatchCallback(eta=0.1)]) == expected
    assert callback.batch_size > 4
