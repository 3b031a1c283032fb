"""Training steps, losses, schedulers and data sets that users write themselves."""

import pickle
import resource
from collections import Counter

import pytest
import torch
import torch.nn.functional as F
import toys
from harness import WatchedTrainer, Way, assert_same_weights, gradient_at, growing, make_trainer, train
from torch.optim.lr_scheduler import LambdaLR
from transformers import Trainer, TrainerCallback

from hf_adaptive_batch.data.stream import Chunk

pytestmark = pytest.mark.usefixtures("both_ways")


def equal_texts(count):
    return [sample | {"input_ids": sample["input_ids"][:3]} for sample in toys.texts(count)]


def assert_every_gradient_is(trainer, loss_of):
    assert len(set(trainer.sizes)) > 1
    for step in trainer.steps:
        batch = toys.collate([trainer.train_dataset[index] for index in step.indices])
        _, gradient = gradient_at(trainer.model, step.weights, lambda model, batch=batch: loss_of(model, batch))
        torch.testing.assert_close(step.gradient, gradient)


class OwnStep(Trainer):
    """As written before `num_items_in_batch` existed."""

    def training_step(self, model, inputs, num_items_in_batch=None):
        loss = self.loss_of(model, inputs) / self.args.gradient_accumulation_steps
        self.accelerator.backward(loss)
        return loss.detach()

    def loss_of(self, model, inputs):
        return self.compute_loss(model, inputs)


class WatchedOwnStep(WatchedTrainer, OwnStep):
    pass


def test_a_training_step_that_drops_the_count_keeps_its_scale():
    callback, settings = growing(schedule={12: 23}, max_micro_batch_size=5), {"gradient_accumulation_steps": 3}
    trainer = train(callback, toys.CountingTokenModel(), equal_texts(60), WatchedOwnStep, **settings)
    assert_every_gradient_is(trainer, lambda model, batch: model(**batch)["loss"])


def test_a_loss_that_only_the_training_step_knows_is_measured_by_micro_batches():
    class Unlabelled(toys.Classifier):
        def forward(self, x, index=None, labels=None):
            return super().forward(x)

    class Scoring(WatchedOwnStep):
        def loss_of(self, model, inputs):
            return F.cross_entropy(model(**inputs)["logits"], inputs["labels"])

    trainer = train(growing(eta=0.1), Unlabelled(), cls=Scoring, max_steps=4)
    assert_every_gradient_is(trainer, lambda model, batch: Scoring.loss_of(None, model, batch))


def test_an_auxiliary_term_keeps_its_weight():
    class Penalised(toys.CountingTokenModel):
        def outputs(self, input_ids, labels, count):
            return {"loss": super().outputs(input_ids, labels, count)["loss"] + self.penalty()}

        def penalty(self):
            return 0.01 * self.embedding.weight.square().sum()

    # The stock Trainer adds such a term once for each accumulation step.
    callback = growing(schedule={12: 23}, max_micro_batch_size=5)
    trainer = train(callback, Penalised(), toys.texts(60), gradient_accumulation_steps=3)
    assert_every_gradient_is(trainer, lambda model, batch: model(**batch)["loss"] + 2 * model.penalty())


def test_a_backward_pass_that_would_miss_its_weight_is_refused_before_the_first_update():
    class Adversarial(Trainer):
        def training_step(self, model, inputs, num_items_in_batch=None):
            loss = super().training_step(model, inputs, num_items_in_batch)
            model(**inputs)["loss"].backward()
            return loss

    trainer = make_trainer(growing(test_every=5), cls=Adversarial)
    with pytest.raises(ValueError, match=r"self\.accelerator\.backward"):
        trainer.train()
    assert_same_weights(trainer.model, toys.Classifier())


def test_texts_are_not_sorted_for_a_loss_whose_tokens_cannot_be_counted():
    class Unmarked(toys.TokenModel):
        def forward(self, input_ids, index=None, labels=None):
            logits = self.outputs(input_ids, None, None)["logits"]
            return {"loss": F.cross_entropy(logits.transpose(1, 2), input_ids, ignore_index=0)}

    def collate(samples):
        return {key: value for key, value in toys.collate(samples).items() if key in ("input_ids", "index")}

    def run(callback):
        return train(callback, Unmarked(), toys.texts(60), trainer_kwargs={"data_collator": collate})

    assert run(growing(schedule={8: 20}, max_micro_batch_size=5)).indices == run(None).indices


@pytest.mark.parametrize("estimator", ["func", "layerwise"])
def test_a_parameter_outside_the_model_gets_no_gradient_from_a_test(estimator):
    def run(callback):
        model, weight = toys.Classifier(), torch.nn.Parameter(torch.ones(1, dtype=torch.float64))

        def weighted(outputs, labels, num_items_in_batch=None):
            return F.cross_entropy(weight * outputs["logits"], labels)

        optimizers = (torch.optim.SGD([*model.parameters(), weight], 0.01), None)
        train(callback, model, trainer_kwargs={"compute_loss_func": weighted, "optimizers": optimizers}, max_steps=4)
        return weight.item()

    callback = growing(estimator=estimator, monitor_only=True)
    assert run(callback) == run(None) != 1
    assert len(callback.history) == 4


def test_a_device_batch_of_one_stays_one():
    def first_only(samples):
        return toys.collate(samples[:1])

    settings = {"per_device_train_batch_size": 1, "num_train_epochs": 1}
    trainer = train(growing(), trainer_kwargs={"data_collator": first_only}, **settings)
    assert max(trainer.sizes) > 2
    assert sorted(trainer.indices) == list(range(100))


def scheduled_rates(trainer):
    return [step.learning_rate / (1 if Way.is_pinned else len(step.indices) / 4) for step in trainer.steps]


def test_a_scheduler_that_a_callback_puts_in_is_followed():
    class Swap(TrainerCallback):
        def on_train_begin(self, args, state, control, optimizer, **kwargs):
            trainer.lr_scheduler = LambdaLR(optimizer, lambda step: 0.9**step)

    trainer = make_trainer(growing(schedule={8: 16}), num_train_epochs=0.56)
    trainer.add_callback(Swap())
    trainer.train()
    assert scheduled_rates(trainer) == pytest.approx([0.05 * 0.9**n for n in (0, 1, 2, 6, 10)])


def test_a_scheduler_goes_on_from_where_an_earlier_run_left_it():
    model = toys.Classifier()
    optimizer = torch.optim.SGD(model.parameters(), 0.05)
    kwargs = {"optimizers": (optimizer, LambdaLR(optimizer, lambda step: 0.9**step))}
    trainer = train(growing(schedule={8: 16}), model, trainer_kwargs=kwargs, num_train_epochs=0.4)
    trainer.train()
    positions = (0, 1, 2, 6, 10, 11, 12, 16)
    assert scheduled_rates(trainer) == pytest.approx([0.05 * 0.9**n for n in positions])


class Phased(torch.utils.data.Dataset):
    """Each phase has other samples."""

    def __init__(self):
        self.samples, self.phase = toys.points(120), 0

    def __len__(self):
        return 40

    def __getitem__(self, index):
        return self.samples[40 * self.phase + index]


def test_workers_see_what_a_callback_changes_between_epochs():
    class NextPhase(TrainerCallback):
        def on_epoch_end(self, *args, **kwargs):
            data.phase += 1

    data = Phased()
    trainer = make_trainer(growing(schedule={0: 10}), data=data, num_train_epochs=3, dataloader_num_workers=1)
    trainer.add_callback(NextPhase())
    trainer.train()
    assert Counter(index // 40 for index in trainer.indices) == {0: 40, 1: 40, 2: 40}


def test_a_step_across_two_epochs_reads_each_after_its_own_set_epoch():
    class ByEpoch(Phased):
        def set_epoch(self, epoch):
            self.phase = epoch

    assert sorted(train(growing(schedule={4: 23}), data=ByEpoch(), num_train_epochs=3).indices) == list(range(120))


def test_a_data_set_may_stack_its_own_batches():
    class Stacking(Phased):
        def __getitems__(self, indices):
            return toys.collate([self[index] for index in indices])

    settings = {"trainer_kwargs": {"data_collator": dict}, "remove_unused_columns": False}
    ours = train(growing(max_micro_batch_size=5), data=Stacking(), **settings)
    plain = train(growing(max_micro_batch_size=5), data=Phased())
    assert ours.sizes == plain.sizes and max(ours.sizes) > 5
    assert_same_weights(ours.model, plain.model)


@pytest.mark.parametrize("copies", [lambda index: 2, lambda index: 1 + index % 3, lambda index: bool(index % 4)])
def test_a_data_set_may_give_more_or_fewer_samples_than_it_is_asked_for(copies):
    """As a transform does that cuts long texts into chunks, or drops bad rows."""

    class Uneven(Phased):
        def __getitems__(self, indices):
            return [self[index] for index in indices for _ in range(copies(index))]

    ours = train(growing(schedule={8: 16}), data=Uneven(), num_train_epochs=1)
    stock = train(None, data=Uneven(), num_train_epochs=1)
    assert sorted(ours.indices) == sorted(stock.indices) and ours.state.global_step < stock.state.global_step / 2


def test_a_stream_of_tensors_needs_no_open_file_for_each():
    data = toys.Stream([sample | {"x": sample["x"].clone()} for sample in toys.points(900)])
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (400, limits[1]))
    try:
        callback = growing(schedule={0: 450}, max_batch_size=450)
        trainer = train(callback, data=data, max_steps=2, dataloader_num_workers=1)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert trainer.indices == list(range(900))


def test_a_row_travels_without_the_tensor_that_it_was_cut_from():
    rows = torch.randn(10_000, 5)
    packed = pickle.dumps(Chunk([{"x": rows[7]}]))
    assert len(packed) < 1000
    assert pickle.loads(packed).samples[0]["x"].equal(rows[7])


def test_an_evaluation_named_train_keeps_its_own_figures():
    class OnTrainingData(TrainerCallback):
        def on_epoch_end(self, *args, **kwargs):
            found.append(trainer.evaluate(toys.points(8), metric_key_prefix="train"))

    found, trainer = [], make_trainer(growing(), num_train_epochs=1)
    trainer.add_callback(OnTrainingData())
    trainer.train()
    assert found[0]["train_samples_per_second"] == pytest.approx(8 / found[0]["train_runtime"], rel=0.2)
