"""
How much the CIFAR CNN row `adagrad-eta-0.5` depends on its seed and precision, from short starts.

    python benchmarks/cnn_seeds.py CIFAR10 [--seeds 6] [--samples 100000]

Prints the batch size, training loss and test accuracy that each start ends with.
"""

import argparse
import contextlib
import io
import sys
import tempfile
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"
sys.path.insert(0, str(EXAMPLES))
import image_classification  # noqa: E402


def start(data: str, seed: int, precision: str, samples: int) -> str:
    flags = [str(EXAMPLES / "configs" / "cnn_cifar10.yaml"), "--dataset_name", data, "--seed", str(seed), "--use_cpu"]
    flags += ["--adaptive_max_samples", str(samples), "--adaptive_max_micro_batch_size", "500", "--disable_tqdm", "1"]
    flags += ["--logging_steps", "0.2", "--eval_strategy", "no", "--save_strategy", "no", "--log_level", "error"]
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        trainer = image_classification.main([*flags, "--output_dir", folder, "--bf16", str(precision == "bf16")])
    history = trainer.state.log_history
    size = max(row.get("batch_size", 0) for row in history)
    loss = [row["loss"] for row in history if "loss" in row][-1]
    cells = [seed, precision, trainer.state.global_step, size, f"{loss:.2f}", f"{history[-1]['eval_accuracy']:.3f}"]
    return f"| {' | '.join(map(str, cells))} |"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--samples", type=int, default=100_000)
    args = parser.parse_args(argv)
    print("| seed | precision | steps | batch size | loss | accuracy |\n" + "| --- " * 6 + "|")
    for seed in range(args.seeds):
        for precision in ("bf16", "float32"):
            print(start(args.data, seed, precision, args.samples), flush=True)


if __name__ == "__main__":
    main()
