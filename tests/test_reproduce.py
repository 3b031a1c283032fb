"""`reproduce.py` never takes a result or a checkpoint for a row that has other settings."""

import json
import re
from pathlib import Path

import datasets
import image_classification
import numpy as np
import pytest
import reproduce
import row_settings
from paper_report import write_report
from PIL import Image

ROW = "sgd-constant-2048"
PAPER = "| 2929 | 2048 | 0.12 | 0.96 |"
RESULTS = Path("runs/results/cnn_mnist")


@pytest.fixture
def started_from(tmp_path, monkeypatch):
    """The paper's experiment shrinks to 120 made-up images. Each training notes the step at which it starts."""
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.setattr("paper_report.draw", lambda *args: None)
    images = [Image.fromarray(pixels) for pixels in np.random.default_rng(0).integers(256, size=(20, 8, 8), dtype="u1")]
    for split in ("train", "test"):
        datasets.Dataset.from_dict({"image": images, "label": [0, 1] * 10}).to_parquet(f"data/{split}.parquet")
    small = {"dataset_name": "data", "adaptive_max_samples": 120, "use_cpu": True, "eval_strategy": "no"}
    monkeypatch.setattr(row_settings, "read_config", lambda path, read=row_settings.read_config: read(path) | small)
    steps, train = [], image_classification.Trainer.train

    def noting_train(trainer, resume_from_checkpoint):
        steps.append(int(resume_from_checkpoint.rpartition("-")[2]) if resume_from_checkpoint else 0)
        return train(trainer, resume_from_checkpoint)

    monkeypatch.setattr(image_classification.Trainer, "train", noting_train)
    return steps


def run(*flags):
    reproduce.main(["cnn_mnist", "--rows", ROW, *flags])
    return [line for line in Path("runs/results/cnn_mnist.md").read_text().splitlines() if ROW in line]


def test_a_trial_is_kept_apart_from_the_papers_row(started_from):
    (trial,) = run("--adaptive_max_samples", "40")
    assert "adaptive_max_samples=40 | 1 | 2 |" in trial and PAPER not in trial
    (full,) = set(run()) - {trial}
    assert full.startswith(f"| `{ROW}` | 1 | 6 |") and full.endswith(PAPER)
    assert set(run("--save_steps", "3")) == set(run("--adaptive-max-samples=40")) == {trial, full}
    assert started_from == [0, 0]


def test_a_checkpoint_is_resumed_only_under_its_own_settings(started_from):
    for flags in (["--learning_rate", "0.5"], [], [], ["--learning_rate", "0.5"]):
        run(*flags)
        (result,) = RESULTS.iterdir()
        assert json.loads(result.read_text())["settings"]["learning_rate"] == (0.5 if flags else 0.008)
        result.unlink()  # as if the run had been killed just before its end
    assert started_from == [0, 0, 6, 6]


def test_what_an_earlier_release_left_is_neither_used_nor_overwritten(started_from):
    run("--adaptive_max_samples", "40")
    (file,) = RESULTS.iterdir()
    old = json.dumps({key: value for key, value in json.loads(file.read_text()).items() if key != "settings"})
    file.write_text(old)
    Path("runs/cnn_mnist", file.stem, "row_settings.json").unlink()
    lines = run()
    assert {("40 samples †" in line, PAPER in line) for line in lines} == {(True, False), (False, True)}
    assert file.read_text() == old and started_from == [0, 0]


@pytest.mark.parametrize(
    ("flags", "processes", "is_compared"),
    [
        ("--bf16 --dataset_name copy --adaptive_max_micro_batch_size 250", 1, True),
        ("--per_device_train_batch_size 4", 2, True),
        ("", 2, False),
        ("--max_eval_samples 500", 1, False),
        ("--seed 7", 1, False),
    ],
)
def test_only_the_papers_experiment_is_set_beside_its_figures(flags, processes, is_compared, monkeypatch):
    monkeypatch.setattr("paper_report.draw", lambda *args: None)
    monkeypatch.setenv("WORLD_SIZE", str(processes))
    config = row_settings.paper_config("cnn_mnist", reproduce.Row("sgd", "constant", 2048), 0)
    result = {
        "steps": 1,
        "samples": 1,
        "loss": 1,
        "accuracy": 1,
        "settings": reproduce.settings_of(config, flags.split()),
    }
    result["curves"] = dict.fromkeys(("loss", "accuracy", "batch_size"), ())
    reproduce.write_json(RESULTS / f"{ROW}-seed0.json", result)
    assert (PAPER in write_report("cnn_mnist", RESULTS.parent)) == is_compared


def test_a_matched_row_takes_its_batch_only_from_a_run_with_its_own_flags():
    table, flags = "resnet18_reduced", ["--adaptive_max_samples", "40"]
    settings = reproduce.settings_of(reproduce.paper_config(table, reproduce.Row("adam", "eta", 0.1), 0), flags)
    reproduce.write_json(Path(table, "adam-eta-0.1-seed0.json"), {"settings": settings, "batch_size": 19.6})
    matched = reproduce.Row("adam", "matched", 0.1)
    assert reproduce.config_for(table, matched, Path(), 0, flags)["constant_batch_size"] == 20
    with pytest.raises(SystemExit, match="with the same flags"):
        reproduce.config_for(table, matched, Path(), 0)


def test_the_list_gives_samples_and_the_papers_hours(capsys):
    reproduce.main(["resnet18", "--list"])
    assert re.search(r"L40S.*\nadam-eta-0.1 +10,000,000 +0.82\n", capsys.readouterr().out, re.DOTALL)
    reproduce.main(["resnet18_reduced", "--list"])
    assert re.search(r"\nadam-eta-0.1 +1,000,000\n.*adam-stock-32 +250,000\n", capsys.readouterr().out, re.DOTALL)
