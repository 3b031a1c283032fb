"""What the benchmarks of passes share: quiet Trainers, a record of their steps, and a table saved as it grows."""

import argparse
import json
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from methods import Stepper
from step_cost import median_with_error
from transformers import Trainer, TrainingArguments

SMOL_LM = "HuggingFaceTB/SmolLM2-135M-Instruct"


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", type=Path, help="also write the table here, after each row")
    parser.add_argument(
        "--cpu_time",
        dest="clock",
        action="store_const",
        const=time.process_time,
        default=time.perf_counter,
        help="time by this process's CPU time, on a busy machine; use it with one thread",
    )
    return parser


def shape(text: str) -> tuple[int, int]:
    """A device batch and a number of accumulation steps, written as `2x4`."""
    device_batch, accumulation = map(int, text.split("x"))
    return device_batch, accumulation


def arguments(device_batch: int, accumulation: int, cls: type = TrainingArguments, **settings: Any) -> Any:
    quiet = {"save_strategy": "no", "logging_strategy": "no", "report_to": [], "disable_tqdm": True}
    return cls(
        tempfile.gettempdir(),
        per_device_train_batch_size=device_batch,
        gradient_accumulation_steps=accumulation,
        num_train_epochs=1000,
        log_level="error",
        **quiet | {"use_cpu": not torch.cuda.is_available()} | settings,
    )


def gsm8k_problems(data: Path, count: int) -> list[dict[str, str]]:
    """The first problems of GSM8K (Cobbe et al., 2021), each with a `question` and an `answer`."""
    file = data / "gsm8k" / "train.jsonl"
    if not file.is_file():
        raise SystemExit(f"There is no {file}. It is train.jsonl of the GitHub repository openai/grade-school-math.")
    lines = file.read_text(encoding="utf-8").splitlines()
    if len(lines) < count:
        raise SystemExit(f"{file} has {len(lines):,} problems, and {count:,} are needed.")
    return [json.loads(line) for line in lines[:count]]


@dataclass(frozen=True)
class Pass:
    """Only counts are kept, since a tensor would take up the simulated device's memory."""

    rows: int
    tokens: int  # padding included
    real_tokens: int  # if the padding's id is 0

    @classmethod
    def over(cls, inputs: torch.Tensor) -> "Pass":
        return cls(len(inputs), inputs.numel(), 0 if inputs.is_floating_point() else int(inputs.count_nonzero()))


@dataclass
class Step:
    seconds: float = 0.0
    passes: list[Pass] = field(default_factory=list)  # those of checks included

    @property
    def rows(self) -> int:
        return sum(each.rows for each in self.passes)


class Arm:
    """A Trainer that is paused between its steps. `module` is watched for passes, through its first input."""

    def __init__(self, trainer: Trainer, module: torch.nn.Module, clock: Any = time.perf_counter) -> None:
        self._stepper = Stepper(trainer)
        self._clock = clock
        self._step = Step()
        module.register_forward_pre_hook(lambda _, inputs: self._step.passes.append(Pass.over(inputs[0])))

    def step(self) -> Step:
        self._step = Step()
        start = self._clock()
        self._stepper()
        self._step.seconds = self._clock() - start
        return self._step

    def close(self) -> None:
        self._stepper.close()


def with_error(ratios: list[float]) -> str:
    median, error = median_with_error(ratios)
    return f"{median:.2f} ± {error:.2f}" if len(ratios) > 2 else f"{median:.2f}"


class Table:
    def __init__(self, columns: list[str], output: Path | None) -> None:
        self._output = output
        self._text = ""
        self.add(columns)
        self.add(["---"] * len(columns))

    def add(self, cells: list[str]) -> None:
        line = f"| {' | '.join(cells)} |"
        print(line, flush=True)
        self._text += f"{line}\n"
        if self._output:
            self._output.parent.mkdir(parents=True, exist_ok=True)
            self._output.write_text(self._text, encoding="utf-8")
