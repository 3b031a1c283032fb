"""The Trainer's budget, schedule, events and figures stay true as the batch grows."""

import math
import re
from itertools import accumulate

import pytest
import torch
import toys
from harness import WatchedTrainer, arguments, assert_left_clean, assert_same_weights, growing, make_trainer, train
from transformers import EarlyStoppingCallback, Trainer, TrainerCallback

from hf_adaptive_batch import AdaGradNorm, AdaptiveBatchCallback, AdaptiveTrainingArguments

EVALUATED = {"trainer_kwargs": {"eval_dataset": toys.points(10)}}


@pytest.mark.parametrize(
    ("options", "overrides", "samples"),
    [
        ({}, {"num_train_epochs": 3}, 300),
        ({}, {"num_train_epochs": 1.1}, 110),
        ({}, {"num_train_epochs": 2.5, "gradient_accumulation_steps": 3}, 250),
        ({"max_samples": 333}, {}, 333),
        ({"max_samples": 333}, {"max_steps": 1000}, 333),
        ({"max_samples": 111, "eta": 1e3}, {"per_device_train_batch_size": 7}, 111),
        ({}, {"per_device_train_batch_size": 7, "dataloader_drop_last": True}, 196),
    ],
)
def test_a_run_ends_exactly_on_its_budget(options, overrides, samples):
    callback = growing(**options)
    trainer = train(callback, **overrides)
    assert len(trainer.indices) == callback.samples_seen == samples
    assert [row["batch_size"] for row in trainer.rows] == trainer.sizes
    assert [row["samples_seen"] for row in trainer.rows] == list(accumulate(trainer.sizes))
    assert trainer.state.global_step == trainer.state.max_steps == len(trainer.steps)


def test_the_last_two_steps_share_a_small_rest():
    assert train(growing(schedule={0: 20}, max_samples=63)).sizes == [20, 20, 12, 11]


def test_max_steps_stay_steps_and_take_more_epochs():
    trainer = train(growing(eta=0.01), max_steps=20)
    assert trainer.sizes == [4] + [23] * 19
    assert trainer.state.epoch == pytest.approx(4.41)
    assert trainer.state.num_train_epochs == 5
    assert [step.learning_rate for step in trainer.steps] == pytest.approx([0.05 * (1 - k / 20) for k in range(20)])


def test_an_epoch_ends_with_the_step_that_crosses_it():
    trainer = train(growing(eta=0.01), num_train_epochs=3, eval_strategy="epoch", save_strategy="epoch", **EVALUATED)
    seen = list(accumulate(trainer.sizes))
    ends = [1 + next(step for step, count in enumerate(seen) if count >= 100 * epoch) for epoch in (1, 2, 3)]
    assert [trainer.watcher.steps_of(event) for event in ("epoch_end", "evaluate", "save")] == [ends] * 3
    assert trainer.watcher.steps_of("epoch_begin") == [0, *ends[:2]]
    assert [row["epoch"] for row in trainer.rows] == pytest.approx([count / 100 for count in seen])


SCHEDULES = {
    "linear": {},
    "cosine": {},
    "cosine_with_restarts": {"num_cycles": 2},
    "polynomial": {"power": 2},
    "constant": {},
    "constant_with_warmup": {},
    "inverse_sqrt": {},
    "cosine_with_min_lr": {"min_lr_rate": 0.1},
    "cosine_warmup_with_min_lr": {"min_lr_rate": 0.1},
    "warmup_stable_decay": {"num_decay_steps": 20},
}


@pytest.mark.parametrize("name", SCHEDULES)
@pytest.mark.parametrize(("scaling", "power"), [("none", 0), ("sqrt", 0.5), ("linear", 1)])
def test_the_stock_schedule_is_read_at_the_samples_seen(name, scaling, power):
    settings = {"lr_scheduler_type": name, "lr_scheduler_kwargs": SCHEDULES[name], "warmup_steps": 10}
    stock = [row["learning_rate"] for row in train(None, **settings).rows]
    trainer = train(growing(schedule={8: 12, 104: 16}, lr_scaling=scaling), **settings)
    starts = [0, *accumulate(trainer.sizes)][:-1]
    expected = [stock[start // 4] * (size / 4) ** power for start, size in zip(starts, trainer.sizes, strict=True)]
    assert [step.learning_rate for step in trainer.steps] == pytest.approx(expected)
    assert [row["learning_rate"] for row in trainer.rows] == pytest.approx(expected)


@pytest.mark.parametrize(
    "scheduler",
    [
        lambda optimizer: torch.optim.lr_scheduler.StepLR(optimizer, 7, 0.5),
        lambda optimizer: torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=50),
        lambda optimizer: torch.optim.lr_scheduler.LambdaLR(optimizer, list(range(51, 0, -1)).__getitem__),
    ],
)
def test_a_users_scheduler_follows_the_samples_too(scheduler):
    def rates(callback):
        model = toys.Classifier()
        optimizer = torch.optim.SGD(model.parameters(), 0.001)
        trainer = train(callback, model, trainer_kwargs={"optimizers": (optimizer, scheduler(optimizer))})
        return [step.learning_rate for step in trainer.steps]

    stock = rates(None)
    assert rates(growing(schedule={8: 16}, lr_scaling="sqrt")) == pytest.approx(
        stock[:2] + [2 * r for r in stock[2::4]]
    )


def test_a_plateau_scheduler_keeps_the_gain_apart():
    settings = {"lr_scheduler_type": "reduce_lr_on_plateau", "eval_strategy": "epoch", "num_train_epochs": 3}
    settings["lr_scheduler_kwargs"] = {"patience": 0, "factor": 0.5, "threshold": 0.99}
    trainer = train(growing(schedule={4: 16}, lr_scaling="sqrt"), **settings, **EVALUATED)
    assert sorted({round(step.learning_rate, 9) for step in trainer.steps[1:]}) == [0.05, 0.1]
    assert trainer.steps[-1].learning_rate == pytest.approx(0.05)


@pytest.mark.parametrize(("optimizer", "gain"), [(torch.optim.AdamW, 4), (torch.optim.Adagrad, 1), (AdaGradNorm, 1)])
def test_auto_scaling_is_bounded_and_spares_adagrad(optimizer, gain):
    callback = growing(eta=0.001, max_batch_size=100, lr_scaling="auto")
    kwargs = {"optimizer_cls_and_kwargs": (optimizer, {"lr": 0.01})}
    trainer = train(callback, trainer_kwargs=kwargs, lr_scheduler_type="constant", max_steps=2)
    assert [row["learning_rate"] for row in trainer.rows] == pytest.approx([0.01, 0.01 * gain])


def test_ratios_follow_the_samples_and_integers_stay_steps():
    settings = {"eval_strategy": "steps", "eval_steps": 0.2, "save_strategy": "steps", "save_steps": 5}
    trainer = train(growing(schedule={8: 12}), logging_steps=0.5, **settings, **EVALUATED)
    seen = [0, *accumulate(trainer.sizes)]
    crossings = [step for step in range(1, len(seen)) if seen[step] // 40 > seen[step - 1] // 40]
    assert trainer.watcher.steps_of("evaluate") == crossings
    assert trainer.watcher.steps_of("save") == [5, 10, 15, 18]
    assert [row["samples_seen"] for row in trainer.rows] == [104, 200]


def test_the_final_evaluation_and_the_best_model_survive_growth():
    settings = {"eval_strategy": "steps", "eval_steps": 25, "save_strategy": "steps", "save_steps": 25}
    trainer = train(growing(eta=0.01), load_best_model_at_end=True, **settings, **EVALUATED)
    assert trainer.watcher.steps_of("evaluate") == trainer.watcher.steps_of("save") == [10]
    assert trainer.state.best_model_checkpoint.endswith("checkpoint-10")


def test_early_stopping_loads_the_best_model():
    settings = {"eval_strategy": "epoch", "save_strategy": "epoch", "num_train_epochs": 30, "greater_is_better": True}
    trainer = make_trainer(
        growing(), load_best_model_at_end=True, metric_for_best_model="loss", **settings, **EVALUATED
    )
    trainer.add_callback(EarlyStoppingCallback(2))
    result = trainer.train()
    losses = [row["eval_loss"] for row in trainer.state.log_history if "eval_loss" in row]
    assert len(losses) == 3
    assert trainer.evaluate()["eval_loss"] == pytest.approx(max(losses))
    metrics = result.metrics
    assert metrics["train_samples_per_second"] * metrics["train_runtime"] == pytest.approx(
        len(trainer.indices), rel=0.01
    )
    assert metrics["train_steps_per_second"] * metrics["train_runtime"] == pytest.approx(len(trainer.steps), rel=0.01)


def test_an_epoch_that_another_callback_stops_is_left_behind():
    class SkipRest(TrainerCallback):
        def on_step_end(self, args, state, control, **kwargs):
            control.should_epoch_stop |= state.global_step == 3

    def indices(callback):
        trainer = make_trainer(callback)
        trainer.add_callback(SkipRest())
        trainer.train()
        return trainer.indices

    assert indices(growing(eta=1e3)) == indices(None)


def test_the_progress_bar_ends_at_100_percent(capsys):
    steps = train(growing(), disable_tqdm=False).state.global_step
    assert re.findall(r"(\d+)%\|.*?\| (\d+)/(\d+)", capsys.readouterr().err)[-1] == ("100", str(steps), str(steps))


def test_tokens_and_operations_are_counted_for_every_micro_batch():
    class Counting(WatchedTrainer):
        def floating_point_ops(self, inputs):
            return 10 * len(inputs["index"])

    data, callback = toys.texts(), growing(max_micro_batch_size=5)
    trainer = train(callback, toys.TokenModel(), data, Counting, include_num_input_tokens_seen="non_padding")
    assert trainer.state.num_input_tokens_seen == 2 * sum(len(sample["input_ids"]) for sample in data)
    assert trainer.state.total_flos == 2000


@pytest.mark.parametrize(
    ("options", "overrides", "tested"),
    [
        ({}, {"logging_steps": 20}, [20, 40]),
        ({}, {"logging_steps": 20, "logging_first_step": True}, [1, 20, 40]),
        ({"test_every": 15}, {"logging_steps": 20}, [15, 30, 45]),
        ({}, {"logging_strategy": "no", "num_train_epochs": 8}, list(range(4, 201, 4))),
        ({}, {"logging_strategy": "epoch", "num_train_epochs": 8}, list(range(4, 201, 4))),
    ],
)
def test_the_cadence_of_tests(options, overrides, tested):
    callback = growing(eta=1e3, **options)
    trainer = train(callback, **overrides)
    assert [test["step"] for test in callback.history] == tested
    for row in trainer.rows:
        latest = [test for test in callback.history if test["step"] <= row["step"]][-1]
        assert row["grad_variance"] == latest["grad_variance"]


def test_tests_stop_at_the_cap_which_never_exceeds_the_data():
    callback = growing(eta=1e-3, max_batch_size=1000)
    trainer = train(callback, num_train_epochs=4)
    assert trainer.sizes == [4, 100, 100, 100, 96]
    assert ["grad_variance" in row for row in trainer.rows] == [True, False, False, False, False]
    assert callback.history[0]["required_batch_size"] > 1000


@pytest.mark.parametrize("how", ["instance", "class", "attach"])
@pytest.mark.parametrize("overrides", [{}, {"max_steps": 40}])
def test_a_callback_can_be_added_later(how, overrides):
    settings = {"adaptive_eta": 0.8, "adaptive_max_batch_size": 23, "adaptive_lr_scaling": "none"}
    args = arguments(AdaptiveTrainingArguments, **settings, **overrides)
    trainer = WatchedTrainer(toys.Classifier(), args, toys.collate, toys.points())
    if how == "attach":
        AdaptiveBatchCallback().attach(trainer)
    else:
        trainer.add_callback(AdaptiveBatchCallback if how == "class" else AdaptiveBatchCallback())
    trainer.train()
    assert_same_weights(trainer.model, train(growing(), **overrides).model)


def test_a_callback_slipped_past_the_trainer_names_the_remedy():
    trainer = make_trainer()
    trainer.callback_handler.callbacks.append(growing())
    with pytest.raises(ValueError, match=r"callback\.attach\(trainer\)"):
        trainer.train()
    assert not trainer.steps


def test_a_second_train_starts_small_again_and_a_removed_callback_does_nothing():
    callback = growing(eta=0.01)
    trainer = train(callback)
    first = trainer.sizes
    trainer.train()
    assert trainer.sizes == 2 * first
    assert (len(callback.history), callback.samples_seen) == (1, 200)
    assert_left_clean(trainer)
    trainer.remove_callback(AdaptiveBatchCallback)
    trainer.train()
    assert trainer.sizes[2 * len(first) :] == [4] * 50


def test_a_plain_trainer_needs_nothing_else():
    callback = growing()
    trainer = train(callback, cls=Trainer)
    assert callback.batch_size > 4
    assert math.isfinite(trainer.result.training_loss)
    assert trainer.state.log_history[-1]["samples_seen"] == 200


@pytest.mark.parametrize(
    "schedule", [{0: 8, 24: 2, 30: 16}, "0:8 24:2 0.03K:16", lambda seen: 8 if seen < 24 else 2 if seen < 30 else 16]
)
def test_a_schedule_in_each_form_may_grow_and_shrink(schedule):
    callback = growing(schedule=schedule, max_samples=62)
    assert train(callback).sizes == [8, 8, 8, 2, 2, 2, 16, 16]
    assert not callback.history


def test_a_schedule_below_the_first_batch_keeps_its_epochs():
    trainer = train(growing(schedule={0: 2}), gradient_accumulation_steps=2)
    assert trainer.sizes == [2] * 100
    assert trainer.watcher.steps_of("epoch_end") == [50, 100]
