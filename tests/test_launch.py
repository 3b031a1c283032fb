"""`hf-adaptive-batch run`, on scripts that know nothing of the callback."""

import json
import re
import signal
import sys
from pathlib import Path

import launching
import pytest
import yaml

from hf_adaptive_batch import __version__

pytestmark = pytest.mark.long

SCRIPT = """
import json, os, sys
assert "torch" not in sys.modules
import neighbour, torch, transformers as hf
from transformers import Trainer, TrainingArguments

class Model(torch.nn.Linear):
    def forward(self, x):
        return {"loss": super().forward(x).square().mean()}

def train(name, callbacks=()):
    torch.manual_seed(0)
    settings = {"per_device_train_batch_size": 2, "logging_steps": 2, "num_train_epochs": 1}
    args = TrainingArguments(name, use_cpu=True, report_to=[], **settings)
    data = [{"x": x} for x in torch.randn(80, 8)]
    trainer = Trainer(Model(8, 1), args, train_dataset=data, callbacks=list(callbacks))
    trainer.train()
    trainer.save_state()

if __name__ == "__main__":
    train("first")
    if "--own" in sys.argv:
        from hf_adaptive_batch import AdaptiveBatchCallback
        train("second", [AdaptiveBatchCallback(eta=0.01, max_batch_size=6)])
        print("ARGUMENTS", sys.argv)
        sys.exit(7)
    # gloo's threads can abort an interpreter that is shutting down (pytorch/pytorch#179291).
    sys.stdout.flush()
    os._exit(0)
"""
RUN = ["-m", "hf_adaptive_batch", "run", "--eta", "0.01", "--max_batch_size=12"]


def largest_batch(folder):
    rows = json.loads(Path(folder, "trainer_state.json").read_text())["log_history"]
    return max(row["batch_size"] for row in rows)


@pytest.fixture
def script():
    Path("scripts").mkdir()
    Path("scripts/neighbour.py").touch()
    Path("scripts/train.py").write_text(SCRIPT)
    return "scripts/train.py"


def test_every_trainer_gets_one_callback_and_the_script_keeps_its_arguments_and_status(script):
    command = [str(Path(sys.executable).with_name("hf-adaptive-batch")), *RUN[2:], "--steps_as_samples"]
    code, output = launching.run([*command, script, "--own", "--eta", "-m"], ".")
    assert code == 7, output
    assert f"ARGUMENTS {[script, '--own', '--eta', '-m']}" in output
    assert (largest_batch("first"), largest_batch("second")) == (12, 6)
    assert output.count("an AdaptiveBatchCallback of its own") == 1
    # Text mode has turned the bar's carriage returns into line ends.
    said = [line for line in output.splitlines() if "Adaptive batch" in line]
    assert len(said) > 6 and not any("%|" in line for line in said)


@pytest.mark.parametrize("tool", ["accelerate", "torchrun"])
def test_it_works_in_two_processes(script, tool):
    code, output = launching.run([*launching.launcher(2, tool), *RUN, script], ".")
    assert code == 0, output
    assert "the batch starts at 4 " in output and largest_batch("first") == 12


def test_a_command_passes_the_callback_to_its_children_and_their_own_sitecustomize_still_runs(script):
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text("import os\nprint('CUSTOMISED', 'RANK' in os.environ)")
    command = [sys.executable, *RUN, "accelerate", "launch", *launching.launcher(2, "accelerate")[3:], script]
    code, output = launching.run(command, ".", PYTHONPATH=str(Path("site").resolve()))
    assert code == 0 and "trained no Trainer" not in output, output
    assert output.count("CUSTOMISED True") == 2 and largest_batch("first") == 12


def test_a_command_keeps_its_exit_status_and_the_version_is_shown():
    assert launching.run([sys.executable, *RUN, sys.executable, "-c", "raise SystemExit(7)"], ".") == (7, "")
    assert launching.run([sys.executable, *RUN[:2], "--version"], ".") == (0, f"hf-adaptive-batch {__version__}\n")


FORECAST_SCRIPT = """
import pathlib, torch
from transformers import Trainer, TrainerCallback, TrainingArguments

class Model(torch.nn.Linear):
    def forward(self, x):
        return {"loss": super().forward(x).square().mean()}

class Marking(TrainerCallback):
    def on_step_end(self, *args, **kwargs):
        pathlib.Path("out/marked").touch()

events = {"save_steps": 1, "eval_strategy": "steps", "eval_steps": 1, "eval_on_start": True}
args = TrainingArguments("out", use_cpu=True, report_to=[], per_device_train_batch_size=2, **events)
data = [{"x": x} for x in torch.randn(500, 8)]
trainer = Trainer(Model(8, 1), args, train_dataset=data, eval_dataset=[None], callbacks=[Marking()])
print(trainer.evaluate()["eval_loss"])
try:
    trainer.train()
finally:
    torch.save(trainer.model.state_dict(), "out/model.pt")
"""


def test_a_forecast_under_torchrun_prints_one_table_and_writes_nothing():
    Path("train.py").write_text(FORECAST_SCRIPT)
    code, output = launching.run([*launching.launcher(2, "torchrun"), *RUN[:2], "forecast", "train.py"], ".")
    assert code == 0, output
    assert re.findall(r"(?m)^(\d)× +[\d,.]+ +\d\.\d\d", output) == ["1", "2", "4", "8"]
    assert output.count("with the usual growth") == 1 and not list(Path("out").iterdir())


def test_trls_own_script_runs_from_its_yaml():
    pytest.importorskip("trl")
    import zoo

    zoo.LLAMA.build().save_pretrained("model")
    zoo.tokenizer().save_pretrained("model")
    Path("data").mkdir()
    Path("data/train.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in zoo.sentences(60)))
    config = {
        "model_name_or_path": "model",
        "dataset_name": "data",
        "output_dir": "out",
        "use_cpu": True,
        "bf16": False,
    }
    config |= {"per_device_train_batch_size": 4, "num_train_epochs": 1, "logging_steps": 1, "report_to": "none"}
    Path("sft.yaml").write_text(yaml.safe_dump(config))
    command = [sys.executable, *RUN, "-m", "trl.scripts.sft", "--config", "sft.yaml"]
    code, output = launching.run(command, ".", HF_DATASETS_CACHE="cache")
    assert code == 0, output
    assert largest_batch(next(Path("out").glob("checkpoint-*"))) == 12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--eta", "-1", "empty.py"], "`eta` must be a positive"),
        (["--etta", "1", "empty.py"], "unrecognized arguments: --etta"),
        (["--eta", "1", "--theta", "1", "empty.py"], "Keep one of them"),
        (["--nu", "1", "empty.py"], "Set `theta`"),
        (["--eta"], "expected one argument"),
        (["missing.py"], "there is no script 'missing.py'"),
        (["-m", "transformers.missing"], "there is no module"),
        ([], "name a script"),
    ],
)
def test_a_mistake_gets_one_line_before_anything_slow_is_loaded(arguments, message):
    Path("empty.py").touch()
    code, output = launching.run([sys.executable, "-X", "importtime", *RUN[:3], *arguments], ".")
    (line,) = [line for line in output.splitlines() if not line.startswith("import time:")]
    assert code == 2 and message in line
    assert "torch" not in output


def test_a_script_without_a_trainer_gets_a_warning_and_signals_pass_through():
    Path("empty.py").touch()
    code, output = launching.run([sys.executable, *RUN, "--monitor_only", "no", "-m", "empty"], ".")
    assert code == 0 and "empty trained no Trainer" in output
    Path("dying.py").write_text("import os, signal\nos.kill(os.getpid(), signal.SIGTERM)")
    assert launching.run([sys.executable, *RUN, "dying.py"], ".")[0] == -signal.SIGTERM
