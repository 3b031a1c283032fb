"""A batch sampler of the user's own, with batches of unequal size."""

import random
from itertools import accumulate

import pytest
import torch
import toys
from grouping import ByBatches, UnequalBatches
from harness import assert_same_weights, growing, train

SAVING = {"save_strategy": "steps", "save_steps": 1, "optim": "adamw_torch", "learning_rate": 0.01}


class Shuffled(UnequalBatches):
    """From torch's global generator, and with fewer batches than its length promises."""

    def __iter__(self):
        yield from (batch.tolist() for batch in torch.randperm(self.length).split(self.size + 1))


class Unsized:
    def __init__(self, length, size):
        self.batches = UnequalBatches(length, size)

    def __iter__(self):
        return iter(self.batches)


def run(callback, batches=UnequalBatches, data=None, **overrides):
    cls = type("Batching", (ByBatches,), {"batches": batches})
    return train(callback, toys.Classifier(dropout=0.2), data or toys.points(48), cls, **overrides)


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize(("batches", "budget"), [(UnequalBatches, {}), (Shuffled, {}), (Unsized, {"max_steps": 10})])
def test_without_growth_the_run_is_bit_identical_to_stock(batches, budget, workers):
    settings = {
        "data": toys.Noisy(toys.points(48)),
        "dataloader_num_workers": workers,
        "gradient_accumulation_steps": 2,
    }
    ours, stock = (run(callback, batches, **settings, **budget) for callback in (growing(eta=1e3), None))
    assert [step.micro_batches for step in ours.steps] == [step.micro_batches for step in stock.steps]
    assert_same_weights(ours.model, stock.model)


@pytest.mark.parametrize("estimator", ["auto", "microbatch"])
def test_each_batch_reaches_the_collator_whole_and_once_an_epoch(estimator):
    collated = []

    def recording(samples):
        collated.append([sample["index"] for sample in samples])
        return toys.collate(samples)

    callback = growing(eta=0.01, max_batch_size=20, estimator=estimator)
    trainer = run(callback, trainer_kwargs={"data_collator": recording}, num_train_epochs=3)
    assert collated == trainer.micro_batches == run(None, num_train_epochs=3).micro_batches
    assert 16 <= max(trainer.sizes) <= 20
    assert [row["batch_size"] for row in trainer.rows] == trainer.sizes
    assert [row["samples_seen"] for row in trainer.rows] == list(accumulate(trainer.sizes))
    assert trainer.state.epoch == 3


def test_a_sampler_that_falls_short_of_its_length_still_gives_each_sample_once_an_epoch():
    assert sorted(run(growing(eta=0.01), Shuffled, num_train_epochs=3).indices) == sorted(list(range(48)) * 3)


@pytest.mark.parametrize(("batches", "budget"), [(UnequalBatches, {}), (Shuffled, {}), (Unsized, {"max_steps": 14})])
def test_a_resume_from_any_step_is_bit_identical(batches, budget):
    settings = SAVING | budget | {"num_train_epochs": 3}
    whole = run(growing(eta=0.01, test_every=4), batches, **settings)
    assert max(whole.sizes) > 16
    for step in range(1, len(whole.steps)):
        again = settings | {"save_strategy": "no", "resume": f"out/checkpoint-{step}"}
        resumed = run(growing(eta=0.01, test_every=4), batches, **again)
        assert [s.micro_batches for s in resumed.steps] == [s.micro_batches for s in whole.steps[step:]], step
        assert_same_weights(resumed.model, whole.model)


def test_an_order_that_cannot_be_drawn_again_is_said_to_be_so():
    class Unseeded(UnequalBatches):
        def __init__(self, *args):
            super().__init__(*args)
            self.draw = random.SystemRandom()

    run(growing(), Unseeded, max_steps=3, **SAVING)
    with pytest.raises(ValueError, match=r"cannot be drawn again.*ignore_data_skip=True"):
        run(growing(), Unseeded, resume="out/checkpoint-2", **SAVING)
