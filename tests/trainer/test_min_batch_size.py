"""A run that starts below the user's batch."""

import re
from itertools import accumulate
from pathlib import Path

import pytest
import small_starts
import toys
import transformers as hf
from harness import assert_same_weights
from launching import launch
from plain import assert_gradients_of_one_pass, indices, own_callback, run, sizes
from small_starts import DATA, SETTINGS, USUAL, assert_updates_as_written_out

from hf_adaptive_batch import AdaptiveBatchCallback
from hf_adaptive_batch.run_log import read_run


def small(**options):
    return AdaptiveBatchCallback(**{"min_batch_size": "auto"} | options)


@pytest.mark.parametrize(("optim", "has_fixed_cap"), [("sgd", False), ("adamw_torch", False), ("adamw_torch", True)])
def test_the_updates_are_those_of_an_optimizer_that_is_written_out(optim, has_fixed_cap):
    steps = small_starts.steps_of(optim, has_fixed_cap)
    assert_updates_as_written_out(optim, steps, [step.indices for step in steps], not has_fixed_cap)


@pytest.mark.long
def test_so_are_they_in_two_processes(tmp_path):
    optimizers = ("sgd", "adamw_torch")
    found = launch(tmp_path, 2, *(f"small_starts.steps_of:{optim}" for optim in optimizers))
    for optim, (first, second) in zip(optimizers, found.values(), strict=True):
        samples = [one.indices + other.indices for one, other in zip(first, second, strict=True)]
        assert sorted(index for step in samples for index in step) == list(range(len(DATA)))
        assert_updates_as_written_out(optim, first, samples, allows_for_lag=True)


@pytest.mark.long
@pytest.mark.parametrize("engine", ["fsdp2", "zero2"])
def test_a_sharded_run_trains_as_an_unsharded_one(engine, tmp_path):
    ((found, _),) = launch(tmp_path, 2, f"small_starts.sharded:{engine}", DS_ACCELERATOR="cpu").values()
    expected = small_starts.sharded("none")["rows"]
    assert [row["batch_size"] for row in expected[:2]] == [4, 8]
    for key in ("batch_size", "samples_seen", "learning_rate", "loss"):
        assert [row[key] for row in found["rows"]] == pytest.approx([row[key] for row in expected], rel=1e-4)


@pytest.mark.parametrize("regroup", [None, True, False])
@pytest.mark.parametrize("source", [list, toys.Stream])
def test_max_steps_keeps_its_samples_and_each_step_is_one_pass(source, regroup):
    data, settings = toys.texts(500), SETTINGS | {"max_steps": 25}
    ours, stock = (
        run(own, toys.CountingTokenModel(), source(data), **settings) for own in ([small(regroup=regroup)], [])
    )
    assert sizes(ours)[0] == 4 < max(sizes(ours)) and sum(sizes(ours)) == sum(sizes(stock))
    for step, end in zip(ours.steps, accumulate(sizes(ours)), strict=True):
        assert sorted(step.indices) == sorted(indices(stock)[end - len(step.indices) : end])
    assert_gradients_of_one_pass(ours, data, ours.steps[::9])


def test_logs_evaluations_and_saves_come_where_the_stock_runs_do_and_no_more_often():
    def marks(callbacks):
        found = {"on_log": [], "on_evaluate": [], "on_save": []}

        def note(name):
            return lambda state, logs=("loss",), **_: "loss" in logs and found[name].append(state.global_step)

        events = {
            "logging_steps": 3,
            "eval_strategy": "steps",
            "eval_steps": 7,
            "save_strategy": "steps",
            "save_steps": 20,
        }
        watcher, kwargs = own_callback(**{name: note(name) for name in found}), {"eval_dataset": DATA[:4]}
        trainer = run([*callbacks, watcher], data=DATA, trainer_kwargs=kwargs, **SETTINGS | events)
        return found, [0, *accumulate(sizes(trainer))]

    (stock, stock_ends), (ours, ends) = marks([]), marks([small()])
    for name, steps in stock.items():
        assert ours[name] == [next(step for step, end in enumerate(ends) if end >= stock_ends[at]) for at in steps]


@pytest.mark.parametrize("accumulation", [16, 64])
def test_a_run_whose_tests_never_ask_for_more_takes_under_four_times_the_steps(accumulation):
    settings = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": accumulation, "num_train_epochs": 1}
    trainer = run([small(eta=1e3)], data=toys.points(100 * accumulation), **settings)
    assert 200 < len(trainer.steps) < 400 and max(sizes(trainer)) == accumulation


def test_a_retreat_goes_below_the_users_batch_but_not_below_the_start():
    class Jumping(toys.Classifier):
        def forward(self, x, index, labels):
            return {"loss": super().forward(x, index, labels)["loss"] + 9 * (index >= 600).double().mean()}

    callback = small(min_batch_size=8)
    trainer = run([callback], Jumping(), toys.Stream(toys.points(4800)), **SETTINGS | {"max_steps": 150})
    retreat = next(record for record in callback.history if "retreat" in record)
    assert retreat["batch_size"] > retreat["next_batch_size"] == min(sizes(trainer)[:-2]) == 8


def test_it_resumes_exactly_can_be_repeated_and_is_described_truly(messages):
    settings = SETTINGS | {"optim": "adamw_torch", "save_strategy": "steps", "save_steps": 4}
    whole = run([small()], toys.Classifier(dropout=0.2), DATA, **settings)
    added = len(whole.steps) - 50
    assert "starts at 4, below your usual 32" in messages[0]
    assert f"from 4 to {max(sizes(whole))}, which added {added} steps to the 50 that your usual batch" in messages[-1]
    assert "% of the time" not in messages[-1]
    whole.model.config = hf.PretrainedConfig()
    whole.create_model_card()
    assert "| 1 | 0 | 4 | 0.354 |" in Path("out/README.md").read_text()
    assert read_run(Path("out")).batch_sizes[0] == (0, 4)
    first = min(Path("out").glob("checkpoint-*"), key=lambda path: int(path.name.split("-")[1]))
    settings |= {"save_strategy": "no", "output_dir": "again"}
    resumed = run([small()], toys.Classifier(dropout=0.2), DATA, resume=str(first), **settings)
    assert_same_weights(resumed.model, whole.model)
    repeat = run([AdaptiveBatchCallback(schedule="out")], data=DATA, **settings)
    assert sizes(repeat) == sizes(whole)
    assert [step.learning_rate for step in repeat.steps] == pytest.approx([step.learning_rate for step in whole.steps])


def test_step_driven_code_is_told_or_counts_as_in_the_stock_run(warnings):
    def steps_seen(*callbacks):
        seen = []
        run(
            [*callbacks, own_callback(on_step_end=lambda state, **_: seen.append(state.global_step))],
            data=DATA[:320],
            **SETTINGS,
        )
        return seen

    assert steps_seen(small(steps_as_samples="all")) == steps_seen() and not warnings
    assert len(steps_seen(small())) > 10
    assert sum("runs ahead of the stock run's" in line for line in warnings) == 1


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"min_batch_size": 2}, "lower `per_device_train_batch_size`"),
        ({"min_batch_size": USUAL + 4}, "above your usual batch of 32"),
        ({"min_batch_size": "least"}, 'min_batch_size="auto"'),
        ({"schedule": "0:8"}, "Remove `min_batch_size`"),
        ({"monitor_only": True}, "Remove one"),
        ({"min_batch_size": 16, "max_batch_size": 8}, "Raise it"),
    ],
)
def test_a_value_that_cannot_work_is_refused_before_step_1(options, remedy):
    model = toys.Classifier()
    with pytest.raises(ValueError, match=remedy):
        run([small(**options)], model, DATA, **SETTINGS)
    assert_same_weights(model, toys.Classifier())


def test_without_accumulation_it_says_that_it_has_no_effect_and_has_none(warnings):
    assert_same_weights(run([small()], max_steps=9).model, run([AdaptiveBatchCallback()], max_steps=9).model)
    assert sum("has no effect" in line and "`gradient_accumulation_steps=4`" in line for line in warnings) == 1


@pytest.mark.parametrize("options", [{}, {"monitor_only": True, "test_every": 5}], ids=["default", "monitoring"])
def test_a_batch_far_above_the_noise_scale_is_told_of_the_option(options, messages):
    said_at = []
    clock = own_callback(on_log=lambda state, **_: said_at.extend([state.global_step] * (len(messages) - len(said_at))))
    settings = {"per_device_train_batch_size": 64, "gradient_accumulation_steps": 4, "learning_rate": 1e-4}
    run(
        [AdaptiveBatchCallback(**options), clock],
        data=toys.points(2560),
        num_train_epochs=6 if options else 22,
        **settings,
    )
    named = [line for line in messages if re.search(r"noise scale.*`min_batch_size", line, re.DOTALL)]
    assert len(named) == (1 if options else 2) and named[-1] is messages[-1]
    assert options or said_at[messages.index(named[0])] == 25


def test_a_run_that_is_too_short_to_grow_is_told_of_it_too(warnings):
    run([AdaptiveBatchCallback()], data=DATA[:64], **SETTINGS)
    assert "will not grow" in warnings[0] and "`min_batch_size=" in warnings[0]


@pytest.mark.parametrize("epochs", [0.5, 1.5])
def test_a_part_of_an_epoch_has_the_stock_runs_samples(epochs):
    settings = SETTINGS | {"max_steps": -1, "num_train_epochs": epochs}
    ours, stock = (run(own, toys.Classifier(), toys.points(203), **settings) for own in ([small()], []))
    assert sorted(indices(ours)) == sorted(indices(stock))


@pytest.mark.parametrize("options", [{"test_every": 200}, {"estimator": "func"}], ids=str)
def test_rare_tests_do_not_multiply_the_steps(options):
    settings = SETTINGS | {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 16, "max_steps": 50}
    assert len(sizes(run([small(**options)], toys.Classifier(), toys.points(1600), **settings))) < 4 * 50


def test_a_small_start_is_neither_repeated_with_a_larger_device_batch_nor_resumed_to_monitor():
    settings = SETTINGS | {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 4, "max_steps": 4}
    first = run([small()], toys.Classifier(), toys.points(64), **settings | {"save_strategy": "steps", "save_steps": 2})
    larger = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 2}
    with pytest.raises(ValueError, match="started at 2 samples"):
        run([AdaptiveBatchCallback(schedule=first.args.output_dir)], **settings | larger)
    checkpoint = f"{first.args.output_dir}/checkpoint-8"
    with pytest.raises(ValueError, match="Resume without `monitor_only`"):
        run(
            [AdaptiveBatchCallback(monitor_only=True)],
            toys.Classifier(),
            toys.points(64),
            resume=checkpoint,
            **settings,
        )
