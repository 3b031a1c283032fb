"""
Ways to batch texts of unequal length, side by side on GSM8K: the stock Trainer, its two samplers, and this library.

    python benchmarks/text_passes.py DATA [--shapes 1x8 2x4] [--output FILE]

DATA holds gsm8k/train.jsonl. A shape is a device batch and a number of accumulation steps. The arms take turns on one
thread of a CPU, a quarter of the texts each, after one turn that is not counted. Steps with a check are left out.
Passes and tokens are counted over the rest of the first epoch. Run nothing beside it.

The full device is simulated, with 1.15 times the stock run's peak memory. The simulation is slow, so those arms are
timed in a second run, with `max_micro_batch_tokens` set to the largest pass that they made on the full device.

The priced speed is a calculation, not a measurement. It charges each pass what published timings of an A100 give for
its tokens. The passes are those that the library chose for this CPU.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from limited_device import simulated_device
from side_by_side import SMOL_LM, Arm, Pass, Step, Table, arguments, gsm8k_problems, parser_for, shape, with_error
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoTokenizer, LlamaConfig, LlamaForCausalLM, Trainer

from hf_adaptive_batch import AdaptiveBatchCallback

# Seconds for a step of eight passes, by the tokens in a pass: LoRA on Qwen-7B with one A100, from the README of the
# GitHub repository QwenLM/Qwen. A shorter pass is charged as the shortest there.
A100_SECONDS = {256: 1.2, 512: 1.5, 1024: 2.8, 2048: 5.2, 4096: 10.1, 8192: 21.3}
DECODER = {"vocab_size": 128, "hidden_size": 32, "intermediate_size": 96, "num_hidden_layers": 1}
GROWTH = 4
FULL_DEVICE = 1.15
PADDING = 0
COUNTED_TURNS = 3  # the rest of the first epoch
COLUMNS = ["shape", "arm", "device", "passes per 100 texts", "padded tokens per 100 real", "largest pass"]
COLUMNS += ["speed on the CPU", "speed priced for an A100 (calculated)"]

Texts = list[dict[str, list[int]]]


@dataclass(frozen=True)
class Way:
    name: str
    sampling: str = "random"
    regroups: bool = False
    growth: int = 1

    @property
    def is_ours(self) -> bool:
        return self.regroups or self.growth > 1


STOCK = Way("stock")
WAYS = [
    STOCK,
    Way("`batch_rebalance`", "batch_rebalance"),
    Way("`group_by_length`", "group_by_length"),
    Way("`regroup=True`, not grown", regroups=True),
    Way(f"grown {GROWTH}-fold", growth=GROWTH),
]


def price(tokens: int) -> float:
    longest = max(A100_SECONDS)
    return float(np.interp(tokens, list(A100_SECONDS), list(A100_SECONDS.values()))) * max(tokens / longest, 1)


def load_texts(data: Path, count: int, tokenizer: str) -> Texts:
    """They have the tokenizer's lengths. Its ids are folded into the small decoder's vocabulary."""
    problems = [f"{problem['question']}\n{problem['answer']}" for problem in gsm8k_problems(data, count)]
    encoded = AutoTokenizer.from_pretrained(tokenizer)(problems)["input_ids"]
    return [{"input_ids": [1 + token % (DECODER["vocab_size"] - 1) for token in ids]} for ids in encoded]


def collate(texts: Texts) -> dict[str, torch.Tensor]:
    ids = pad_sequence([torch.tensor(text["input_ids"]) for text in texts], batch_first=True, padding_value=PADDING)
    return {"input_ids": ids, "attention_mask": (ids != PADDING).long(), "labels": ids.where(ids != PADDING, -100)}


class Run:
    def __init__(
        self, texts: Texts, device_batch: int, accumulation: int, clock: Any, way: Way, **options: Any
    ) -> None:
        torch.manual_seed(0)
        model = LlamaForCausalLM(LlamaConfig(**DECODER, num_attention_heads=2, pad_token_id=PADDING, use_cache=False))
        args = arguments(device_batch, accumulation, train_sampling_strategy=way.sampling, use_cpu=True)
        first = device_batch * accumulation
        self._size = first * way.growth
        self._steps_per_turn = max(len(texts) // 4 // self._size, 1)
        # The batch grows once it has seen as many texts as a grown step holds, so that its turns match the others'.
        options |= {"schedule": {self._size: self._size}, "regroup": way.regroups or None}
        callbacks = [AdaptiveBatchCallback(**options)] if way.is_ours else []
        trainer = Trainer(model, args, collate, texts, callbacks=callbacks)
        self._arm = Arm(trainer, model.get_input_embeddings(), clock)
        for _ in range(way.growth - 1 + self._steps_per_turn):
            self._arm.step()
        self.turns: list[list[Step]] = []

    def take_turn(self) -> None:
        steps = [self._arm.step() for _ in range(self._steps_per_turn)]
        steady = [step for step in steps if step.rows == self._size]
        spare_steps = (self._arm.step() for _ in range(10))  # a turn may be a single step, which held a check
        self.turns.append(steady or [next(step for step in spare_steps if step.rows == self._size)])

    def close(self) -> None:
        self._arm.close()

    @property
    def passes(self) -> list[Pass]:
        return [each for turn in self.turns[:COUNTED_TURNS] for step in turn for each in step.passes]

    @property
    def largest_pass(self) -> int:
        return max(each.tokens for each in self.passes)

    def per_token(self, cost: Callable[[int], float]) -> float:
        """`cost` is that of a pass with so many tokens."""
        return sum(cost(each.tokens) for each in self.passes) / sum(each.real_tokens for each in self.passes)


def seconds_per_token(steps: list[Step]) -> float:
    return sum(step.seconds for step in steps) / sum(each.real_tokens for step in steps for each in step.passes)


def stock_peak(texts: Texts, device_batch: int, accumulation: int) -> int:
    """The stock run peaks in a batch with the longest text, once the optimizer has its state."""
    longest = sorted(texts, key=lambda text: len(text["input_ids"]))[-device_batch * accumulation :]
    with simulated_device() as usage:
        run = Run(longest, device_batch, accumulation, time.perf_counter, STOCK)
        run.take_turn()
        run.close()
    return usage.peak


def on_full_device(start: Callable[[], Run], capacity: float, turns: int) -> tuple[Run, int]:
    """The finished run, and how often it ran short of memory."""
    with simulated_device(capacity) as usage:
        run = start()
        for _ in range(turns):
            run.take_turn()
        run.close()
    return run, usage.shortages


def measure(texts: Texts, device_batch: int, accumulation: int, turns: int, clock: Any, table: Table) -> None:
    start = partial(Run, texts, device_batch, accumulation, clock)
    capacity = FULL_DEVICE * stock_peak(texts, device_batch, accumulation)
    rows = []  # of an arm's name, its device, the run that is counted and the run that is timed
    for way in WAYS:
        if way.is_ours:
            counted, shortages = on_full_device(partial(start, way), capacity, min(turns, COUNTED_TURNS))
            device = f"full, ran short {shortages} times" if shortages else "full"
            rows.append((way.name, device, counted, start(way, max_micro_batch_tokens=counted.largest_pass)))
        run = start(way)
        rows.append((way.name, "roomy" if way.is_ours else "", run, run))
    timed = [run for *_, run in rows]
    for turn in range(turns):
        for run in reversed(timed) if turn % 2 else timed:
            run.take_turn()
    for run in reversed(timed):
        run.close()
    for name, device, counted, run in rows:
        table.add([f"{device_batch} × {accumulation}", name, device, *figures(counted, run, timed[0])])


def figures(counted: Run, timed: Run, stock: Run) -> list[str]:
    """Times are taken per real token, since the samplers give a turn different texts."""
    pairs = zip(stock.turns, timed.turns, strict=True)
    speeds = [seconds_per_token(theirs) / seconds_per_token(own) for theirs, own in pairs]
    stock_price, own_price = (run.per_token(price) for run in (stock, counted))
    return [
        f"{100 * len(counted.passes) / sum(each.rows for each in counted.passes):.1f}",
        f"{100 * counted.per_token(float):.0f}",
        f"{counted.largest_pass:,}",
        "1" if timed is stock else with_error(speeds),
        "1" if timed is stock else f"{stock_price / own_price:.2f}",
    ]


def main(argv: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--shapes", nargs="+", type=shape, default=[(1, 8), (2, 4), (8, 4)])
    parser.add_argument("--texts", type=int, default=512)
    parser.add_argument("--turns", type=int, default=7)
    parser.add_argument("--tokenizer", default=SMOL_LM)
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    texts = load_texts(args.data, args.texts, args.tokenizer)
    table = Table(COLUMNS, args.output)
    for device_batch, accumulation in args.shapes:
        measure(texts, device_batch, accumulation, args.turns, args.clock, table)


if __name__ == "__main__":
    main()
