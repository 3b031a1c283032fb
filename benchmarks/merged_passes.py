"""
A step grown 16-fold, as a multiple of a stock step of that size, on a decoder whose passes are under-filled.

    python benchmarks/merged_passes.py
    torchrun --nproc_per_node 2 benchmarks/merged_passes.py

The two Trainers take turns, one step each, and a figure is the median ratio. Run nothing beside it.
"""

import argparse
import os
import tempfile
from collections.abc import Iterator

import torch
from methods import Stepper
from step_cost import median_with_error, seconds
from transformers import LlamaConfig, LlamaForCausalLM, Trainer, TrainingArguments

from hf_adaptive_batch import AdaptiveBatchCallback

DEVICE_BATCH, GROWTH = 4, 16
PROCESSES = int(os.environ.get("WORLD_SIZE", 1))


class Stream(torch.utils.data.IterableDataset):
    def __init__(self, rows: list) -> None:
        self.rows = rows

    def __iter__(self) -> Iterator:
        return iter(self.rows)


def stepper(is_stream: bool, tokens: int, device_batch: int, **options: object) -> Stepper:
    torch.manual_seed(0)
    shape = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 4, "num_attention_heads": 2}
    rows = [{"input_ids": row, "labels": row} for row in torch.randint(128, (20_000, tokens))]
    quiet = {"save_strategy": "no", "report_to": [], "disable_tqdm": True, "log_level": "error"}
    args = TrainingArguments(
        tempfile.gettempdir(),
        per_device_train_batch_size=device_batch,
        max_steps=10**6,
        use_cpu=not torch.cuda.is_available(),
        ddp_find_unused_parameters=False,
        **quiet,
    )
    model = LlamaForCausalLM(LlamaConfig(vocab_size=128, use_cache=False, **shape))
    callbacks = [AdaptiveBatchCallback(**options)] if options else []
    return Stepper(Trainer(model, args, train_dataset=Stream(rows) if is_stream else rows, callbacks=callbacks))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--turns", type=int, default=60)
    parser.add_argument("--tokens", type=int, default=8, help="in each text")
    args = parser.parse_args(argv)
    schedule = {1: DEVICE_BATCH * GROWTH * PROCESSES}
    lines = ["| data | processes | merged | not merged |", "| --- " * 4 + "|"]
    for is_stream in (False, True):
        stock = stepper(is_stream, args.tokens, DEVICE_BATCH * GROWTH)
        grown = [
            stepper(is_stream, args.tokens, DEVICE_BATCH, schedule=schedule, regroup=regroup)
            for regroup in (None, False)
        ]
        for step in [stock, *grown] * 3:
            step()
        times = [[seconds(step) for step in (stock, *grown)] for _ in range(args.turns)]
        for step in (*reversed(grown), stock):
            step.close()
        cells = ["{:.2f} ± {:.2f}".format(*median_with_error([turn[at] / turn[0] for turn in times])) for at in (1, 2)]
        lines.append(f"| {'stream' if is_stream else 'data set'} | {PROCESSES} | {' | '.join(cells)} |")
    if os.environ.get("RANK", "0") == "0":
        print(*lines, sep="\n")


if __name__ == "__main__":
    main()
