"""
What small runs do over a grid of options: their steps, tests, rates and last weights, and a pinned run's passes.

    python tests/support/traces.py FILE   # writes the traces of the installed code
"""

import json
import sys
import tempfile
import zlib
from itertools import product

import grouping
import torch
import toys
from harness import LENGTH_GROUPED, make_trainer
from launching import launch
from transformers import PrinterCallback

from hf_adaptive_batch import AdaptiveBatchCallback

PINNED = {
    "norm": {"eta": 0.5, "max_batch_size": 27, "lr_scaling": "sqrt", "test_every": 3},
    "microbatch": {"eta": 0.6, "max_batch_size": 27, "lr_scaling": "none", "estimator": "microbatch"},
    "inner product": {"theta": 0.2, "max_batch_size": 27, "lr_scaling": "linear", "max_micro_batch_size": 3},
    "schedule": {"schedule": "16:11 60:24 150:6", "lr_scaling": "sqrt", "steps_as_samples": True},
}
# These may choose other passes from one release to the next, so they have no dropout.
UNPINNED = {"default": {"eta": 0.1, "test_every": 5}, "regrouped": {"regroup": True, "schedule": "200:16"}}
UNPINNED_SETUPS = ("summed", "tokens", "in-batch loss", "sampler", "batch norm", "one at a time")
TWO_PROCESS_RUNS = [*product(("norm", "schedule"), ("tokens", "by length")), *product(UNPINNED, ("tokens", "summed"))]
ONE_AT_A_TIME = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 4}


def tagger(loss, order):
    kwargs = {"trainer_kwargs": {"data_collator": grouping.collate}, "remove_unused_columns": False}
    return lambda n: (grouping.Tagger(loss), grouping.tagged_texts(n), {"cls": grouping.TRAINERS[order]} | kwargs)


SETUPS = {
    "plain": lambda n: (toys.Classifier(dropout=0.2), toys.points(n), {"optim": "adamw_torch", "weight_decay": 0.1}),
    "batch norm": lambda n: (toys.Classifier(batch_norm=True), toys.points(n), {"dataloader_drop_last": True}),
    "summed": lambda n: (toys.Classifier(reduction="sum"), toys.points(n), {"max_steps": n // 2}),
    "tokens": lambda n: (toys.CountingTokenModel(), toys.texts(n), {"gradient_accumulation_steps": 2}),
    "by length": lambda n: (toys.TokenModel(dropout=0.1), toys.texts(n), LENGTH_GROUPED),
    "stream": lambda n: (toys.Classifier(dropout=0.2), toys.Stream(toys.points(n)), {"max_steps": n // 2}),
    "in-batch loss": tagger("in-batch term", "trainer"),
    "sampler": tagger("sample mean", "sampler"),
    "batch sampler": tagger("class weights", "batch sampler"),
    "random transforms": lambda n: (toys.Classifier(), toys.Noisy(toys.points(n)), {}),
    "one at a time": lambda n: (toys.CountingTokenModel(), toys.texts(n // 2), ONE_AT_A_TIME),
}


def trace(mode, setup):
    model, data, settings = SETUPS[setup](102 if mode in PINNED else 816)
    callback = AdaptiveBatchCallback(**(PINNED | UNPINNED)[mode])
    with tempfile.TemporaryDirectory() as folder:
        trainer = make_trainer(
            callback, model, data, output_dir=folder, learning_rate=0.01, log_level="error", **settings
        )
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    steps = {"sizes": zlib.crc32(repr([row["batch_size"] for row in trainer.rows]).encode())}
    if mode in PINNED:
        steps = {
            "passes": " ".join("+".join(str(len(batch)) for batch in step.micro_batches) for step in trainer.steps),
            "order": zlib.crc32(repr(trainer.micro_batches).encode()),
        }
    return steps | {
        "tests": " ".join(f"{test['step']}:{test['next_batch_size']}" for test in callback.history),
        "variances": sum(test["grad_variance"] for test in callback.history),
        "rates": sum(step * row["learning_rate"] for step, row in enumerate(trainer.rows, 1)),
        "weights": torch.cat([parameter.flatten() for parameter in model.parameters()]).norm().item(),
    }


def in_two_processes(folder, runs):
    found = launch(folder, 2, *(f"traces.trace:{mode}:{setup}" for mode, setup in runs))
    return [first for first, _ in found.values()]


if __name__ == "__main__":
    found = {run: trace(*run) for run in (*product(PINNED, SETUPS), *product(UNPINNED, UNPINNED_SETUPS))}
    with tempfile.TemporaryDirectory() as folder:
        pairs = zip(TWO_PROCESS_RUNS, in_two_processes(folder, TWO_PROCESS_RUNS), strict=True)
        found |= {(*run, "two processes"): own for run, own in pairs}
    lines = [f" {json.dumps(', '.join(run))}: {json.dumps(own)}" for run, own in found.items()]
    with open(sys.argv[1], "w", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
