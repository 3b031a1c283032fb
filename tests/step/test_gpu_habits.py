"""What costs time on a GPU and nothing on a CPU: new shapes, waits for the device, and launches."""

import random
from unittest import mock

import pytest
import torch
import toys
import transformers as hf
from harness import assert_same_weights
from layouts import recorded
from plain import grows, passes, run

from hf_adaptive_batch.step import pass_cost
from hf_adaptive_batch.step import passes as training_passes


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(pass_cost, "_is_on_accelerator", lambda trainer: True)


def test_joined_passes_keep_to_few_widths_and_never_exceed_the_longest_text(as_on_an_accelerator):
    draw = random.Random(0)
    lengths = [150, *(draw.randint(5, 149) for _ in range(159))]
    data = toys.Stream([{"input_ids": draw.choices(range(1, 13), k=n), "index": at} for at, n in enumerate(lengths)])
    models, settings = (toys.CountingTokenModel(), toys.CountingTokenModel()), {"per_device_train_batch_size": 1}
    steps, _ = recorded(
        grows(16, 0, max_micro_batch_tokens=512), models[0], data, toys.collate, max_steps=10, **settings
    )
    recorded(grows(16, 0, regroup=False), models[1], data, toys.collate, max_steps=10, **settings)
    shapes = [batch["input_ids"].shape for step in steps for batch in step.micro_batches]
    assert len(shapes) < 60 and {width for rows, width in shapes if rows > 1} <= {32, 64, 96, 128, 150}
    assert_same_weights(*models, 1e-10)


def test_a_text_shares_a_pass_rather_than_keep_a_width_of_its_own(as_on_an_accelerator):
    """Two passes are needed either way. The long text alone would save 64 tokens, and add a shape."""
    lengths = [96, 32, 32, 32, 90, 30, 30, 30]
    data = toys.Stream([{"input_ids": [1 + at] * length, "index": at} for at, length in enumerate(lengths)])
    callback, settings = grows(4, 0, max_micro_batch_tokens=200), {"per_device_train_batch_size": 1, "max_steps": 2}
    steps, _ = recorded(callback, toys.CountingTokenModel(), data, toys.collate, **settings)
    assert [tuple(batch["input_ids"].shape) for batch in steps[1].micro_batches] == [(2, 96), (2, 32)]


@pytest.mark.parametrize(("batches", "expected"), [(2, [4, 4]), (8, [32])])
def test_under_batch_norm_batches_are_joined_only_where_that_saves_launches(batches, expected, as_on_an_accelerator):
    assert passes(run([grows(4 * batches, 0)], toys.Classifier(batch_norm=True), max_steps=2))[-1] == expected


def test_a_check_reads_the_device_as_often_for_many_parameters_as_for_few():
    def reads(layers):
        shape = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": layers, "num_attention_heads": 2}
        model = hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=13, use_cache=False, **shape))
        model.model.layers[:-1].requires_grad_(layers % 2 == 0)
        count = []

        def counting(read):
            return lambda *args, **kwargs: (count.append(None), read(*args, **kwargs))[1]

        names = ("cpu", "item", "tolist", "__float__", "__bool__")
        with mock.patch.multiple(torch.Tensor, **{name: counting(getattr(torch.Tensor, name)) for name in names}):
            recorded(grows(16, 0, max_micro_batch_tokens=999), model, toys.texts(16), toys.collate)
        return len(count)

    assert max(reads(6), reads(7)) <= 1.1 * reads(1)


def test_a_steps_counts_of_labels_stay_on_the_host_until_their_pass(monkeypatch):
    """A count on the device would have to be waited for, batch by batch."""
    counted_on, uploads = [], []
    read = hf.Trainer.get_batch_samples

    def get_batch_samples(self, iterator, count, device):
        counted_on.append(device.type)
        return read(self, iterator, count, device)

    def build(self, engine, *args, build=training_passes.TrainingPasses.__init__):
        with mock.patch.object(type(engine.trainer.args), "device", torch.device("meta")):
            build(self, engine, *args)

    monkeypatch.setattr(hf.Trainer, "get_batch_samples", get_batch_samples)
    monkeypatch.setattr(training_passes.TrainingPasses, "__init__", build)
    monkeypatch.setattr(training_passes, "on_device", lambda count, device: uploads.append(None) or count)
    trainer = run([grows(64, 0)], toys.CountingTokenModel(), toys.texts(64), per_device_train_batch_size=1)
    assert set(counted_on) == {"cpu"} and len(uploads) == sum(map(len, passes(trainer))) < 16
