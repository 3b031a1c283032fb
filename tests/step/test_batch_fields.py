"""Batches that hold more than tensors of one row per sample, and losses that weigh their samples unevenly."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import toys
from harness import assert_same_weights, gradient_at, growing, per_sample_gradients, train


class TokenModelWithExtra(toys.TokenModel):
    def __init__(self, total=False, **settings):
        super().__init__(**settings)
        self.total = total

    def forward(self, input_ids, attention_mask=None, index=None, labels=None, extra=None):
        loss = self.outputs(input_ids, labels, 1 if self.total else None)["loss"]
        return {"loss": loss}


class WeighingClassifier(toys.Classifier):
    def forward(self, x, index=None, labels=None, extra=None):
        weights = torch.as_tensor(np.array(getattr(extra, "weights", extra)))
        return {"loss": (F.cross_entropy(self.layers(x), labels, reduction="none") * weights).mean()}


def collating(extra):
    return lambda samples: toys.collate(samples) | {"extra": extra(samples)}


def assert_steps_are_single_passes(trainer):
    assert len(set(trainer.sizes)) > 1
    for step in trainer.steps:
        batch = trainer.data_collator([trainer.train_dataset[index] for index in step.indices])
        _, gradient = gradient_at(trainer.model, step.weights, lambda model, batch=batch: model(**batch)["loss"])
        torch.testing.assert_close(step.gradient, gradient)


EXTRAS = {
    "one row for all": lambda samples: torch.arange(5)[None],
    "ragged tensors": lambda samples: [torch.tensor(sample["input_ids"]) for sample in samples],
    "dictionaries": lambda samples: [{"boxes": torch.ones(sample["index"] % 3, 4)} for sample in samples],
    "views": lambda samples: [torch.ones(len(samples), 2)] * 4,
}


@pytest.mark.parametrize("loss", ["total", "shifts", "by_row"])
@pytest.mark.parametrize("extra", EXTRAS)
def test_other_fields_do_not_hide_what_the_loss_is_a_mean_of(extra, loss, messages):
    callback, model = growing(eta=0.1, max_micro_batch_size=5), TokenModelWithExtra(**{loss: True})
    collator = {"data_collator": collating(EXTRAS[extra])}
    trainer = train(callback, model, toys.texts(60), trainer_kwargs=collator, max_steps=3, learning_rate=1e-3)
    assert_steps_are_single_passes(trainer)
    assert any("regroup their samples" in line for line in messages)


def test_a_batch_that_has_no_rows_is_checked_through_its_collator(messages):
    callback, model = growing(eta=0.1, max_micro_batch_size=5), TokenModelWithExtra(shifts=True)
    patches = {"data_collator": collating(lambda samples: torch.ones(7 * len(samples), 2))}
    assert_steps_are_single_passes(train(callback, model, toys.texts(60), trainer_kwargs=patches, max_steps=3))
    assert sum("A check on real batches found the same gradient" in line for line in messages) == 1


def sample_weights(samples):
    return [1.0 + sample["index"] % 5 for sample in samples]


@pytest.mark.parametrize("estimator", ["auto", "func"])
@pytest.mark.parametrize("container", [list, tuple, np.array])
def test_values_outside_tensors_follow_their_samples(container, estimator):
    callback = growing(eta=0.1, estimator=estimator, max_micro_batch_size=5)
    collator = {"data_collator": collating(lambda samples: container(sample_weights(samples)))}
    trainer = train(callback, WeighingClassifier(), trainer_kwargs=collator, max_steps=3)
    assert_steps_are_single_passes(trainer)
    step = trainer.steps[0]
    samples = [trainer.train_dataset[index] for index in step.indices]
    unweighted = per_sample_gradients(toys.Classifier(), step.weights, samples)
    expected = (unweighted * torch.tensor(sample_weights(samples))[:, None]).var(0).sum()
    assert callback.history[0]["grad_variance"] == pytest.approx(expected.item(), rel=1e-6)


def test_an_object_that_cannot_be_cut_is_measured_by_micro_batches(messages):
    collator = {"data_collator": collating(lambda samples: SimpleNamespace(weights=sample_weights(samples)))}
    assert_steps_are_single_passes(train(growing(eta=0.1), WeighingClassifier(), trainer_kwargs=collator, max_steps=3))
    assert any("estimator microbatch" in line for line in messages)


CLASS_WEIGHTS = torch.tensor([1.0, 3.0, 9.0], dtype=torch.float64)


def train_with_class_weights(callback):
    def loss(outputs, labels, num_items_in_batch=None):
        return F.cross_entropy(outputs["logits"], labels, weight=CLASS_WEIGHTS)

    return train(callback, trainer_kwargs={"compute_loss_func": loss}, max_steps=2, per_device_train_batch_size=8)


def test_class_weights_count_in_the_variance(messages):
    callback = growing(eta=1e3)
    trainer = train_with_class_weights(callback)
    assert_same_weights(trainer.model, train_with_class_weights(None).model)
    for step, record in zip(trainer.steps, callback.history, strict=True):
        samples = [trainer.train_dataset[index] for index in step.indices]
        gradients = per_sample_gradients(trainer.model, step.weights, samples, lambda b: CLASS_WEIGHTS[b["labels"]])
        assert record["grad_variance"] == pytest.approx(gradients.var(0).sum().item(), rel=1e-6)
    assert not any("class weights" in line for line in messages)


def test_func_says_when_samples_alone_are_not_the_batch(messages):
    train(growing(estimator="func"), max_steps=2)
    assert not any("class weights" in line for line in messages)
    train_with_class_weights(growing(estimator="func"))
    assert sum("func measures each sample alone" in line for line in messages) == 1
