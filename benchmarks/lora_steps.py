"""
A few steps of SFTTrainer with LoRA on a pretrained model and GSM8K, with `regroup=True` and without the callback.

    python benchmarks/lora_steps.py DATA [--shapes 4x4 1x16] [--steps 3] [--with_answers] [--output FILE]

DATA holds gsm8k/train.jsonl. A shape is a device batch and a number of accumulation steps. The batch does not grow.
The two runs take turns on the same texts, one step each, and the speed is the median of the steps' ratios. The first
step, in which the callback checks the loss, has a column of its own. Run nothing beside it.

The texts are the problems' questions, of about 60 tokens. With their answers they are three times as long, and so is
the benchmark.
"""

import sys
import warnings
from pathlib import Path
from statistics import mean, median
from typing import Any

import datasets
import torch
import transformers
from peft import LoraConfig
from side_by_side import SMOL_LM, Arm, Step, Table, arguments, gsm8k_problems, parser_for, shape
from trl import SFTConfig, SFTTrainer

from hf_adaptive_batch import AdaptiveBatchCallback

COLUMNS = ["shape", "stock step", "passes in a step", "padded tokens in a step", "speed", "speed of each step"]
COLUMNS += ["first step, in stock steps"]


def start(name: str, texts: list[str], device_batch: int, accumulation: int, callbacks: list, clock: Any) -> Arm:
    transformers.set_seed(0)
    on_gpu = torch.cuda.is_available()
    settings = {"bf16": on_gpu, "gradient_checkpointing": False, "train_sampling_strategy": "sequential"}
    trainer = SFTTrainer(
        transformers.AutoModelForCausalLM.from_pretrained(name, dtype=torch.bfloat16 if on_gpu else torch.float32),
        arguments(device_batch, accumulation, SFTConfig, learning_rate=2e-4, **settings),
        train_dataset=datasets.Dataset.from_dict({"text": texts}),
        processing_class=transformers.AutoTokenizer.from_pretrained(name),
        peft_config=LoraConfig(r=8, target_modules="all-linear", task_type="CAUSAL_LM"),
        callbacks=callbacks,
    )
    return Arm(trainer, trainer.model.get_input_embeddings(), clock)


def row(name: str, texts: list[str], device_batch: int, accumulation: int, steps: int, clock: Any) -> list[str]:
    size = device_batch * accumulation
    callback = AdaptiveBatchCallback(regroup=True, schedule={0: size})
    ours = start(name, texts, device_batch, accumulation, [callback], clock)
    # Steps are slow, so the stock run warms up on short texts.
    warm_up = ["1 + 1 = 2"] * size
    stock = start(name, warm_up + texts[size:], device_batch, accumulation, [], clock)
    stock.step()
    first_seconds = ours.step().seconds
    turns: list[tuple[Step, Step]] = []
    for _ in range(steps + 3):
        turn = stock.step(), ours.step()
        print(f"stock {turn[0].seconds:.1f} s, regrouped {turn[1].seconds:.1f} s", file=sys.stderr)
        if turn[1].rows == size:  # it held no check
            turns.append(turn)
        if len(turns) == steps:
            break
    stock.close()
    ours.close()
    if not turns:
        raise SystemExit("Every step held a check, so none could be timed.")
    speeds = [theirs.seconds / own.seconds for theirs, own in turns]
    arms = list(zip(*turns, strict=True))
    return [
        f"{device_batch} × {accumulation}",
        f"{mean(step.seconds for step in arms[0]):.1f} s",
        " → ".join(f"{mean(len(step.passes) for step in arm):.1f}" for arm in arms),
        " → ".join(f"{mean(sum(each.tokens for each in step.passes) for step in arm):,.0f}" for arm in arms),
        f"{median(speeds):.2f}",
        ", ".join(f"{speed:.2f}" for speed in speeds),
        f"{first_seconds / mean(step.seconds for step in arms[0]):.1f}",
    ]


def main(argv: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", default=SMOL_LM)
    parser.add_argument("--shapes", nargs="+", type=shape, default=[(4, 4), (1, 16)])
    parser.add_argument("--steps", type=int, default=3)
    parser.add_argument("--with_answers", action="store_true")
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore")
    datasets.disable_progress_bars()
    transformers.logging.disable_progress_bar()
    table = Table(COLUMNS, args.output)
    for device_batch, accumulation in args.shapes:
        problems = gsm8k_problems(args.data, (args.steps + 8) * device_batch * accumulation)
        texts = [each["question"] + (f"\n{each['answer']}" if args.with_answers else "") for each in problems]
        table.add(row(args.model, texts, device_batch, accumulation, args.steps, args.clock))


if __name__ == "__main__":
    main()
