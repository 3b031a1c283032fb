"""What the bare one-liner logs, saves and says."""

import re
from itertools import accumulate
from pathlib import Path

import pytest
import toys
from harness import growing
from plain import grows, own_callback, run, sizes
from transformers import EarlyStoppingCallback

from hf_adaptive_batch import AdaptiveBatchCallback, AdaptiveTrainingArguments, plot
from hf_adaptive_batch.cli import main
from hf_adaptive_batch.sizing import timer

EVENTS = {"eval_strategy": "steps", "eval_steps": 9, "save_strategy": "steps", "save_steps": 18, "logging_steps": 7}
EVENTS |= {"trainer_kwargs": {"eval_dataset": toys.points(4)}}


def events(callbacks, **settings):
    """The steps of each kind of event, and the samples at the end of each step."""
    found = {"on_log": [], "on_evaluate": [], "on_save": []}

    def note(name):
        return lambda state, logs=("loss",), **_: "loss" in logs and found[name].append(state.global_step)

    watcher = own_callback(**{name: note(name) for name in found})
    trainer = run([*callbacks, watcher], data=toys.points(102), num_train_epochs=4, **EVENTS | settings)
    return found, [0, *accumulate(sizes(trainer))]


@pytest.mark.parametrize("settings", [{}, {"eval_delay": 33}, {"gradient_accumulation_steps": 2}], ids=str)
def test_events_come_where_the_stock_runs_do_and_at_multiples_of_the_step(settings):
    (stock, stock_ends), (ours, ends) = events([], **settings), events([grows()], **settings)
    for name, interval in (("on_log", 7), ("on_evaluate", 9), ("on_save", 18)):
        marks = {next(step for step, end in enumerate(ends) if end >= stock_ends[at]) for at in stock[name]}
        first = min(marks) if "eval_delay" in settings and name == "on_evaluate" else interval
        assert ours[name] == sorted(marks | {step for step in range(first, len(ends)) if step % interval == 0})


def test_a_pinned_run_keeps_its_events():
    found, ends = events([growing(schedule={16: 16})])
    assert found["on_log"] == [*range(7, len(ends), 7)]


def test_early_stopping_fires_with_an_interval_that_the_steps_never_reach():
    settings = EVENTS | {"eval_steps": 40, "save_steps": 40, "metric_for_best_model": "loss", "learning_rate": 0}
    trainer = run([grows(40), EarlyStoppingCallback(1)], num_train_epochs=8, **settings)
    assert 320 <= sum(sizes(trainer)) < 360


@pytest.mark.parametrize("steps", [500, 555, 556])
def test_a_run_of_max_steps_grows_or_is_told_that_it_will_not_and_is_not_tested(steps, messages):
    run([callback := AdaptiveBatchCallback(eta=0.1)], data=toys.points(3000), max_steps=steps, logging_steps=500)
    assert (callback.batch_size > 4) == bool(callback.history) == (steps == 556)
    assert ("will not grow" in messages[0]) == (steps < 556)


@pytest.mark.parametrize(("options", "size"), [({}, 4), ({"max_batch_size": 7, "noise_cap": False}, 7)])
def test_a_cap_below_two_batches_is_told_truly(options, size, warnings):
    run([callback := AdaptiveBatchCallback(**options)], data=toys.points(700), num_train_epochs=1)
    assert callback.batch_size == size
    assert any("will not grow" in line for line in warnings) == (not callback.history) == (size == 4)


@pytest.mark.parametrize(
    ("options", "warns"),
    [({}, True), ({"noise_cap": True}, False), ({"noise_cap": False}, False), ({"lr_scaling": "sqrt"}, False)],
)
def test_max_batch_size_alone_is_warned_of_before_step_1(options, warns, warnings):
    before = []
    first_step = own_callback(on_epoch_begin=lambda state, **_: before.extend(warnings))
    run([AdaptiveBatchCallback(max_batch_size=16, **options), first_step], num_train_epochs=1)
    assert any("`max_batch_size=16, noise_cap=True`" in line for line in before) == warns


def test_beside_the_default_cap_max_batch_size_is_a_plain_ceiling():
    def grown(**options):
        return sizes(run([AdaptiveBatchCallback(**options)], data=toys.points(1200), num_train_epochs=1))

    assert grown(max_batch_size=500, noise_cap=True) == grown() and max(grown()) > 8
    assert max(grown(max_batch_size=8, noise_cap=True)) == 8


def test_the_new_values_are_read_from_arguments():
    from transformers import HfArgumentParser

    def parsed(*flags):
        (args,) = HfArgumentParser(AdaptiveTrainingArguments).parse_args_into_dataclasses([*flags, "--output_dir=out"])
        return args.adaptive_noise_cap, args.adaptive_steps_as_samples

    assert parsed() == (None, False)
    assert repr(parsed("--adaptive_noise_cap", "1", "--adaptive_steps_as_samples")) == "(1.0, True)"
    assert repr(parsed("--adaptive_noise_cap", "True", "--adaptive_steps_as_samples", "all")) == "(True, 'all')"
    with pytest.raises(ValueError, match="noise_cap=False for none"):
        AdaptiveBatchCallback(noise_cap=0)


def test_the_messages_of_a_shrinking_schedule_and_of_monitoring_are_true(messages):
    run([grows(2)])
    assert "went from 4 to 2, which added 46 steps" in messages[-1]
    run([AdaptiveBatchCallback(monitor_only=True)], logging_steps=500)
    assert any("no test will run:" in line for line in messages) and not any("not grow" in line for line in messages)


@pytest.mark.parametrize(("per_step", "per_sample", "ratio"), [(3, 0.25, 7 / 16), (0, 1, 1)])
def test_the_closing_message_compares_the_steps_time_with_the_first_batchs_pace(
    per_step, per_sample, ratio, messages, monkeypatch
):
    """On a made-up clock, which warm-up steps and evaluations also move."""
    now, callback = [0.0], grows(16, 160)
    monkeypatch.setattr(timer, "perf_counter", lambda: now[0])

    def spend(seconds):
        return lambda state, **_: now.__setitem__(0, now[0] + seconds(state))

    def step_seconds(state):
        return per_step + per_sample * callback.batch_size + (99 if state.global_step < 5 else 0)

    costs = own_callback(on_step_begin=spend(step_seconds), on_evaluate=spend(lambda state: 99))
    run([callback, costs], data=toys.points(1600), num_train_epochs=1, **EVENTS | {"save_strategy": "no"})
    found = 1 - float(re.search(r"growth (?:saved|added) (\d+)% .. the time", messages[-1])[1]) / 100
    assert found == pytest.approx((30 + 360 * ratio) / 390, abs=0.005)
    assert (" because the work on the samples" in messages[-1]) == (ratio == 1)


def test_a_run_with_no_training_log_is_drawn():
    run([AdaptiveBatchCallback(eta=0.1)], data=toys.points(500), logging_steps=5000, save_strategy="steps")
    assert main(["plot", "out", "-o", "run.png"]) == 0 and Path("run.png").stat().st_size > 10_000


def test_a_logged_loss_is_drawn_in_the_middle_of_its_samples(monkeypatch):
    drawn = []
    monkeypatch.setattr(plot, "draw", lambda panels, *_: drawn.extend(panels[0].lines["out"]))
    run([growing(schedule={20: 20})], logging_steps=5, num_train_epochs=2.2).save_state()
    assert main(["plot", "out"]) == 0
    assert [samples for samples, _ in drawn] == [10, 70, 170]
