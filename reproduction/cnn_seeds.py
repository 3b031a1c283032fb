"""
How much the CIFAR CNN row `adagrad-eta-0.5` depends on its seed and precision, from short starts.

    python reproduction/cnn_seeds.py CIFAR10 [--seeds 6] [--samples 100000] [--precisions bf16 float32]

Prints the batch size, training loss and test accuracy that each start ends with, and the units of each layer that
still fire.
"""

import argparse
import contextlib
import io
import sys
import tempfile
from pathlib import Path

import torch
from torch import nn
from transformers import Trainer

EXAMPLES = Path(__file__).parents[1] / "examples"
sys.path.append(str(EXAMPLES))
import image_classification  # noqa: E402

PRECISIONS = ("bf16", "float32")


def start(data: str, seed: int, precision: str, samples: int) -> Trainer:
    flags = [str(EXAMPLES / "configs" / "cnn_cifar10.yaml"), "--dataset_name", data, "--seed", str(seed), "--use_cpu"]
    flags += ["--adaptive_max_samples", str(samples), "--adaptive_max_micro_batch_size", "500", "--disable_tqdm", "1"]
    flags += ["--logging_steps", "0.2", "--eval_strategy", "no", "--save_strategy", "no", "--log_level", "error"]
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        return image_classification.main([*flags, "--output_dir", folder, "--bf16", str(precision == "bf16")])


@torch.no_grad()
def live_units(trainer: Trainer) -> list[int]:
    """For each ReLU, the channels that any of the first thousand training images turns on."""
    x, counts = trainer.data_collator(list(range(min(len(trainer.train_dataset), 1000))))["pixel_values"], []
    for layer in trainer.model.network:
        x = layer(x)
        if isinstance(layer, nn.ReLU):
            counts.append(int(x.transpose(0, 1).flatten(1).any(1).sum()))
    return counts


def cells(trainer: Trainer) -> list[object]:
    history = trainer.state.log_history
    size = max(row.get("batch_size", 0) for row in history)  # the budget cuts the last step short
    loss = [row["loss"] for row in history if "loss" in row][-1]
    units = " / ".join(map(str, live_units(trainer)))
    return [trainer.state.global_step, size, f"{loss:.2f}", f"{history[-1]['eval_accuracy']:.3f}", units]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--samples", type=int, default=100_000)
    parser.add_argument("--precisions", nargs="+", choices=PRECISIONS, default=PRECISIONS)
    args = parser.parse_args(argv)
    print("| seed | precision | steps | batch size | loss | accuracy | live units |\n" + "| --- " * 7 + "|")
    for seed in range(args.seeds):
        for precision in args.precisions:
            row = [seed, precision, *cells(start(args.data, seed, precision, args.samples))]
            print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    main()
