"""The example scripts, on a few made-up images and paragraphs."""

import json
import re
import shutil
from pathlib import Path

import demo
import image_classification
import language_modeling
import numpy as np
import pytest
import reproduce
import torch
from config_files import parse_arguments
from image_data import crop_and_flip
from paper_report import write_report
from paper_rows import TABLES, rows_of
from PIL import Image
from vision_models import build_model

from hf_adaptive_batch import AdaptiveTrainingArguments

pytestmark = pytest.mark.long

ROOT = Path(__file__).parents[1]
CONFIGS = ROOT / "examples" / "configs"


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """Flags for a folder of dark and bright images."""
    folder, generator = tmp_path_factory.mktemp("images"), np.random.default_rng(0)
    for split, count in (("train", 20), ("test", 5)):
        for label, low in (("dark", 0), ("bright", 128)):
            (folder / split / label).mkdir(parents=True)
            for index in range(count):
                pixels = generator.integers(low, low + 128, (16, 16, 3), dtype=np.uint8)
                Image.fromarray(pixels).save(folder / split / label / f"{index}.png")
    return ["--dataset_name", str(folder), "--use_cpu", "--eval_strategy", "no", "--save_steps", "0.5"]


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_each_config_trains_grows_and_resumes(config, images, warnings):
    flags = [str(config), *images, "--output_dir", "out", "--adaptive_max_samples", "120", "--resnet_width", "4"]
    flags += ["--adaptive_test_every", "2", "--adaptive_max_batch_size", "20", "--save_total_limit", "2"]
    whole = image_classification.main(flags)
    about_func = [warning for warning in warnings if "func" in warning]
    expected = re.findall(r'# The run warns that "(.*)"', config.read_text())
    assert len(about_func) == len(expected) and all(map(str.__contains__, about_func, expected))
    last = json.loads(Path("out/trainer_state.json").read_text())["log_history"]
    assert last[-2]["samples_seen"] == 120 and 0 <= last[-1]["eval_accuracy"] <= 1
    assert max(row.get("batch_size", 0) for row in last) > whole.args.train_batch_size
    shutil.rmtree(f"out/checkpoint-{whole.state.global_step}")
    resumed = image_classification.main(flags)
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("optimizer", ["adam", "adagrad"])
def test_the_resnet_configs_hold_the_papers_recipe(optimizer):
    classes = (image_classification.Experiment, AdaptiveTrainingArguments)
    experiment, args = parse_arguments(classes, [str(CONFIGS / f"resnet18_cifar10_{optimizer}.yaml")])
    assert (args.adaptive_max_samples, args.train_batch_size, args.adaptive_max_batch_size) == (10**7, 8, 50_000)
    assert (args.adaptive_estimator, args.adaptive_lr_scaling, args.max_grad_norm) == ("func", "none", 0)
    shares = (0, 0.05, 0.1, 0.5, 0.9, 1)
    rates = [0.05 * image_classification.cosine_with_floor(experiment, args.learning_rate, share) for share in shares]
    assert rates == pytest.approx([0, 0.025, 0.05, 0.0275, 0.005, 0.005])
    assert sum(p.numel() for p in build_model("resnet18", (3, 32, 32), 10).parameters()) == 11_173_962


def test_the_resnet_starts_as_the_papers_does():
    torch.manual_seed(0)
    network = build_model("resnet18", (3, 32, 32), 10).network
    stem, *others = [layer.weight for layer in network.modules() if isinstance(layer, torch.nn.Conv2d)]
    assert stem.std().item() == pytest.approx((3 * 27) ** -0.5, rel=0.05)  # uniform within 1 / √(fan in)
    fans_out = [weight.numel() / weight.shape[1] for weight in others]
    assert [weight.std().item() for weight in others] == pytest.approx([(2 / fan) ** 0.5 for fan in fans_out], rel=0.05)


@pytest.mark.parametrize("width", [2, 7, 16])
def test_a_narrow_resnet_has_the_right_gradient_on_channels_last_images(width):
    torch.manual_seed(0)
    model, pixels, labels = (
        build_model("resnet18", (3, 16, 16), 2, width),
        torch.randn(8, 3, 16, 16),
        torch.arange(8) % 2,
    )

    def shortcut_gradient(pixels):
        loss = model.to(pixels.dtype)(pixels, labels)["loss"]
        return torch.autograd.grad(loss, model.network.layer2[0].downsample[0].weight)[0].float()

    found, expected = (
        shortcut_gradient(pixels.to(memory_format=torch.channels_last)),
        shortcut_gradient(pixels.double()),
    )
    assert (found - expected).norm() < 0.01 * expected.norm()


def test_augmentation_gives_each_image_a_crop_of_itself():
    pixels = torch.randint(1, 255, (64, 8, 8, 3), dtype=torch.uint8)
    padded, found = torch.nn.functional.pad(pixels, (0, 0, 4, 4, 4, 4)), set()
    for image, result in zip(padded, crop_and_flip(pixels), strict=True):
        crops = {(top, left): image[top : top + 8, left : left + 8] for top in range(9) for left in range(9)}
        (match,) = [
            (*at, flip) for at, crop in crops.items() for flip in (0, 1) if result.equal(crop.flip(1) if flip else crop)
        ]
        found.add(match)
    assert len(found) > 40


def test_a_missing_data_set_gets_one_message():
    with pytest.raises(SystemExit, match=r"'no/such-data' is no folder.*--dataset_name"):
        image_classification.main([str(CONFIGS / "cnn_mnist.yaml"), "--dataset_name", "no/such-data"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_is_read(encoding):
    Path("config.yaml").write_bytes(
        "adaptive_eta: 1e-1\r\nsave_strategy: no\r\nadaptive_max_samples: 6e6\r\n".encode(encoding)
    )
    (args,) = parse_arguments((AdaptiveTrainingArguments,), ["config.yaml", "--adaptive_eta", "0.2"])
    assert (args.adaptive_eta, args.save_strategy, args.adaptive_max_samples) == (0.2, "no", 6_000_000)


def test_a_table_runs_its_rows_by_name_and_skips_finished_ones(images, monkeypatch):
    rows = ["--rows", "adagrad_norm-theta-0.05", "sgd-constant-2048"]
    reproduce.main(["cnn_mnist", *rows, *images, "--adaptive_max_samples", "120"])
    table = Path("runs/results/cnn_mnist.md").read_text()
    assert re.search(r"`sgd-constant-2048`, adaptive_max_samples=120, .* \| 1 \| 3 \| 40 \|", table)
    assert table.count("\n| `") == 2
    assert Path("runs/results/cnn_mnist.png").exists()
    monkeypatch.setattr(reproduce, "run_row", lambda *args: pytest.fail("ran again"))
    reproduce.main(["cnn_mnist", *rows, *images, "--adaptive_max_samples", "120"])


def test_a_row_with_several_seeds_shows_their_range():
    Path("cnn_mnist").mkdir()
    curves = {name: [[1200, 1]] for name in ("loss", "accuracy", "batch_size")}
    for seed, (steps, loss) in enumerate([(10, 0.5), (40, 0.2), (10, 0.2)]):
        result = {"steps": steps, "samples": 1200, "loss": loss, "accuracy": 0.9, "curves": curves}
        Path(f"cnn_mnist/sgd-eta-0.1-seed{seed}.json").write_text(json.dumps(result))
    assert "| 3 | 20 (10 to 40) | 60 | 0.30 (0.20 to 0.50) | 0.900 |" in write_report("cnn_mnist", Path())


def test_the_twin_divides_the_papers_sizes_by_ten_and_its_default_row_names_no_option():
    rows = {row.name: row for row in rows_of("resnet18_reduced")}
    eta, constant, default = (
        reproduce.config_for("resnet18_reduced", rows[name], Path(), 0)
        for name in ("adam-eta-0.1", "adam-constant-8192", "adam-default-32")
    )
    assert (eta["adaptive_max_samples"], eta["adaptive_max_batch_size"]) == (1_000_000, 5000)
    assert (eta["adaptive_eta"] ** 2, constant["constant_batch_size"]) == (pytest.approx(0.1), 819)
    assert [key for key in default if key.startswith("adaptive_")] == ["adaptive_max_samples"]


def test_every_row_of_the_paper_has_a_name():
    counts = {table: len({row.name for row in rows_of(table) if row.paper}) for table in TABLES}
    assert counts == {
        "logistic_regression": 10,
        "cnn_mnist": 26,
        "cnn_cifar10": 10,
        "resnet18": 18,
        "resnet18_reduced": 18,
    }


@pytest.mark.parametrize("table", sorted(TABLES.keys() - {"resnet18"}))  # that one needs a GPU, and has no results
def test_the_committed_tables_follow_from_the_committed_results(table):
    results = Path(shutil.copytree(ROOT / "docs" / "results", "results"))
    report = write_report(table, results)
    assert report.count("`") == 2 * len({file.stem.rpartition("-seed")[0] for file in (results / table).iterdir()}) > 0
    assert report in (ROOT / "docs" / "results" / f"{table}.md").read_text(encoding="utf-8")


def test_the_language_model_learns():
    Path("text.txt").write_text("\n\n".join("ab" * (2 + index % 9) for index in range(100)))
    flags = ["--text_file", "text.txt", "--output_dir", "out", "--learning_rate", "0.01", "--logging_steps", "2"]
    history = language_modeling.main([*flags, "--adaptive_max_batch_size", "16", "--use_cpu"]).state.log_history
    assert history[-1]["eval_loss"] < 1
    assert history[-2]["samples_seen"] == 270


def test_the_demo_takes_fewer_steps_for_the_same_accuracy(capsys):
    demo.main()
    (stock_steps, stock), (steps, ours) = re.findall(r"(\d+) +([\d.]+)%", capsys.readouterr().out)
    assert int(steps) < int(stock_steps) / 3
    assert float(ours) > float(stock) - 2 > 90
