"""What a finished run leaves: a true model card, rows that line up, advice, and a way to run it again."""

import json
import re
import shutil
from pathlib import Path

import datasets
import pytest
import torch
import toys
import zoo
from harness import arguments, make_trainer, train
from plain import grows
from setback_runs import jump, run, script
from transformers import Trainer

from hf_adaptive_batch import AdaptiveBatchCallback, AdaptiveTrainingArguments
from hf_adaptive_batch.sizing import timer
from hf_adaptive_batch.sizing.options import resolve_options

SAVING = {"save_strategy": "steps", "save_steps": 100}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A run under the default cap, with AdamW and a retreat."""
    folder = tmp_path_factory.mktemp("original")
    return jump(output_dir=str(folder), **SAVING), folder


def test_a_folder_repeats_the_sizes_and_the_optimizer_without_tests(original, messages):
    first, folder = original
    again = jump(options={"schedule": str(folder)})
    assert first.retreats and not again.history and again.state.global_step == first.state.global_step
    torch.testing.assert_close(again.weights, first.weights, rtol=0, atol=1e-12)
    assert f"repeated the batch sizes of the run in {folder}" in messages[-1]


def test_a_checkpoint_a_file_and_an_argument_name_the_same_run(original):
    first, folder = original
    last = folder / f"checkpoint-{first.state.global_step}"
    args = arguments(AdaptiveTrainingArguments, adaptive_schedule=str(last / "trainer_state.json"))
    assert json.loads(args.to_json_string())["adaptive_schedule"] == str(last / "trainer_state.json")
    from_checkpoint = arguments(AdaptiveTrainingArguments, adaptive_schedule=last)
    for given in (args, from_checkpoint):
        schedule = resolve_options({}, given).schedule
        assert all(schedule(test["samples_seen"]) in (None, test["next_batch_size"]) for test in first.history)
        assert schedule(3000) == first.history[-1]["next_batch_size"]


def test_a_repeat_resumes_from_its_own_checkpoints_alone(original):
    first, folder = original
    jump(options={"schedule": folder}, **SAVING)
    for checkpoint in Path("out").glob("checkpoint-*"):
        if checkpoint.name != "checkpoint-100":
            shutil.rmtree(checkpoint)
    resumed = jump(options={"schedule": "out"}, resume=True)
    torch.testing.assert_close(resumed.weights, first.weights, rtol=0, atol=1e-12)


def test_a_pinned_run_is_repeated_with_its_own_options_as_its_closing_message_says(messages):
    first = train(AdaptiveBatchCallback(eta=0.8, max_batch_size=23, lr_scaling="sqrt", max_samples=150))
    assert "call `trainer.save_state()` now, and pass `schedule='out'`" in messages[-1]
    first.save_state()
    again = train(AdaptiveBatchCallback(schedule="out"))
    assert again.sizes == first.sizes and len(set(first.sizes)) > 1
    torch.testing.assert_close(again.model.state_dict(), first.model.state_dict(), rtol=0, atol=1e-12)


def test_an_unfinished_run_and_an_older_one_are_repeated_with_a_warning(warnings):
    train(AdaptiveBatchCallback(schedule=Path(__file__).parent / "checkpoints" / "format_3_tested"), max_steps=1)
    assert sum("had not finished" in line or "earlier release" in line for line in warnings) == 2


def test_what_cannot_be_repeated_is_refused(original):
    train(max_steps=1, output_dir="stock").save_state()
    Path("empty").mkdir()
    Path("broken.json").write_text("[1")
    refusals = {"missing": "no such folder", "empty": "save_state", "stock": "trained without", "broken.json": "intact"}
    for path, message in refusals.items():
        with pytest.raises(ValueError, match=message):
            AdaptiveBatchCallback(schedule=path)
    with pytest.raises(ValueError, match="first batch had 4 samples, but this run's has 8"):
        train(AdaptiveBatchCallback(schedule=original[1]), per_device_train_batch_size=8)


def trainers_own(callback, **settings):
    rows = [{"input_ids": row, "labels": row} for row in zoo.tokens(80 * 6).view(80, 6)]
    return Trainer(zoo.LLAMA.build(), arguments(**settings), train_dataset=rows, callbacks=[callback])


def trls(callback, **settings):
    trl = pytest.importorskip("trl")
    rows = datasets.Dataset.from_dict({"text": ["w3 w4 w5 w6"] * 80})
    args = arguments(trl.SFTConfig, bf16=False, **settings)
    return trl.SFTTrainer(
        zoo.LLAMA.build(), args, train_dataset=rows, processing_class=zoo.tokenizer(), callbacks=[callback]
    )


@pytest.mark.parametrize("build", [trainers_own, trls])
def test_the_model_card_has_the_options_the_sizes_and_the_factors(build):
    callback = AdaptiveBatchCallback(schedule={8: 16, 40: 36})
    trainer = build(callback, optim="adamw_torch", num_train_epochs=1)
    trainer.train()
    for _ in range(2):
        trainer.create_model_card(model_name="tiny")
    card = Path("out/README.md").read_text(encoding="utf-8")
    assert card.count("hf-adaptive-batch") == 1 and "AdaptiveBatchCallback(schedule='8:16 40:36')" in card
    assert "| 1 | 0 | 4 | 1 |\n| 3 | 8 | 16 | 2 |\n| 5 | 40 | 36 | 3 |\n" in card
    assert card.index("Adaptive batch size") < card.index("Framework versions")

    trainer.remove_callback(callback)
    trainer.args.max_steps = 1
    trainer.train()
    trainer.create_model_card()
    assert "hf-adaptive-batch" not in Path("out/README.md").read_text(encoding="utf-8")


def test_evaluation_rows_have_the_samples_seen_and_the_returned_metrics_do_not():
    kwargs = {"eval_dataset": toys.points(8)}
    trainer = make_trainer(grows(), trainer_kwargs=kwargs, eval_strategy="steps", eval_steps=5, eval_on_start=True)
    trainer.train()
    metrics = trainer.evaluate(metric_key_prefix="test")
    rows = [row for row in trainer.state.log_history if "eval_runtime" in row or "test_runtime" in row]
    assert len(rows) > 4 and [row["samples_seen"] for row in rows] == [sum(trainer.sizes[: r["step"]]) for r in rows]
    assert "samples_seen" not in metrics


@pytest.mark.parametrize(
    ("noise_scale", "optim", "device_batch", "accumulation", "factor"),
    [(1000, "adamw_torch", 4, 2, 2**0.5), (1000, "sgd", 4, 2, 2), (6, "sgd", 4, 1, 1), (2.6, "sgd", 1, 1, 0.25)],
)
def test_monitoring_ends_with_settings_to_paste(noise_scale, optim, device_batch, accumulation, factor, messages):
    count = 3200 if noise_scale == 1000 else 800
    run(script(count, lambda index: noise_scale), options={"monitor_only": True}, optim=optim, logging_steps=10)
    settings = dict(re.findall(r"(\w+)=([\d.e-]+)", messages[-1].splitlines()[-1]))
    expected = {"per_device_train_batch_size": device_batch, "gradient_accumulation_steps": accumulation}
    expected["learning_rate"] = 1e-3 * factor
    assert {name: float(value) for name, value in settings.items()} == pytest.approx(expected, rel=0.005)


def test_the_first_message_names_one_option(messages):
    run(script(1000), optim="adamw_torch")
    assert messages[0].startswith("Adaptive batch: the batch starts at 4 and grows as the gradient gets noisier")
    assert "`" not in messages[0] and "eta=0.1" in messages[0]


def test_the_closing_message_gives_both_times_in_words(monkeypatch):
    now, clock = [0.0], timer.StepTimer()
    monkeypatch.setattr(timer, "perf_counter", lambda: now[0])

    def spend(seconds):
        now[0] += seconds

    for seconds, first_batches in [(1, 1)] * 30 + [(2, 5)] * 30:
        clock.start()
        clock.ours(lambda seconds=seconds: (spend(0.25), clock.theirs(spend, seconds)))
        clock.stop(first_batches, is_stock_step=first_batches == 1)
    assert clock.describe_time(None) == (
        "The steps took 92.5 s, checks and tests included. At the pace of the first steps they would have taken about "
        "2 min 29 s, so growth saved 38% of the time."  # 170 × (1.25 - 1.5 × 0.25) seconds
    )


def test_a_run_that_regroups_from_the_start_ends_with_true_counts_and_no_percentage(messages):
    data, settings = toys.texts(96), {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 8}
    trainer = train(AdaptiveBatchCallback(regroup=True), toys.CountingTokenModel(), data, **settings)
    made = [[len(data[index]["input_ids"]) for index in own] for step in trainer.steps for own in step.micro_batches]
    padded, real = sum(len(own) * max(own) for own in made), sum(map(sum, made))
    assert f"{len(made)} passes of {padded:,} padded tokens in all" in messages[-1]
    assert f"would have been {sum(map(len, made))} of {real:,}. The checks took" in messages[-1]
    assert "% of the time" not in messages[-1]


@pytest.mark.parametrize(("test_every", "is_warned"), [(None, True), (5, False)])
def test_a_fixed_cap_with_few_tests_names_test_every(test_every, is_warned, warnings):
    callback = AdaptiveBatchCallback(eta=1e3, max_batch_size=64, lr_scaling="none", test_every=test_every)
    train(callback, data=toys.points(400), num_train_epochs=1, logging_steps=60)
    said = [line for line in warnings if "`test_every`" in line]
    assert [f"at most {len(callback.history)} test" in line for line in said] == [True] * is_warned


@pytest.mark.parametrize(
    ("regroup", "accumulation", "is_named"), [(None, 2, True), (None, 1, False), (True, 2, False), (False, 2, False)]
)
def test_a_run_that_will_not_grow_is_told_of_regrouping_where_it_would_help(regroup, accumulation, is_named, warnings):
    train(AdaptiveBatchCallback(regroup=regroup), data=toys.points(16), gradient_accumulation_steps=accumulation)
    assert ["`regroup=True`" in line for line in warnings if "will not grow" in line] == [is_named]


def test_a_run_that_lacked_memory_grows_after_a_resume_with_a_smaller_device_batch(warnings):
    class Tight(toys.Classifier):
        def forward(self, x, index=None, labels=None):
            if len(x) > 2 and self.layers[0].weight.is_leaf and self.layers[0].weight.grad is not None:
                raise torch.OutOfMemoryError("CUDA out of memory.")
            return super().forward(x, index, labels)

    first = train(grows(regroup=False), Tight(batch_norm=True), save_strategy="steps", save_steps=10)
    assert {row["batch_size"] for row in first.rows} == {4} and any(
        "goes back to its first size" in line for line in warnings
    )
    halved = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 2}
    resumed = train(grows(regroup=False), Tight(batch_norm=True), resume="out/checkpoint-10", **halved)
    assert resumed.rows[10]["batch_size"] == 16
