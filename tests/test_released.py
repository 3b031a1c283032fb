"""What the earlier releases offered, and the checkpoints that they wrote."""

import inspect
import json
import shutil
from dataclasses import fields
from pathlib import Path
from pkgutil import resolve_name

import pytest
import torch
import toys
import transformers
from harness import WatchedTrainer, arguments, growing, train
from packaging.version import Version

from hf_adaptive_batch import AdaptiveBatchCallback, AdaptiveTrainingArguments
from hf_adaptive_batch.sizing.options import OPTIONS

STORED = Path(__file__).parent / "checkpoints"
FORMATS = (1, 2, 3, 4)
RELEASED_OPTIONS = {"eta", "theta", "nu", "coordinatewise", "max_batch_size", "max_micro_batch_size", "test_every"}
RELEASED_OPTIONS |= {"max_samples", "estimator", "lr_scaling", "schedule", "monitor_only", "noise_cap"}
RELEASED_OPTIONS |= {"steps_as_samples", "regroup", "max_micro_batch_tokens"}
needs_the_trainer_that_wrote_them = pytest.mark.skipif(
    Version(transformers.__version__) < Version("5.27"), reason="the Trainer's own files are from a later version"
)


def test_the_released_names_are_all_there():
    names = ["AdaGradNorm", "AdaptiveBatchArguments", "AdaptiveBatchCallback", "AdaptiveTrainingArguments"]
    names += ["plot.Panel", "plot.draw", "plot.plot_runs", "run_log.read_run", "run_log.PlotError", "cli.main"]
    assert all(callable(resolve_name(f"hf_adaptive_batch.{name}")) for name in names)
    assert set(OPTIONS) >= RELEASED_OPTIONS


def test_the_signature_the_docstring_the_arguments_and_the_manual_list_the_same_options():
    assert list(inspect.signature(AdaptiveBatchCallback).parameters) == list(OPTIONS)
    arguments = {field.name for field in fields(AdaptiveTrainingArguments)}
    manual = (Path(__file__).parents[1] / "docs" / "options.md").read_text(encoding="utf-8")
    for name in OPTIONS:
        assert f" {name} (`" in AdaptiveBatchCallback.__doc__
        assert f"adaptive_{name}" in arguments
        assert f"| `{name}` |" in manual


def test_the_released_log_keys_are_all_there():
    keys = {"batch_size", "samples_seen", "grad_variance", "grad_norm_sq", "grad_noise_scale", "required_batch_size"}
    keys |= {"grad_inner_product_variance", "grad_orthogonal_variance"}
    assert keys <= train(growing(theta=0.1), max_steps=1).rows[0].keys()


def resume(name, format_version=1):
    folder = shutil.copytree(STORED / f"format_{format_version}_{name}", "stored")
    saved = torch.load(Path(folder, "training_args.bin"), weights_only=False)
    assert type(saved) is AdaptiveTrainingArguments and saved.adaptive_noise_cap is None
    kept = [f"adaptive_{option}" for option in OPTIONS] + [
        "optim",
        "learning_rate",
        "num_train_epochs",
        "logging_steps",
    ]
    args = arguments(AdaptiveTrainingArguments, **{key: getattr(saved, key) for key in kept})
    model, callbacks = toys.Classifier(dropout=0.3), [AdaptiveBatchCallback()]
    trainer = WatchedTrainer(model, args, toys.collate, toys.points(), callbacks=callbacks)
    trainer.train(resume_from_checkpoint=folder)
    return trainer, json.loads(Path(folder, "expected.json").read_text())


@needs_the_trainer_that_wrote_them
@pytest.mark.parametrize(("name", "format_version"), [("scheduled", 1), *(("tested", n) for n in FORMATS)])
def test_a_run_that_names_its_scaling_and_cap_ends_where_it_did(name, format_version):
    trainer, expected = resume(name, format_version)
    assert [step.indices for step in trainer.steps] == expected["indices"]
    assert [step.learning_rate for step in trainer.steps] == pytest.approx(expected["learning_rates"])
    weights = torch.cat([parameter.flatten() for parameter in trainer.model.parameters()])
    assert weights.tolist() == pytest.approx(expected["weights"], abs=1e-9)


@needs_the_trainer_that_wrote_them
@pytest.mark.parametrize(("name", "format_version"), [("regrouped", 4), *(("defaults", n) for n in FORMATS)])
def test_a_run_with_the_defaults_goes_on_from_its_batch_size_and_place(name, format_version):
    trainer, expected = resume(name, format_version)
    indices = [index for step in expected["indices"] for index in step]
    assert trainer.steps[0].indices == expected["indices"][0]
    assert trainer.indices[: len(indices)] == indices
    assert trainer.rows[-1]["batch_size"] >= 8 and trainer.state.log_history[-1]["samples_seen"] == 2000
