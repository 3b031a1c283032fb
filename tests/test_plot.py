import json
import re
from itertools import accumulate
from pathlib import Path

import pytest
import toys
from harness import growing, train

from hf_adaptive_batch import AdaptiveBatchCallback
from hf_adaptive_batch.cli import main
from hf_adaptive_batch.plot import panels_of
from hf_adaptive_batch.run_log import read_run


def saved_run(callback, folder, **overrides):
    settings = {"eval_strategy": "steps", "eval_steps": 3, "logging_steps": 5} | overrides
    trainer = train(callback, trainer_kwargs={"eval_dataset": toys.points(8)}, output_dir=folder, **settings)
    if "save_strategy" not in overrides:
        trainer.save_state()
    return trainer


@pytest.mark.parametrize(
    ("options", "overrides"),
    [
        ({}, {}),
        ({}, {"save_strategy": "steps"}),
        (None, {"gradient_accumulation_steps": 5}),
        (None, {"gradient_accumulation_steps": 5, "save_strategy": "steps"}),
    ],
)
def test_evaluations_are_placed_at_the_samples_seen(options, overrides):
    trainer = saved_run(None if options is None else growing(), "run", **overrides)
    run, seen = read_run(Path("run")), [0, *accumulate(trainer.sizes)]
    assert len(run.curve("eval_loss")) > 2
    for step, samples, _ in run.curve("eval_loss"):
        # The last two steps share what is left of the budget.
        assert samples == pytest.approx(seen[step], abs=0 if step < len(seen) - 5 else 6)
    assert run.curve("batch_size")[0] == (0, 0, trainer.sizes[0])


@pytest.mark.parametrize(("count", "saves"), [(200, "no"), (37, "epoch")])
def test_a_stock_run_with_a_short_last_step_shows_its_full_batch(count, saves):
    trainer = train(None, data=toys.points(count), gradient_accumulation_steps=8, save_strategy=saves)
    trainer.save_state()
    run = read_run(Path("out"))
    assert {size for _, _, size in run.curve("batch_size")} == {32}
    assert run.samples[-1] == pytest.approx(2 * count, rel=1e-3)


@pytest.mark.parametrize("steps_per_second", [0.0076, 0.0084])
def test_a_slow_stock_run_is_read_despite_its_rounded_rates(steps_per_second):
    rates = {"train_samples_per_second": 32 * steps_per_second, "train_steps_per_second": steps_per_second}
    row = {"step": 10} | {key: round(rate, 3) for key, rate in rates.items()}
    Path("trainer_state.json").write_text(json.dumps({"train_batch_size": 4, "log_history": [row]}))
    assert read_run(Path()).curve("batch_size")[-1] == (10, 320, 32)


def test_the_latest_state_in_a_folder_is_drawn():
    saving = {"save_strategy": "steps", "save_steps": 3}
    train(growing(), max_steps=3, **saving).save_state()
    train(growing(), max_steps=9, resume=True, **saving)
    assert read_run(Path("out")).steps[-1] == 9
    train(growing(), max_steps=2).save_state()
    assert read_run(Path("out")).steps[-1] == 2


def test_a_picture_is_written_where_the_command_says():
    saved_run(None, "stock")
    assert main(["plot", "stock", "-o", "picture"]) == 0
    assert Path("picture").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("axis", ["samples", "steps"])
def test_run_names_are_drawn_as_plain_text(axis):
    saved_run(growing(), r"_costs $5 \frac{ and $6")
    saved_run(None, "stock")
    assert main(["plot", r"_costs $5 \frac{ and $6", "stock/trainer_state.json", "--x", axis, "-o", "a/b.svg"]) == 0
    picture = Path("a/b.svg").read_text()
    assert all(text in picture for text in (r"_costs $5 \frac{ and $6", "stock", "eval_loss", "batch size", axis))


@pytest.mark.parametrize(
    "content",
    [
        None,
        b"",
        b'{"log_history": [{"st',
        b"[]",
        b'{"log_history": []}',
        b"\xff\x00\x80",
        b'{"train_batch_size": 0, "log_history": [{"step": 1}]}',
    ],
)
def test_a_missing_or_broken_file_gets_one_line(content, capsys):
    if content is not None:
        Path("trainer_state.json").write_bytes(content)
    for path in ("trainer_state.json", "."):
        assert main(["plot", path]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert "trainer_state.json" in line


@pytest.mark.parametrize("flags", [["--metric", "bleu"], ["-o", "picture.docx"]])
def test_a_bad_flag_gets_one_line(flags, capsys):
    saved_run(None, "stock")
    assert main(["plot", "stock", *flags]) == 1
    assert flags[1] in capsys.readouterr().err.splitlines()[-1]


def test_the_noise_scale_of_every_test_is_read_even_between_the_logs():
    callback = growing(noise_cap=2, test_every=3)
    train(callback, logging_steps=500).save_state()
    expected = [(test["step"], test["samples_seen"], test["smoothed_noise_scale"]) for test in callback.history]
    assert read_run(Path("out")).curve("smoothed_noise_scale") == expected != []


def panels(*folders, x="samples", metric=None):
    return {panel.label: panel for panel in panels_of([read_run(Path(folder)) for folder in folders], x, metric)}


def write_state(rows):
    Path("trainer_state.json").write_text(json.dumps({"train_batch_size": 4, "log_history": rows}))


def test_a_monitored_run_shows_its_noise_scale_and_its_rate():
    callback = AdaptiveBatchCallback(monitor_only=True, test_every=2)
    trainer = saved_run(callback, "run", per_device_train_batch_size=8)
    drawn = panels("run", x="steps")
    expected = [(test["step"], test["grad_noise_scale"]) for test in callback.history if "grad_noise_scale" in test]
    assert drawn["batch size"].noise_scales["run"] == expected != []
    assert drawn["learning rate"].lines["run"] == [(row["step"], row["learning_rate"]) for row in trainer.rows]


@pytest.mark.parametrize(
    ("logged", "drawn"),
    [
        ("loss entropy num_tokens mean_token_accuracy", "mean_token_accuracy"),
        ("entropy loss", "loss"),
        ("loss f1", "f1"),
        ("loss f1 accuracy", "accuracy"),
        ("entropy", "entropy"),
    ],
)
def test_the_most_telling_metric_is_drawn_unless_one_is_named(logged, drawn):
    write_state([{"step": 1} | {f"eval_{key}": 0.5 for key in logged.split()}])
    assert list(panels("."))[1] == f"eval_{drawn}"
    assert list(panels(".", metric=logged.split()[0]))[1] == f"eval_{logged.split()[0]}"


def test_a_run_that_recorded_its_time_is_drawn_against_it_and_another_says_how_to(capsys):
    trainer = saved_run(growing(), "timed", include_num_input_tokens_seen="all")
    places = [x for x, _ in panels("timed", x="time")["learning rate"].lines["timed"]]
    assert places == [row["train_runtime"] for row in trainer.rows] != []
    assert main(["plot", "timed", "--x", "time"]) == 0
    saved_run(None, "untimed")
    assert main(["plot", "timed", "untimed", "--x", "time"]) == 1
    assert re.search("untimed did not record.*include_num_input_tokens_seen", capsys.readouterr().err)


def test_any_run_of_the_callback_is_drawn_against_its_time(monkeypatch):
    monkeypatch.setattr("hf_adaptive_batch.sizing.timeline.perf_counter", lambda: 2.0 * len(steps))
    steps, callback = [], growing()
    monkeypatch.setattr(callback, "on_optimizer_step", lambda *args, **kwargs: steps.append(None))
    trainer = saved_run(callback, "run")
    places = [x for x, _ in panels("run", x="time")["learning rate"].lines["run"]]
    assert places == pytest.approx([2.0 * row["step"] for row in trainer.rows]) != []


def test_the_metric_for_the_best_model_is_drawn_by_default():
    rows = [{"step": step, "loss": 1, "eval_accuracy": 0.5, "eval_f1": 0.1 * step} for step in (1, 2)]
    Path("trainer_state.json").write_text(json.dumps({"train_batch_size": 4, "log_history": rows, "best_metric": 0.2}))
    assert list(panels("."))[1] == "eval_f1"


def test_the_time_goes_on_across_resumes():
    rows = []
    for session in ([30, 60], [20], [25, 50]):  # the last one's clock never reads less than the one before
        for logs, seconds in enumerate(session, 1):
            step = 10 * len(rows) + 10
            rows.append({"step": step, "loss": 1, "train_runtime": seconds, "num_input_tokens_seen": 100 * step})
            rows[-1]["train_tokens_per_second"] = round(1000 * logs / seconds, 3)
    write_state(rows)
    assert read_run(Path()).seconds_at([10, 20, 30, 40, 50]) == [30, 60, 80, 105, 130]


def test_a_retreat_is_marked_where_the_batch_came_down():
    saved_run(growing(schedule={8: 16, 56: 4}), "run")
    file = Path("run/trainer_state.json")
    state = json.loads(file.read_text())
    retreat = {"step": 5, "samples_seen": 56, "batch_size": 16, "next_batch_size": 4, "cause": "loss_jump"}
    state["stateful_callbacks"]["AdaptiveBatchCallback"]["attributes"]["run_state"]["retreats"] = [retreat]
    file.write_text(json.dumps(state))
    sizes = panels("run")["batch size"]
    assert sizes.retreats["run"] == [(56, 16)] and (56, 4) in sizes.lines["run"]
    assert main(["plot", "run", "-o", "run.svg"]) == 0
    assert "turned back" in Path("run.svg").read_text()
