"""Invariant 2: a grown step is one pass over its samples, or plain accumulation over the user's own batches."""

import grouping
import pytest
import torch
import torch.nn.functional as F
import toys
from grouping import LOSSES, Tagger, assert_steps_are_the_users, collate, tagged_texts
from harness import WatchedTrainer, assert_same_weights, gradient_at, growing, make_trainer, train
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from transformers import BertConfig, BertForMaskedLM, BertForSequenceClassification, Trainer

from hf_adaptive_batch import AdaptiveBatchCallback

COLLATED = {"trainer_kwargs": {"data_collator": collate}, "remove_unused_columns": False}


def largest_pass(trainer):
    return max(len(batch) for step in trainer.steps for batch in step.micro_batches)


@settings(max_examples=40, phases=[Phase.generate])  # shrinking a failure would take many minutes
@given(
    loss=st.sampled_from(sorted(LOSSES)),
    order=st.sampled_from(sorted(grouping.TRAINERS)),
    device_batch=st.integers(2, 6),
    accumulation=st.integers(1, 2),
    size=st.integers(5, 40),
    count=st.integers(41, 70),
    longest=st.sampled_from([3, 6, 12]),
    drop_last=st.booleans(),
    scaling=st.sampled_from(["none", "auto"]),
    seed=st.integers(0, 1000),
)
def test_every_grown_step_is_one_that_the_user_could_have_run(
    loss, order, device_batch, accumulation, size, count, longest, drop_last, scaling, seed
):
    first = device_batch * accumulation
    callback = AdaptiveBatchCallback(eta=1e-3, max_batch_size=first + size, lr_scaling=scaling)
    batches = {"per_device_train_batch_size": device_batch, "gradient_accumulation_steps": accumulation}
    data, cls = tagged_texts(count, longest, seed), grouping.TRAINERS[order]
    settings = batches | {"dataloader_drop_last": drop_last, "seed": seed, "learning_rate": 0.01}
    trainer = train(callback, Tagger(loss), data, cls, **COLLATED, **settings)
    stock = train(None, Tagger(loss), data, cls, **COLLATED, **settings)
    assert_steps_are_the_users(stock, [step.indices for step in trainer.steps], trainer.steps)
    assert sorted(trainer.indices) == sorted(stock.indices)
    # Batches of one width can be joined with their padding as it is.
    if not grouping.adds_up(loss, longest) and (loss, scaling) != ("padding in the mean", "auto"):
        assert trainer.micro_batches == stock.micro_batches
    if drop_last and order != "batch sampler" and scaling == "none":
        assert not any(len(batch) % device_batch for batch in trainer.micro_batches)


@pytest.mark.parametrize("loss", LOSSES)
def test_only_a_loss_that_adds_up_is_merged_and_one_line_says_which(loss, messages):
    trainer = train(growing(schedule={4: 32}, max_batch_size=32), Tagger(loss), tagged_texts(200), **COLLATED)
    (way,) = [line for line in messages if "grown steps" in line]
    assert (largest_pass(trainer) > 4) == ("sort texts by length" in way) == grouping.adds_up(loss)
    assert sum("each token has the same weight" in line for line in messages) == (loss == "token mean")


def test_the_base_case_warns_of_nothing(warnings):
    callback = AdaptiveBatchCallback(eta=0.1, noise_cap=4, max_batch_size=8)
    train(callback, Tagger("in-batch term"), tagged_texts(400), Trainer, **COLLATED)
    assert callback.batch_size == 8
    assert not warnings


def test_a_class_too_rare_to_be_compared_still_keeps_its_weight():
    data = [sample | {"labels": 2 if sample["index"] == 777 else sample["index"] % 2} for sample in tagged_texts(2000)]
    assert largest_pass(train(growing(schedule={0: 20}), Tagger("class weights"), data, max_steps=2, **COLLATED)) == 4


def test_a_check_on_equal_losses_has_not_passed():
    model = Tagger("weights by hand")
    torch.nn.init.zeros_(model.head.weight), torch.nn.init.zeros_(model.head.bias)
    trainer = train(growing(schedule={0: 20}), model, tagged_texts(100), max_steps=3, learning_rate=0, **COLLATED)
    assert largest_pass(trainer) == 4
    stock = train(None, Tagger("weights by hand"), tagged_texts(100), **COLLATED)
    assert_steps_are_the_users(stock, [step.indices for step in trainer.steps], trainer.steps)


def test_a_term_that_starts_later_ends_the_merging_with_a_warning(warnings):
    class Later(WatchedTrainer):
        def compute_loss(self, model, inputs, **kwargs):
            model.loss = "sample mean" if self.state.global_step < 3 else "in-batch term"
            return super().compute_loss(model, inputs, **kwargs)

    trainer = train(growing(schedule={4: 16}), Tagger("sample mean"), tagged_texts(100, 3), Later, **COLLATED)
    assert [len(batch) for batch in trainer.steps[1].micro_batches] == [16]
    assert [len(batch) for batch in trainer.steps[6].micro_batches] == [4] * 4
    assert sum("steps take your batches whole" in line for line in warnings) == 1


@pytest.mark.parametrize("source", ["sampler", "stream"])
@pytest.mark.parametrize("options", [{"max_batch_size": 22}, {"max_batch_size": 22, "lr_scaling": "none"}], ids=str)
def test_the_collator_never_sees_two_of_the_users_batches_together(source, options):
    seen, data = [], [sample | {"task": sample["index"] // 4 % 3} for sample in tagged_texts(96)]

    def recording(samples):
        seen.append({sample["index"] // 4 for sample in samples})
        return collate(samples)

    how = (
        {"data": toys.Stream(data), "max_steps": 6} if source == "stream" else {"data": data, "cls": grouping.ByBlocks}
    )
    settings = COLLATED | {"trainer_kwargs": {"data_collator": recording}}
    trainer = train(AdaptiveBatchCallback(eta=0.01, **options), Tagger("sample mean"), **how, **settings)
    assert max(trainer.sizes) == (22 if "lr_scaling" in options else 20)
    assert {len(blocks) for blocks in seen} == {1}


def test_batches_of_a_task_with_token_labels_weigh_no_more_than_those_of_one_with_classes():
    class TwoTasks(Tagger):
        def forward(self, labels, **batch):
            self.loss = "token mean" if labels.dim() == 2 else "sample mean"
            return super().forward(labels=labels, **batch)

    def by_task(samples):
        batch = collate(samples)
        return batch | {"labels": batch["classes"]} if samples[0]["index"] // 4 % 2 else batch

    for first in (0, 4):  # either task comes first
        data, settings = (
            tagged_texts(100)[first : first + 96],
            COLLATED | {"trainer_kwargs": {"data_collator": by_task}},
        )
        callback = AdaptiveBatchCallback(eta=0.01, max_batch_size=16)
        trainer = train(callback, TwoTasks("sample mean"), data, grouping.ByBlocks, max_steps=5, **settings)
        assert trainer.sizes[-1] == 16
        for step in trainer.steps:
            own = [by_task([data[index - first] for index in batch]) for batch in step.micro_batches]
            _, expected = gradient_at(trainer.model, step.weights, lambda m, own=own: sum(m(**b)["loss"] for b in own))
            torch.testing.assert_close(step.gradient, expected / len(own))


@pytest.mark.parametrize("estimator", ["auto", "microbatch"])
def test_with_drop_last_the_collator_gets_only_multiples_of_the_device_batch(estimator):
    sizes = set()

    def recording(samples):
        sizes.add(len(samples))
        return collate(samples)

    callback = growing(eta=0.01, max_batch_size=30, max_micro_batch_size=11, estimator=estimator)
    settings = COLLATED | {"trainer_kwargs": {"data_collator": recording}, "dataloader_drop_last": True}
    assert max(train(callback, Tagger("sample mean"), tagged_texts(103), **settings).sizes) == 28
    assert sizes == {4, 8}


@pytest.mark.parametrize(("limit", "passes"), [(None, [4] * 5), (10, [10, 10])])
def test_batch_norm_sees_the_users_batch_unless_they_name_another(limit, passes):
    trainer = train(
        growing(schedule={0: 20}, max_micro_batch_size=limit), toys.Classifier(batch_norm=True), max_steps=2
    )
    assert [len(batch) for batch in trainer.steps[1].micro_batches] == passes


@pytest.mark.parametrize(("scaling", "factor"), [("auto", 1 / 4), ("none", 1)])
def test_a_summed_loss_keeps_its_scale_or_says_that_it_does_not(scaling, factor, warnings):
    data, callback = toys.points(), growing(schedule={4: 16}, lr_scaling=scaling)
    trainer = train(callback, toys.Classifier(reduction="sum"), data, max_steps=2, learning_rate=1e-3)
    step = trainer.steps[1]
    batch = toys.collate([data[index] for index in step.indices])
    _, whole = gradient_at(trainer.model, step.weights, lambda model: model(**batch)["loss"])
    torch.testing.assert_close(step.gradient, factor * whole)
    assert sum("the loss is a sum" in line for line in warnings) == (scaling == "none")


@pytest.mark.parametrize("head", [BertForSequenceClassification, BertForMaskedLM])
def test_stock_heads_still_merge_and_sort_even_behind_a_random_collator(head, messages):
    def masking(samples):
        batch = toys.collate(samples)
        index = batch.pop("index")
        if head is BertForSequenceClassification:
            return batch | {"labels": index % 2}
        is_kept = torch.rand(batch["labels"].shape) < 0.5
        is_kept[:, 1] = False
        return batch | {"labels": batch["labels"].masked_fill(is_kept, -100)}

    torch.manual_seed(0)
    shape = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
    model, settings = head(BertConfig(vocab_size=13, **shape)), {"max_steps": 3, "remove_unused_columns": False}
    train(growing(schedule={8: 20}), model, toys.texts(), trainer_kwargs={"data_collator": masking}, **settings)
    assert sum("sort texts by length" in line for line in messages) == 1


def test_a_loss_that_the_training_step_adds_to_is_not_merged_even_at_step_1():
    class Regularised(WatchedTrainer):
        def training_step(self, model, inputs, num_items_in_batch=None):
            self.steps[-1].micro_batches.append(inputs["index"].tolist())
            loss = self.compute_loss(model, inputs) + spread(model, inputs)
            self.accelerator.backward(loss)
            return loss.detach()

    def spread(model, batch):
        return model(**batch)["logits"].std(0).sum()

    data = toys.points()
    trainer = train(growing(schedule={0: 16}), data=data, cls=Regularised, max_steps=2)
    for step in trainer.steps:
        batches = [toys.collate([data[index] for index in batch]) for batch in step.micro_batches[-4:]]
        _, expected = gradient_at(
            trainer.model, step.weights, lambda m, own=batches: sum(m(**b)["loss"] + spread(m, b) for b in own) / 4
        )
        assert [len(batch["x"]) for batch in batches] == [4] * 4
        torch.testing.assert_close(step.gradient, expected)


@pytest.mark.parametrize("place", ["_prepare_inputs", "training_step"])
@pytest.mark.parametrize("options", [{}, {"schedule": {8: 16}}], ids=str)
def test_a_trainer_that_buffers_its_samples_is_refused_before_step_1(place, options):
    def halves(trainer, inputs):
        if not getattr(trainer, "waiting", None):
            trainer.waiting = [{key: value[part::2] for key, value in inputs.items()} for part in (0, 1)]
        return trainer.waiting.pop()

    overrides = {
        "_prepare_inputs": halves,
        "training_step": lambda self, model, inputs, *args: WatchedTrainer.training_step(
            self, model, halves(self, inputs)
        ),
    }
    trainer = make_trainer(growing(**options), cls=type("Buffering", (WatchedTrainer,), {place: overrides[place]}))
    with pytest.raises(ValueError, match="Buffering, which generates or buffers its samples"):
        trainer.train()
    assert_same_weights(trainer.model, toys.Classifier())


def test_a_trainer_that_makes_up_its_samples_pass_by_pass_trains_on_each_once():
    class Generating(WatchedTrainer):
        def training_step(self, model, inputs, *args):
            return super().training_step(model, inputs | {"x": inputs["x"] - inputs["x"].mean(0)}, *args)

    trainer = train(AdaptiveBatchCallback(eta=0.01, max_batch_size=16), cls=Generating)
    assert max(trainer.sizes) == 16
    assert trainer.micro_batches == train(None, cls=Generating).micro_batches


def test_several_gpus_in_one_process_take_whole_batches(messages):
    """By simulation: without a GPU, nn.DataParallel runs the whole batch on the one device."""

    def run(callback, **overrides):
        trainer = make_trainer(callback, toys.CountingTokenModel(), toys.texts(96), num_train_epochs=1, **overrides)
        trainer.args._n_gpu, trainer._train_batch_size = 2, 8
        trainer.train()
        assert isinstance(trainer.model_wrapped, torch.nn.DataParallel)
        return trainer

    constant = {"lr_scheduler_type": "constant"}
    assert_same_weights(
        run(growing(schedule={0: 24}, max_batch_size=24), **constant).model,
        run(None, gradient_accumulation_steps=3, **constant).model,
        1e-7,
    )
    assert_same_weights(run(growing(eta=1e3)).model, run(None).model)
    grown = run(growing(eta=0.01))
    assert (max(grown.sizes), largest_pass(grown)) == (16, 8)
    assert any("nn.DataParallel spreads each" in line for line in messages)


def test_a_loss_without_per_sample_gradients_is_measured_by_micro_batches_and_stays_stock(messages):
    class Ranking(toys.Classifier):
        def forward(self, x, index=None, labels=None):
            return {"loss": F.cross_entropy(self.layers(x) @ x[:, :3].T, torch.arange(len(x)))}

    callback = AdaptiveBatchCallback(eta=1e3, test_every=1)
    assert_same_weights(train(callback, Ranking()).model, train(None, Ranking()).model)
    assert any("estimator microbatch" in line for line in messages)
    assert len(callback.history) == 50
