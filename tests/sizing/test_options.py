import copy
import json
import math
from dataclasses import dataclass
from pathlib import Path

import pytest
import toys
import yaml
from harness import WatchedTrainer, arguments, growing, make_trainer, train
from transformers import HfArgumentParser, Seq2SeqTrainingArguments, Trainer

from hf_adaptive_batch import AdaptiveBatchArguments, AdaptiveBatchCallback, AdaptiveTrainingArguments


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eta": 0}, "`eta`.*positive.* 0"),
        ({"eta": math.nan}, "`eta`.*nan"),
        ({"eta": True}, "`eta`.*True"),
        ({"eta": "0,1"}, "`eta`.*0,1"),
        ({"theta": -1}, "`theta`.*-1"),
        ({"theta": 1, "nu": math.inf}, "`nu`.*inf"),
        ({"eta": 0.1, "theta": 0.2}, "`eta`=0.1 and `theta`=0.2.*Keep one"),
        ({"eta": 0.1, "schedule": "0:8"}, "`eta`=0.1 and `schedule`=0:8"),
        ({"nu": 0.3}, "`nu`=0.3.*Set `theta`"),
        ({"theta": 1, "coordinatewise": True}, "`coordinatewise`.*`eta`"),
        ({"coordinatewise": "maybe"}, "`coordinatewise`.*maybe"),
        ({"max_batch_size": 3}, "`max_batch_size`=3 is below the first batch of 4.*Raise"),
        ({"noise_cap": 0}, "`noise_cap`.*positive.* 0"),
        ({"steps_as_samples": "some"}, "`steps_as_samples`.*'all'"),
        ({"noise_cap": 1, "schedule": "0:8"}, "`noise_cap`=1.0 needs tests"),
        ({"steps_as_samples": "maybe"}, "`steps_as_samples`.*maybe"),
        ({"max_batch_size": 8.5}, "`max_batch_size`.*8.5"),
        ({"max_micro_batch_size": 0}, "`max_micro_batch_size`.* 0"),
        ({"test_every": -1}, "`test_every`.*-1"),
        ({"max_samples": "lots"}, "`max_samples`.*lots"),
        ({"estimator": "ghost"}, "`estimator` is 'ghost'.*'layerwise'"),
        ({"lr_scaling": "cubic"}, "`lr_scaling` is 'cubic'.*'sqrt'"),
        ({"schedule": "32 128"}, "`schedule`.*32 128.*0:32"),
        ({"schedule": {}}, "`schedule`"),
        ({"schedule": "0:8 0:16"}, "twice"),
        ({"schedule": {0: 0}}, "schedule batch size"),
        ({"schedule": lambda seen: 2.5}, r"schedule\(0\).*2.5"),
        ({"schedule": "0:8", "monitor_only": True}, "`monitor_only`.*Remove one"),
    ],
)
def test_bad_options_fail_before_step_1(options, message):
    class NeverSteps(Trainer):
        def training_step(self, *args, **kwargs):
            pytest.fail("a step ran")

    with pytest.raises(ValueError, match=message):
        train(AdaptiveBatchCallback(**options), cls=NeverSteps)


def test_two_callbacks_are_refused():
    trainer = make_trainer(growing())
    trainer.add_callback(growing())
    with pytest.raises(ValueError, match="2 AdaptiveBatchCallbacks"):
        trainer.train()


TYPED = {"eta": "1e-1", "max_samples": "6e6", "max_batch_size": "50_000", "test_every": "1K", "lr_scaling": "None"}


def assert_typed_values_are_read(args):
    assert (args.adaptive_eta, args.adaptive_max_samples, args.adaptive_max_batch_size) == (0.1, 6_000_000, 50_000)
    assert (args.adaptive_test_every, args.adaptive_lr_scaling, args.adaptive_monitor_only) == (1000, "none", True)
    assert json.loads(args.to_json_string())["adaptive_max_samples"] == 6_000_000


def test_options_work_as_people_type_them():
    parser = HfArgumentParser(AdaptiveTrainingArguments)
    flags = [part for name, value in TYPED.items() for part in (f"--adaptive_{name}", value)]
    assert_typed_values_are_read(parser.parse_args_into_dataclasses([*flags, "--adaptive_monitor_only"])[0])
    text = "".join(f"adaptive_{name}: {value}\n" for name, value in TYPED.items()) + "adaptive_monitor_only: 'yes'\n"
    Path("config.yaml").write_text(text)
    assert_typed_values_are_read(parser.parse_yaml_file("config.yaml")[0])
    Path("config.json").write_text(json.dumps(yaml.safe_load(text) | {"adaptive_max_samples": 6e6}))
    assert_typed_values_are_read(parser.parse_json_file("config.json")[0])


@pytest.mark.parametrize("typed", ["0:32 100K:128 2M:512", '{"0": 32, "1e5": 128, "2M": 512}', "2M:512, 0:32, 1e5:128"])
def test_a_schedule_works_from_the_command_line(typed):
    (args,) = HfArgumentParser(AdaptiveTrainingArguments).parse_args_into_dataclasses(["--adaptive_schedule", typed])
    assert args.adaptive_schedule == "0:32 100000:128 2000000:512"


def test_a_bad_argument_is_named_as_it_was_typed():
    with pytest.raises(ValueError, match=r"`adaptive_eta`.*-1"):
        arguments(AdaptiveTrainingArguments, adaptive_eta=-1)


@dataclass
class MixinFirst(AdaptiveBatchArguments, Seq2SeqTrainingArguments):
    pass


@dataclass
class MixinLast(Seq2SeqTrainingArguments, AdaptiveBatchArguments):
    pass


@pytest.mark.parametrize("cls", [AdaptiveTrainingArguments, MixinFirst, MixinLast])
def test_the_callback_reads_the_arguments_and_its_keywords_win(cls):
    args = arguments(cls, adaptive_eta="1e3", adaptive_max_batch_size="12", adaptive_max_samples="4e1")
    callback = AdaptiveBatchCallback(theta=1e-3, max_batch_size=9)
    trainer = WatchedTrainer(toys.Classifier(), args, toys.collate, toys.points(), callbacks=[callback])
    trainer.train()
    assert trainer.sizes == [4, 9, 9, 9, 9]
    assert "grad_orthogonal_variance" in callback.history[0]


def test_a_step_of_one_sample_grows_to_two_and_says_so(messages):
    trainer = train(growing(eta=1e3), per_device_train_batch_size=1, max_steps=3)
    assert trainer.sizes == [1, 2, 2]
    assert any("one sample has no variance" in line for line in messages)


def test_a_short_last_step_of_one_sample_is_not_tested():
    callback = growing(eta=1e3)
    assert train(callback, data=toys.points(5)).sizes == [4, 1, 4, 1]
    assert [test["step"] for test in callback.history] == [1, 3]


def test_the_run_says_what_it_chose_what_it_did_and_when_few_steps_remain(messages):
    train(growing(eta=0.01, lr_scaling="sqrt", max_batch_size=36, test_every=2), cls=Trainer)
    start, estimator, resize, warning, way, summary = messages
    assert "regroup their samples" in way
    assert all(part in start for part in ("eta=0.01", "every 2 steps", "starts at 4", "at most 36", "√growth"))
    assert "estimator layerwise" in estimator
    assert "after step 2, batch size 4 → 36" in resize and "×3" in resize
    assert "only 8 optimizer steps" in warning and "lower `max_batch_size`" in warning
    assert "8 steps on 200 samples" in summary


def test_log_level_warning_silences_the_news(messages):
    import transformers

    try:
        train(growing(eta=1e3), log_level="warning")
    finally:
        transformers.logging.set_verbosity_warning()
    assert not messages


def test_a_function_among_the_arguments_is_followed_and_saved():
    settings = {"adaptive_schedule": lambda seen: 4 + seen // 2, "max_steps": 4, "save_strategy": "steps"}
    args = copy.deepcopy(arguments(AdaptiveTrainingArguments, save_steps=2, **settings))
    trainer = WatchedTrainer(toys.Classifier(), args, toys.collate, toys.points(), callbacks=[AdaptiveBatchCallback()])
    trainer.train()
    assert trainer.sizes == [4, 6, 9, 13]
    assert json.loads(args.to_json_string())["adaptive_schedule"] == "function <lambda>"


def test_the_learning_rate_stays_where_the_data_set_bounds_every_step():
    settings = {"per_device_train_batch_size": 16, "lr_scheduler_type": "constant"}
    trainer = train(AdaptiveBatchCallback(schedule="0:16 4:32"), data=toys.points(4), **settings)
    assert [(len(step.indices), step.learning_rate) for step in trainer.steps] == [(4, 0.05)] * 2


@pytest.mark.parametrize("cls", [AdaptiveTrainingArguments, MixinFirst, MixinLast])
def test_options_without_the_callback_get_a_warning(cls, warnings):
    def run(callbacks, **options):
        args = arguments(cls, max_steps=1, adaptive_monitor_only=bool(callbacks), **options)
        Trainer(toys.Classifier(), args, toys.collate, toys.points(), callbacks=callbacks).train()

    run([]), run([AdaptiveBatchCallback(test_every=1)], adaptive_eta=0.1)
    assert not warnings
    run([], adaptive_eta=0.1)
    assert ["`adaptive_eta` is set, but this Trainer has no" in line for line in warnings] == [True]
