"""
The host memory that the callback adds for a batch sampler that makes its batches as they are asked for.

    python benchmarks/sampler_memory.py [--rows 10000000] [--batch-size 8]

Each arm trains a few steps in each of two epochs, in a process of its own. The figure is how far the peak of the
resident memory rises during `train()`.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset
from transformers import PrinterCallback, Trainer, TrainerCallback, TrainingArguments

from hf_adaptive_batch import AdaptiveBatchCallback

MOST_ADDED_MB = 150
STEPS_PER_EPOCH = 5


class Rows(Dataset):
    def __init__(self, count: int) -> None:
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> dict[str, torch.Tensor]:
        return {"x": torch.tensor([index / self.count]), "labels": torch.tensor([index % 2.0])}


class LazyBatches:
    def __init__(self, rows: int, batch_size: int) -> None:
        self.starts, self.rows = range(0, rows, batch_size), rows

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[list[int]]:
        for start in self.starts:
            yield list(range(start, min(start + self.starts.step, self.rows)))


class Line(torch.nn.Linear):
    def forward(self, x: torch.Tensor, labels: torch.Tensor) -> dict[str, torch.Tensor]:  # type: ignore[override]
        return {"loss": (super().forward(x) - labels).square().mean()}


class ShortEpochs(TrainerCallback):
    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        control.should_epoch_stop |= state.global_step % STEPS_PER_EPOCH == 0


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def rise_in_megabytes(rows: int, batch_size: int, is_adaptive: bool) -> float:
    class Batching(Trainer):
        def get_train_dataloader(self) -> Any:
            return self.accelerator.prepare(DataLoader(Rows(rows), batch_sampler=LazyBatches(rows, batch_size)))

    with tempfile.TemporaryDirectory() as folder:
        quiet: dict[str, Any] = {"save_strategy": "no", "report_to": [], "disable_tqdm": True, "log_level": "error"}
        args = TrainingArguments(folder, num_train_epochs=2, use_cpu=True, **quiet)
        callbacks = [ShortEpochs(), *([AdaptiveBatchCallback()] if is_adaptive else [])]
        trainer = Batching(Line(1, 1), args, train_dataset=Rows(rows), callbacks=callbacks)
        trainer.remove_callback(PrinterCallback)
        before = _peak_megabytes()
        trainer.train()
    return _peak_megabytes() - before


def main(argv: list[str] | None = None) -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--batch-size", type=int, default=8)
    args, rises = parser.parse_args(argv), []
    for is_adaptive in (False, True):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rises.append(process.submit(rise_in_megabytes, args.rows, args.batch_size, is_adaptive).result())
    stock, ours = rises
    print("| rows | batch | stock | with the callback | added |\n" + "| --- " * 5 + "|")
    print(f"| {args.rows:,} | {args.batch_size} | {stock:.0f} MB | {ours:.0f} MB | {ours - stock:.0f} MB |")
    return ours - stock <= MOST_ADDED_MB


if __name__ == "__main__":
    raise SystemExit(0 if main() else f"The callback added over {MOST_ADDED_MB} MB.")
