"""The libraries that people use with the Trainer, on small models built from configs."""

from dataclasses import dataclass
from pathlib import Path

import datasets
import pytest
import torch
import toys
import transformers
import zoo
from harness import WatchedTrainer, arguments, assert_same_weights, growing, make_trainer, train
from zoo import sentences, tokenizer

from hf_adaptive_batch import AdaptiveBatchArguments, AdaptiveBatchCallback

pytestmark = pytest.mark.long


def assert_a_grown_run_equals_one_large_batch(build):
    """`build(callback, batch size)` makes a Trainer. Steps of 12 samples in threes must equal the stock run's."""
    grown, stock = build(growing(schedule={0: 12}, max_micro_batch_size=3), 4), build(None, 12)
    grown.train(), stock.train()
    assert grown.state.global_step == stock.state.global_step > 1
    assert_same_weights(grown.model, stock.model, 1e-5)


def assert_tests_change_nothing_and_then_grow(build, estimator, messages, figures=()):
    callback = growing(eta=1e3, max_batch_size=12)
    watched, stock = build(callback, 4), build(None, 4)
    watched.train(), stock.train()
    assert any(f"estimator {estimator}" in line for line in messages), messages
    assert not any("class weights" in line for line in messages), messages
    assert len(callback.history) >= stock.state.global_step - 1
    assert_same_weights(watched.model, stock.model, 1e-5 if estimator == "microbatch" else 0)
    for key in figures:  # TRL's own figures count no extra pass
        expected = [row.get(key, 0) for row in stock.state.log_history]
        assert [row.get(key, 0) for row in watched.state.log_history] == pytest.approx(expected, abs=1e-4)
    callback = growing(eta=0.01, max_batch_size=12)
    build(callback, 4).train()
    assert callback.batch_size == 12


TRL = {"bf16": False, "lr_scheduler_type": "constant", "num_train_epochs": 1, "learning_rate": 0.01}


@pytest.mark.parametrize(
    ("layout", "estimator"),
    [
        ({}, "func"),
        ({"packing": True, "max_length": 24}, "microbatch"),
        ({"padding_free": True, "max_length": None}, "microbatch"),
    ],
    ids=["padded", "packed", "padding-free"],
)
def test_sft_trainer(layout, estimator, messages):
    trl = pytest.importorskip("trl")

    @dataclass
    class Config(AdaptiveBatchArguments, trl.SFTConfig):
        pass

    def build(callback, batch_size):
        args = arguments(Config, per_device_train_batch_size=batch_size, **TRL, **layout)
        data = datasets.Dataset.from_dict({"text": sentences(96 if "packing" in layout else 24)})
        callbacks = [callback] if callback else []
        trainer = trl.SFTTrainer(
            zoo.LLAMA.build(), args, train_dataset=data, processing_class=tokenizer(), callbacks=callbacks
        )
        trainer.train_dataset = trainer.train_dataset.select(range(24))
        return trainer

    assert_a_grown_run_equals_one_large_batch(build)
    # TRL counts the padding of packed rows, which depends on the split.
    assert_tests_change_nothing_and_then_grow(build, estimator, messages, [] if "packing" in layout else ["num_tokens"])


@pytest.mark.parametrize("layout", [{}, {"packing": True, "max_length": 24}], ids=["padded", "packed"])
def test_sft_trainer_with_the_defaults_is_bit_identical_until_it_grows(layout, messages):
    trl = pytest.importorskip("trl")

    def run(callback):
        data, args = (
            datasets.Dataset.from_dict({"text": sentences(96)}),
            arguments(trl.SFTConfig, max_steps=4, **TRL, **layout),
        )
        model, callbacks = zoo.LLAMA.build(), [callback] if callback else []
        trl.SFTTrainer(model, args, train_dataset=data, processing_class=tokenizer(), callbacks=callbacks).train()
        return model

    callback = AdaptiveBatchCallback(eta=1e3, test_every=1)
    assert_same_weights(run(callback), run(None))
    assert len(callback.history) == 4 and any("estimator microbatch" in line for line in messages)


@pytest.mark.parametrize(
    ("kind", "layout"),
    [
        ("SFT", {"per_device_train_batch_size": 1}),
        ("SFT", {"pad_to_multiple_of": 4}),
        ("SFT", {"padding_free": True, "max_length": None}),
        ("SFT", {"packing": True, "padding_free": True, "max_length": 16}),
        ("DPO", {}),
    ],
    ids=["one text at a time", "padded to a multiple", "padding-free", "packed", "DPO"],
)
def test_regroup_gives_trls_trainers_the_stock_model_in_fewer_passes(kind, layout):
    trl = pytest.importorskip("trl")
    texts = sentences(72)
    columns = (
        {"prompt": texts[:24], "chosen": texts[24:48], "rejected": texts[48:]} if kind == "DPO" else {"text": texts}
    )

    class Counting(getattr(trl, f"{kind}Trainer")):
        def training_step(self, *args):
            passes.append(self.state.global_step)
            return super().training_step(*args)

    def run(*callbacks):
        batching = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 6, "max_steps": 2}
        args, data = (
            arguments(getattr(trl, f"{kind}Config"), **TRL | batching | layout),
            datasets.Dataset.from_dict(columns),
        )
        models = [zoo.LLAMA.build() for _ in range(1 + (kind == "DPO"))]
        Counting(*models, args=args, train_dataset=data, processing_class=tokenizer(), callbacks=[*callbacks]).train()
        return models[0]

    passes = []
    regrouped = run(AdaptiveBatchCallback(regroup=True))
    assert len(passes) < 9
    assert_same_weights(regrouped, run(), 1e-6)


def test_grpo_is_refused_for_what_it_does():
    trl = pytest.importorskip("trl")
    args = arguments(trl.GRPOConfig, num_generations=2, max_completion_length=2, **TRL)
    data = datasets.Dataset.from_dict({"prompt": sentences(8)})
    kwargs = {"train_dataset": data, "processing_class": tokenizer(), "callbacks": [growing()]}
    trainer = trl.GRPOTrainer(zoo.LLAMA.build(), lambda completions, **_: [0.0] * len(completions), args, **kwargs)
    with pytest.raises(ValueError, match="GRPOTrainer, which generates or buffers"):
        trainer.train()
    assert trainer.state.global_step == 0


def test_dpo_trainer(messages, warnings):
    trl = pytest.importorskip("trl")

    def build(callback, batch_size):
        texts = sentences(72)
        data = datasets.Dataset.from_dict({"prompt": texts[:24], "chosen": texts[24:48], "rejected": texts[48:]})
        args = arguments(trl.DPOConfig, per_device_train_batch_size=batch_size, **TRL)
        kwargs = {"train_dataset": data, "processing_class": tokenizer(), "callbacks": [callback] if callback else []}
        return trl.DPOTrainer(zoo.LLAMA.build(), zoo.LLAMA.build(), args, **kwargs)

    assert_a_grown_run_equals_one_large_batch(build)
    assert_tests_change_nothing_and_then_grow(build, "microbatch", messages, ["rewards/chosen"])
    assert not [line for line in warnings if "few steps" not in line and "logged means" not in line]


@pytest.mark.parametrize("name", ["Llama with LoRA", "T5"])
def test_peft_and_seq2seq_trainer(name, messages):
    def build(callback, batch_size):
        architecture = zoo.ZOO[name]
        model, data = architecture.build(), zoo.samples_of(architecture.kind, 24)
        args = arguments(transformers.Seq2SeqTrainingArguments, per_device_train_batch_size=batch_size, **TRL)
        return transformers.Seq2SeqTrainer(model, args, zoo.collate, data, callbacks=[callback] if callback else [])

    assert_a_grown_run_equals_one_large_batch(build)
    assert_tests_change_nothing_and_then_grow(build, "layerwise", messages)


@pytest.mark.parametrize("name", ["GPT-2", "RoBERTa", "DeBERTa-v2", "BART", "Whisper", "BERT"])
@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_real_heads_split_invisibly(name, smoothing):
    if smoothing and name in ("BART", "Whisper"):
        pytest.skip("without labels, these need decoder inputs from their own collator")

    def gradient(callback):
        architecture = zoo.ZOO[name]
        data, kwargs = zoo.samples_of(architecture.kind, 11), {"data_collator": zoo.collate}
        settings = {"per_device_train_batch_size": 11, "max_steps": 1, "label_smoothing_factor": smoothing}
        return train(callback, architecture.build(), data, trainer_kwargs=kwargs, **settings).steps[0].gradient

    torch.testing.assert_close(gradient(growing(max_micro_batch_size=3)), gradient(None), rtol=1e-4, atol=1e-6)


def test_tensorboard_holds_the_new_keys():
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    trainer = train(growing(theta=0.1, nu=5), report_to=["tensorboard"])
    (file,) = Path().rglob("events.out.tfevents.*")
    events = EventAccumulator(str(file)).Reload()
    assert [event.value for event in events.Scalars("train/batch_size")][:-1] == trainer.sizes
    for key in trainer.rows[0].keys() - {"step"}:
        assert events.Scalars(f"train/{key}")[0].value == pytest.approx(trainer.rows[0][key], rel=1e-6)


def test_every_trial_of_a_hyperparameter_search_starts_afresh():
    callback, kwargs = growing(eta=0.01), {"eval_dataset": toys.points(8), "data_collator": toys.collate}
    trainer = WatchedTrainer(
        model_init=lambda: toys.Classifier(),
        args=arguments(data_seed=0),
        train_dataset=toys.points(),
        callbacks=[callback],
        **kwargs,
    )
    best = trainer.hyperparameter_search(
        lambda trial: {"learning_rate": trial.suggest_float("learning_rate", 0.01, 0.1)}, n_trials=2, backend="optuna"
    )
    alone = train(growing(eta=0.01), trainer_kwargs=kwargs, data_seed=0, **best.hyperparameters)
    assert trainer.sizes == 2 * alone.sizes
    assert best.objective == pytest.approx(alone.evaluate()["eval_loss"])


def test_the_notebook_bar_ends_full():
    from transformers.utils.notebook import NotebookProgressCallback

    class Keeping(NotebookProgressCallback):
        def on_train_begin(self, *args, **kwargs):
            super().on_train_begin(*args, **kwargs)
            self.bar = self.training_tracker

    notebook, trainer = Keeping(), make_trainer(growing())
    trainer.add_callback(notebook)
    trainer.train()
    assert notebook.bar.value == notebook.bar.total == len(trainer.steps) < 50
    assert "Epoch 2/2" in notebook.bar.html_code
