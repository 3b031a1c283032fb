"""`make test-frameworks`: LLaMA-Factory, ms-swift, SetFit and axolotl themselves, offline on a tiny model."""

import json
import os
import re
import shlex
from collections import Counter
from pathlib import Path

import launching
import pytest
import transformers
import yaml
from tokenizers import Tokenizer, models, pre_tokenizers

ROOT = Path(__file__).parents[2]
SAMPLES, EPOCHS = 640, 2
# Each sample's answer starts with a word of its own. This runs in every process, and notes those that are trained on.
WATCH = """
import os, sys

if "sft" in " ".join(sys.orig_argv):
    import torch
    from transformers import Trainer

    step = Trainer.training_step

    def training_step(self, model, inputs, *args, **kwargs):
        labels = inputs["labels"]
        with open(f"seen.{os.getpid()}", "a") as file:
            print(*labels[labels >= 100].tolist(), file=file)
        return step(self, model, inputs, *args, **kwargs)

    Trainer.training_step = training_step
"""


@pytest.fixture(autouse=True)
def model_and_data():
    words = ["<|endoftext|>", "<|im_start|>", "<|im_end|>", *(f"w{index}" for index in range(3, 100 + SAMPLES))]
    backend = Tokenizer(models.WordLevel({word: index for index, word in enumerate(words)}, unk_token="w3"))
    backend.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    special = {"pad_token": words[0], "eos_token": words[2], "additional_special_tokens": words[1:2]}
    transformers.PreTrainedTokenizerFast(tokenizer_object=backend, **special).save_pretrained("model")
    shape = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    transformers.set_seed(0)
    transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=len(words), **shape)).save_pretrained("model")
    rows = [
        {
            "instruction": f"w{4 + index % 90}",
            "input": "",
            "output": f"w{100 + index}" + f" w{4 + index % 50}" * (index % 4),
        }
        for index in range(SAMPLES)
    ]
    Path("data.json").write_text(json.dumps(rows))
    Path("dataset_info.json").write_text(json.dumps({"own": {"file_name": "data.json"}}))
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(WATCH)


def run_recipe(framework, program, *more, **environment):
    manual = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
    command = shlex.split(re.search(rf"^hf-adaptive-batch run .*{program} .*", manual, re.MULTILINE)[0])
    folder = ROOT / f".venv-framework-{framework}" / "bin"
    environment |= {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": str(Path("site").resolve())}
    code, output = launching.run([str(folder / command[0]), *command[1:], *more], ".", **environment)
    assert code == 0, output[-6000:]
    assert re.search(r"The batch went from \d+ to \d+, which saved", output), output[-6000:]
    seen = Counter(word for file in Path().glob("seen.*") for word in file.read_text().split())
    assert seen == {str(100 + index): EPOCHS for index in range(SAMPLES)}
    return output


SETTINGS = {"output_dir": "out", "per_device_train_batch_size": 2, "gradient_accumulation_steps": 1}
SETTINGS |= {
    "num_train_epochs": EPOCHS,
    "learning_rate": 0.01,
    "use_cpu": True,
    "report_to": "none",
    "logging_steps": 5,
}


def test_llama_factory():
    config = {"model_name_or_path": "model", "stage": "sft", "do_train": True, "finetuning_type": "lora"}
    config |= {"dataset": "own", "dataset_dir": ".", "template": "chatml"}
    Path("sft.yaml").write_text(yaml.safe_dump(config | SETTINGS))
    assert "estimator layerwise" in run_recipe("llamafactory", "llamafactory-cli")
    last = json.loads(Path("out/trainer_log.jsonl").read_text().splitlines()[-1])
    assert last["percentage"] == 100 and last["total_steps"] < EPOCHS * SAMPLES / 2


@pytest.mark.parametrize("processes", [1, 2])
def test_ms_swift(processes):
    config = {"model": "model", "model_type": "llama", "template": "chatml", "dataset": "data.json"}
    config |= {"check_model": False, "use_hf": True, "add_version": False, "torch_dtype": "float32"}
    config |= {"dataloader_num_workers": 0}
    environment = {}
    if processes > 1:
        config["ddp_backend"] = "gloo"
        environment = {"NPROC_PER_NODE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": launching.free_port()}
    Path("sft.yaml").write_text(yaml.safe_dump(config | SETTINGS))
    output = run_recipe("swift", "swift", **environment)
    assert f"starts at {2 * processes} " in output and "regroup the samples of your batches" in output
    done, total = re.findall(r'"global_step/max_steps": "(\d+)/(\d+)"', Path("out/logging.jsonl").read_text())[-1]
    assert done == total and int(total) < EPOCHS * SAMPLES / 2 / processes


def run_script(framework, *options):
    """With the callback if it has `options`. Returns the steps that the script took, and the rest of its last line."""
    python, script = ROOT / f".venv-framework-{framework}/bin/python", Path(__file__).parent / "scripts"
    launcher = ["-m", "hf_adaptive_batch", "run", *options] if options else []
    code, output = launching.run([str(python), *launcher, str(script / f"{framework}_run.py")], ".")
    assert code == 0, output[-6000:]
    steps, rest = re.search(r"steps: (\d+) (.*)", output).groups()
    return int(steps), rest


def test_setfit():
    steps, heard = run_script("setfit", "--schedule", "64:16")
    assert (steps, heard) == (64 // 4 + (640 - 64) // 16, "callbacks saw: SetFitModel")


def test_axolotl_with_packing():
    (stock_steps, stock_texts), (steps, texts) = run_script("axolotl"), run_script("axolotl", "--schedule", "8:4")
    assert texts == stock_texts and len(set(texts.split())) > 0.9 * SAMPLES
    assert steps < stock_steps / 3
