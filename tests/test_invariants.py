"""Invariants 1 to 4: no growth, no change; a step that the user could have run; every sample once; at once."""

from itertools import accumulate, pairwise

import datasets
import pytest
import torch
import toys
from harness import (
    LENGTH_GROUPED,
    WatchedTrainer,
    Way,
    assert_left_clean,
    assert_same_weights,
    gradient_at,
    growing,
    make_trainer,
    train,
)
from losses import LOSSES, build, own_loss
from transformers import BertConfig, BertForSequenceClassification

pytestmark = pytest.mark.usefixtures("both_ways")

WORKERS = {"dataloader_num_workers": 2}
PERSISTENT = WORKERS | {"dataloader_persistent_workers": True}


def without_additions(rows):
    return [{key: row.get(key) for key in ("loss", "grad_norm", "learning_rate", "epoch", "step")} for row in rows]


def assert_identical_runs(ours, stock):
    assert_same_weights(ours.model, stock.model)
    assert [step.micro_batches for step in ours.steps] == [step.micro_batches for step in stock.steps]
    assert without_additions(ours.rows) == without_additions(stock.rows)


@pytest.mark.parametrize("estimator", ["func", "layerwise"])
@pytest.mark.parametrize(
    ("rule", "overrides"),
    [
        ({"eta": 1e3}, {}),
        ({"eta": 1e3}, {"gradient_accumulation_steps": 3, "num_train_epochs": 2.3}),
        ({"theta": 1e3, "nu": 1e3}, {"gradient_accumulation_steps": 2, "max_steps": 17}),
        ({"theta": 1e3}, {"dataloader_drop_last": True, "eval_strategy": "epoch"}),
        ({"coordinatewise": True, "monitor_only": True}, WORKERS),
        ({"eta": 1e3}, PERSISTENT),
        ({"eta": 0.01, "monitor_only": True}, {"accelerator_config": {"use_seedable_sampler": False}}),
    ],
)
def test_without_growth_a_run_is_bit_identical_to_stock(estimator, rule, overrides):
    def run(callback):
        model, data = toys.Classifier(dropout=0.3, batch_norm=True), toys.Noisy(toys.points(42))
        kwargs = {"eval_dataset": toys.points(8)}
        trainer = train(callback, model, data, trainer_kwargs=kwargs, optim="adamw_torch", max_grad_norm=1, **overrides)
        return trainer, torch.get_rng_state()

    callback = growing(estimator=estimator, **rule)
    (ours, our_rng), (stock, stock_rng) = run(callback), run(None)
    assert len(callback.history) == len(stock.steps)
    assert_identical_runs(ours, stock)
    assert ours.watcher.events == stock.watcher.events
    assert torch.equal(our_rng, stock_rng)
    assert_left_clean(ours)


@pytest.mark.parametrize("accumulation", [1, 2])
def test_monitoring_by_micro_batches_is_bit_identical_too(accumulation):
    def run(callback):
        model, data = toys.Classifier(dropout=0.3, batch_norm=True), toys.Noisy(toys.points(44))
        return train(callback, model, data, gradient_accumulation_steps=accumulation)

    callback = growing(estimator="microbatch", monitor_only=True)
    ours = run(callback)
    assert len(callback.history) == len(ours.steps)
    assert_identical_runs(ours, run(None))


@pytest.mark.parametrize("model", [toys.TokenModel, toys.CountingTokenModel])
def test_without_growth_a_length_grouped_token_run_is_bit_identical(model):
    def run(callback):
        return train(callback, model(dropout=0.2), toys.texts(50), gradient_accumulation_steps=2, **LENGTH_GROUPED)

    assert_identical_runs(run(growing(eta=1e3)), run(None))


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize(("stream", "budget"), [(toys.Stream, {"max_steps": 16}), (toys.SizedStream, {})])
def test_without_growth_a_stream_is_bit_identical(stream, budget, workers):
    def run(callback):
        data = stream(toys.Noisy(toys.points(47)))
        model = toys.Classifier(dropout=0.3)
        return train(callback, model, data, gradient_accumulation_steps=2, dataloader_num_workers=workers, **budget)

    ours, stock = run(growing(eta=1e3)), run(None)
    assert_same_weights(ours.model, stock.model)
    assert [step.micro_batches for step in ours.steps] == [step.micro_batches for step in stock.steps]


def summed_loss_scale(name, usual, step):
    """Unless the run is pinned, a summed loss keeps the scale of the usual batch."""
    return usual / len(step.indices) if name == "sum" and not Way.is_pinned else 1


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("limit", [3, 5, None])
def test_a_step_is_one_pass_over_the_whole_batch(name, limit):
    model, data, loss_of, overrides = LOSSES[name]
    data = data(60)
    trainer = train(
        growing(schedule={0: 4, 8: 11, 40: 23}, max_micro_batch_size=limit), build(model), data, **overrides
    )
    assert max(trainer.sizes) == 23
    assert max(len(batch) for step in trainer.steps for batch in step.micro_batches) <= (limit or 23)
    for step, row in zip(trainer.steps, trainer.rows, strict=True):
        batch = toys.collate([data[index] for index in step.indices])
        loss, gradient = gradient_at(trainer.model, step.weights, lambda model, batch=batch: loss_of(model, batch))
        scale = summed_loss_scale(name, 4, step)
        loss, gradient = loss * scale, gradient * scale
        # transformers' label smoother sums in float32.
        torch.testing.assert_close(step.gradient, gradient, rtol=0, atol=1e-6 if "smoothed" in name else 1e-11)
        assert row["loss"] == pytest.approx(loss, rel=1e-4)


@pytest.mark.parametrize("name", LOSSES)
def test_growth_keeps_the_scale_of_the_first_step(name):
    model, data, loss_of, overrides = LOSSES[name]
    data = data(60)
    for sample in data:  # with equal lengths, the stock step is a multiple of the whole batch's gradient
        if "input_ids" in sample:
            sample["input_ids"] = sample["input_ids"][:3]
    callback = growing(schedule={0: 12, 12: 23}, max_micro_batch_size=5)
    trainer = train(callback, build(model), data, gradient_accumulation_steps=3, num_train_epochs=1, **overrides)
    scales = []
    for step in trainer.steps:
        batch = toys.collate([data[index] for index in step.indices])
        _, gradient = gradient_at(trainer.model, step.weights, lambda model, batch=batch: loss_of(model, batch))
        scales.append((step.gradient.norm() / gradient.norm()).item() / summed_loss_scale(name, 12, step))
    assert trainer.sizes[:2] == [12, 23]
    assert scales == pytest.approx([scales[0]] * len(scales), rel=1e-5)


def test_a_bert_head_keeps_its_stock_scale_and_says_so(messages):
    config = BertConfig(
        vocab_size=13,
        hidden_size=8,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=8,
        hidden_dropout_prob=0,
        attention_probs_dropout_prob=0,
    )
    data = toys.texts(40)

    def collate(samples):
        batch = toys.collate(samples)
        return batch | {"labels": batch["index"] % 2}

    class Indexed(BertForSequenceClassification):
        def forward(self, input_ids, attention_mask, labels, index=None, **kwargs):
            return super().forward(input_ids, attention_mask, labels=labels)

    callback, kwargs = growing(schedule={16: 21}, max_micro_batch_size=4), {"data_collator": collate}
    trainer = train(callback, Indexed(config).double(), data, trainer_kwargs=kwargs, gradient_accumulation_steps=4)
    for step in trainer.steps[:3]:
        batch = collate([data[index] for index in step.indices])
        _, gradient = gradient_at(trainer.model, step.weights, lambda model, batch=batch: own_loss(model, batch))
        torch.testing.assert_close(step.gradient, 4 * gradient)
    assert sum("ignores `num_items_in_batch`" in line for line in messages) == 1


@pytest.mark.parametrize("model", [toys.TokenModel, toys.CountingTokenModel])
def test_a_micro_batch_without_labels_weighs_nothing(model):
    data = toys.texts(40)

    def collate(samples):
        batch = toys.collate(samples)
        batch["labels"][batch["index"] % 3 == 0] = -100
        return batch

    callback = growing(eta=0.1, max_micro_batch_size=1, estimator="func")
    trainer = train(callback, model(), data, trainer_kwargs={"data_collator": collate}, num_train_epochs=1)
    assert callback.history
    for step in trainer.steps:
        batch = collate([data[index] for index in step.indices])
        _, gradient = gradient_at(trainer.model, step.weights, lambda model, batch=batch: own_loss(model, batch))
        torch.testing.assert_close(step.gradient, gradient)


def as_hub_dataset(samples):
    return datasets.Dataset.from_list([sample | {"x": sample["x"].tolist(), "unused": "text"} for sample in samples])


def float64_collate(samples):
    batch = toys.collate(samples)
    return batch | {"x": batch["x"].double()}


@pytest.mark.parametrize("wrap", [list, as_hub_dataset])
@pytest.mark.parametrize(
    "overrides",
    [{}, WORKERS, PERSISTENT | {"dataloader_prefetch_factor": 5}, {"dataloader_drop_last": True, "data_seed": 7}],
)
def test_every_sample_comes_once_an_epoch_and_a_new_size_applies_at_once(wrap, overrides):
    def run(callback):
        kwargs = {"data_collator": float64_collate}
        return train(callback, data=wrap(toys.points(62)), trainer_kwargs=kwargs, num_train_epochs=3, **overrides)

    callback = growing(eta=1.1, max_micro_batch_size=6)
    ours = run(callback)
    assert ours.indices == run(None).indices
    assert len(set(ours.sizes[:-2])) > 2
    ends, epoch = list(accumulate(ours.sizes)), len(ours.indices) // 3
    for test in callback.history:
        ends_epoch = not Way.is_pinned and any(end % epoch == 0 for end in ends[test["step"] :][:2])
        if not ends_epoch and test["step"] < len(ours.sizes) - 2 and test["next_batch_size"] > 4:
            assert ours.sizes[test["step"]] == test["next_batch_size"]


class SequentialTrainer(WatchedTrainer):
    def _get_train_sampler(self, *args):
        return torch.utils.data.SequentialSampler(self.train_dataset)


def test_a_sequential_order_is_kept():
    assert train(growing(), cls=SequentialTrainer).indices == list(range(100)) * 2


def test_a_length_grouped_order_is_kept_step_by_step(monkeypatch):
    from transformers.trainer_pt_utils import LengthGroupedSampler

    drawn, draw = [], LengthGroupedSampler.__iter__

    def recorded(sampler):
        order = list(draw(sampler))
        drawn.extend(order)
        return iter(order)

    monkeypatch.setattr(LengthGroupedSampler, "__iter__", recorded)
    trainer = train(growing(max_micro_batch_size=5), toys.TokenModel(), toys.texts(), **LENGTH_GROUPED)
    assert max(trainer.sizes) > 4
    assert len(drawn) == len(trainer.indices) == 200
    ends = [0, *torch.tensor(trainer.sizes).cumsum(0).tolist()]
    assert [sorted(step.indices) for step in trainer.steps] == [sorted(drawn[a:b]) for a, b in pairwise(ends)]


def test_the_device_batch_grows_before_accumulation_does(pinned):
    trainer = train(growing(schedule={4: 7, 11: 8, 19: 17}, max_micro_batch_size=8), max_steps=4)
    assert [[len(batch) for batch in step.micro_batches] for step in trainer.steps] == [[4], [7], [8], [6, 6, 5]]


def test_the_default_limit_follows_free_memory_but_is_never_below_the_device_batch(monkeypatch):
    def largest_pass(free):
        monkeypatch.setattr("hf_adaptive_batch.checks.memory.free_bytes", lambda device: free)
        trainer = train(growing(schedule={0: 23}), max_steps=2)
        return max(len(batch) for step in trainer.steps for batch in step.micro_batches)

    assert largest_pass(0) == 4
    assert 4 < largest_pass(13_000) < 23
    assert largest_pass(10**9) == 23


def test_a_grown_step_of_texts_pads_less_than_the_stock_run(pinned):
    data = toys.texts(400)

    def padded_tokens(trainer):
        batches = [batch for step in trainer.steps for batch in step.micro_batches]
        return sum(len(batch) * max(len(data[index]["input_ids"]) for index in batch) for batch in batches)

    ours = train(growing(schedule={8: 64}, max_batch_size=64), toys.TokenModel(), data, per_device_train_batch_size=8)
    stock = make_trainer(None, toys.TokenModel(), data, per_device_train_batch_size=8)
    stock.train()
    assert padded_tokens(ours) < 0.85 * padded_tokens(stock)
