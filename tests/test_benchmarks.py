"""Each benchmark runs to its table, on a few made-up samples. Nothing here is timed."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import cnn_last_batch
import cnn_seeds
import datasets
import gpu_report
import idle_step
import image_classification
import inner_product_seeds
import input_share
import jobs
import large_batches
import launching
import merged_passes
import numpy as np
import one_liner
import pytest
import step_cost
import torch
import tuning
import wall_time
from image_data import load_images
from PIL import Image
from workloads import WORKLOADS

pytestmark = pytest.mark.long


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    generator = np.random.default_rng(0)
    Path("tinyshakespeare").mkdir()
    Path("tinyshakespeare/input.txt").write_bytes(generator.integers(97, 123, 2000, dtype=np.uint8).tobytes())
    images = [Image.fromarray(pixels) for pixels in generator.integers(256, size=(40, 28, 28), dtype=np.uint8)]
    for split in ("train", "test"):
        datasets.Dataset.from_dict({"image": images, "label": [i % 10 for i in range(40)]}).to_parquet(
            f"mnist/{split}.parquet"
        )
    return str(tmp_path)


def test_one_liner_and_tuning(data, capsys):
    one_liner.main([data, "--jobs", "decoder", "--seeds", "1", "--arms", *one_liner.ARMS[:-1]])
    one_liner.main([data, "--jobs", "decoder", "--tune", "constant", "--factors", "1", "2"])
    one_liner.main([data, "--jobs", "decoder", "--seeds", "1", "--arms", "tuned constant"])
    tuning.main([data, "--jobs", "decoder"])
    printed = capsys.readouterr().out
    assert all(f"| `decoder` | {arm} | 1 | 12 |" in printed for arm in one_liner.ARMS)
    assert "| defaults | 1.0×" in printed


def test_large_batches(data, capsys, monkeypatch):
    monkeypatch.setitem(large_batches.SETTINGS, "decoder", large_batches.Setting("decoder", 2, 4, 1, 4e-3))
    large_batches.main([data, "--jobs", "decoder", "--seeds", "1"])
    sweep = one_liner.read_results(Path("runs/large_batches.json"))["decoder"]["sweep"]
    rate = re.search(r"`decoder` \| 2 × 4 \| (\S+) \| 1 \|", capsys.readouterr().out)[1]
    assert sweep[rate]["loss"] <= min(sweep[str(float(rate) * factor)]["loss"] for factor in (0.5, 2))


def test_idle_step(data, capsys, monkeypatch):
    monkeypatch.setattr(idle_step, "mlp", jobs.decoder)
    idle_step.main([data, "--turns", "3"])
    assert re.search(r"An idle step takes \d+\.\d\d ± ", capsys.readouterr().out)


def test_wall_time(data, capsys, monkeypatch):
    job = jobs.decoder(Path(data))
    monkeypatch.setitem(
        jobs.JOBS, "decoder", lambda data: replace(job, batch_size=2, arguments={"num_train_epochs": 8})
    )
    monkeypatch.setattr(wall_time, "forecast", lambda data, job: "skipped")
    wall_time.main([data, "--jobs", "decoder", "--picture", "picture.png"])
    assert re.search(r"`decoder` \| \d+ s \| \d\.\d\d \|", capsys.readouterr().out)
    assert Path("picture.png").stat().st_size > 10_000


def test_step_cost(capsys, monkeypatch):
    monkeypatch.setitem(WORKLOADS, "cnn", replace(WORKLOADS["cnn"], batch_size=4))
    step_cost.main(["--workloads", "cnn", "--methods", "norm, auto", "--seconds", "0", "--turns", "3"])
    assert re.search(r"norm, auto \| plain \| \d+\.\d\d ± \d+\.\d\d / \d\.\d\d", capsys.readouterr().out)


SMALL_RECIPES = """
import recipes
recipes._SHAPE |= {"hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 1}
recipes._texts = lambda count, longest, texts=recipes._texts: texts(count // 8, longest // 4)
recipes.main(["memory", "--recipes", "QLoRA", "--steps", "2"])
recipes.main(["time", "--recipes", "full, packed", "--turns", "3"])
"""


def test_recipes():
    """In a process of its own, as users run it: it mixes native kernels, dispatch modes and greenlets."""
    command = [sys.executable, "-X", "faulthandler", "-c", SMALL_RECIPES]
    code, printed = launching.run(command, ".", PYTHONPATH=str(Path(step_cost.__file__).parent))
    assert code == 0, printed[-6000:]
    assert float(re.search(r"QLoRA \| \d+ MiB \| (\S+)", printed)[1]) < 1.15
    assert re.search(r"full, packed \| \d+\.\d\d ±", printed)


def test_the_benchmarks_of_the_reproduction(data, capsys):
    assert 0 < input_share.input_share("logistic_regression_mnist", Path("mnist"), 8, 2) < 1
    assert inner_product_seeds.settled_batch_size(load_images("mnist", [0.0], [1.0], False, None), 0, False) > 2
    cnn_seeds.main(["mnist", "--seeds", "1", "--samples", "60"])
    assert "| 0 | float32 |" in capsys.readouterr().out


def test_the_plain_loop_goes_on_as_the_trainer_does(data, capsys):
    flags = [str(cnn_seeds.EXAMPLES / "configs" / "cnn_cifar10.yaml"), "--dataset_name", "mnist", "--output_dir", "out"]
    flags += ["--constant_batch_size", "40", "--per_device_train_batch_size", "40", "--adaptive_max_samples", "160"]
    flags += ["--logging_steps", "1", "--save_steps", "1", "--save_total_limit", "4", "--eval_strategy", "no"]
    trainer = image_classification.main([*flags, "--use_cpu", "--bf16", "--learning_rate", "0.002"])
    expected = [row["loss"] for row in trainer.state.log_history if "loss" in row]

    images = load_images("mnist", [0.5], [0.5], False, None)
    assert cnn_last_batch.step_losses(images, Path("out/checkpoint-1"), 40, 3) == pytest.approx(expected[1:], abs=2e-3)
    cnn_last_batch.main(["mnist", "out/checkpoint-1", "--batch_sizes", "18", "--epochs", "1"])
    assert "| 18 | 4 |" in capsys.readouterr().out


def test_the_gpu_report_says_when_there_is_no_gpu(capsys, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert gpu_report.main() == 1
    assert "No GPU found" in capsys.readouterr().out


def test_every_part_of_the_gpu_report_runs_at_a_tiny_size_on_a_cpu(capsys):
    with mock.patch.dict("os.environ"):
        status = gpu_report.main(["--cpu"])
        gpu_report.start_afresh()
    outcomes = re.findall(r"\| (passed|measured|skipped|FAILED) \|", table := capsys.readouterr().out)
    gpu_tests = "passed" if torch.cuda.is_available() else "skipped"
    assert (status, outcomes) == (0, [gpu_tests, *["passed"] * 3, *["measured"] * 3]), table


def test_the_gpu_report_goes_on_after_a_part_that_fails_or_lacks_its_package():
    assert gpu_report.row("a", "no_such_package", None).outcome == "skipped"
    assert gpu_report.row("b", None, lambda: 1 / 0)[1:] == ("FAILED", "ZeroDivisionError: division by zero")


def test_merged_passes(capsys):
    merged_passes.main(["--turns", "3"])
    assert len(re.findall(r"\| 1 \| \d+\.\d\d ±", capsys.readouterr().out)) == 2


def test_a_study_still_runs_from_its_released_path():
    script = Path(__file__).parents[1] / "examples" / "reproduce.py"
    assert "adagrad-eta-0.1" in subprocess.check_output([sys.executable, script, "cnn_mnist", "--list"], text=True)
