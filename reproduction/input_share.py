"""
The part of a step's time that the image examples spend on building their batches.

    python reproduction/input_share.py DATA

DATA holds `mnist/` and `cifar10/`. The steps are untested ones, in which that part is largest.
"""

import sys
import tempfile
import time
from pathlib import Path

from transformers import PrinterCallback

from hf_adaptive_batch import AdaptiveTrainingArguments

EXAMPLES = Path(__file__).parents[1] / "examples"
sys.path.append(str(EXAMPLES))
from config_files import parse_arguments  # noqa: E402
from image_classification import Experiment, build_trainer  # noqa: E402

# Config, data set, batch size and steps.
RUNS = [
    ("logistic_regression_mnist", "mnist", 10_000, 30),
    ("cnn_mnist", "mnist", 4000, 4),
    ("cnn_cifar10", "cifar10", 2500, 4),
    ("resnet18_cifar10_adam", "cifar10", 64, 2),
]


def input_share(config: str, data: Path, batch_size: int, steps: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        flags = f"--constant_batch_size {batch_size} --max_steps {steps} --eval_strategy no --save_strategy no"
        flags += " --disable_tqdm true --log_level error"
        argv = [str(EXAMPLES / "configs" / f"{config}.yaml"), "--dataset_name", str(data), "--output_dir", folder]
        trainer = build_trainer(*parse_arguments((Experiment, AdaptiveTrainingArguments), [*argv, *flags.split()]))
        trainer.remove_callback(PrinterCallback)
        collator, spent = trainer.data_collator, []

        def timed(indices: list[int]) -> dict:
            start = time.perf_counter()
            batch = collator(indices)
            spent.append(time.perf_counter() - start)
            return batch

        trainer.data_collator = timed
        runtime = trainer.train().metrics["train_runtime"]
    return sum(spent) / runtime


if __name__ == "__main__":
    for config, dataset, batch_size, steps in RUNS:
        print(f"{config}: {input_share(config, Path(sys.argv[1], dataset), batch_size, steps):.1%}")
