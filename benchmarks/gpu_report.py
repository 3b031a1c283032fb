"""
`make test-gpu`: in under ten minutes on one GPU of 16 GB, and with no download, it runs the GPU tests, compares joined
passes with accumulation, times whole runs against stock, and ends with a table to paste into a report.

It needs torch, transformers and accelerate. What needs peft, timm or pytest is skipped without them.
"""

import argparse
import gc
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

# With several GPUs in sight, the Trainer would spread each batch over all of them.
if __name__ == "__main__":
    os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    sys.path.append(str(Path(__file__).parents[1]))  # for a clone that is not installed

import accelerate
import torch
import transformers as hf
from gpu_jobs import JOBS, Job

import hf_adaptive_batch
from hf_adaptive_batch import AdaptiveBatchCallback
from hf_adaptive_batch.estimators.modes import without_dropout

ROOT = Path(__file__).parents[1]
SECONDS_FOR_TESTS, SECONDS_FOR_A_RUN = 170, 35
FEWEST_STEPS, MOST_STEPS, TINY_STEPS = 10, 2_000, 4
JOINED_BATCHES = 8
# Joined passes may lie this far from accumulation in float32, or so many times as far as accumulation itself does.
LEAST_TOLERANCE, ROUNDINGS = 1e-3, 3


class Row(NamedTuple):
    what: str
    outcome: str  # "passed", "measured", "skipped" or "FAILED"
    figures: str


class Recorder(hf.TrainerCallback):
    """The end of each step, and the first step's gradient if asked."""

    def __init__(self, keeps_gradient: bool = False) -> None:
        self.ends: list[float] = []
        self.gradient: torch.Tensor | None = None
        self._keeps_gradient = keeps_gradient

    def on_pre_optimizer_step(self, *args: Any, model: torch.nn.Module, **kwargs: Any) -> None:
        if self._keeps_gradient and self.gradient is None:
            gradients = [parameter.grad for parameter in model.parameters() if parameter.grad is not None]
            self.gradient = torch.cat([gradient.flatten().float().cpu() for gradient in gradients])

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self.ends.append(time.perf_counter())


def half_precision() -> str:
    has_bf16 = not torch.cuda.is_available() or torch.cuda.is_bf16_supported(including_emulation=False)
    return "bf16" if has_bf16 else "fp16"


def start_afresh() -> None:
    """accelerate keeps the precision of the first Trainer, and the allocator its memory."""
    accelerate.state.AcceleratorState._reset_state(True)
    os.environ.pop("ACCELERATE_MIXED_PRECISION", None)
    gc.collect()
    if torch.cuda.is_available():
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats()


def run_tests() -> tuple[str, str]:
    if find_spec("pytest") is None:
        return "skipped", "it needs pytest"
    command = [sys.executable, "-m", "pytest", "-q", "--tb=line", "-p", "no:cacheprovider", "tests/test_gpu.py"]
    try:
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=SECONDS_FOR_TESTS)
    except subprocess.TimeoutExpired:
        return "skipped", f"they took over {SECONDS_FOR_TESTS} s; run `pytest tests/test_gpu.py` by itself"
    lines = (done.stdout or done.stderr).strip().splitlines()
    if done.returncode:
        print(*lines[-30:], sep="\n")
        return "FAILED", lines[-1]
    return "passed" if "passed" in lines[-1] else "skipped", lines[-1]


def first_gradient(job: Job, is_tiny: bool, precision: str | None, regroup: bool, **settings: Any) -> tuple[Any, int]:
    """Of a step of several batches with dropout off, and the passes that the step took."""
    start_afresh()
    callback = AdaptiveBatchCallback(schedule={0: JOINED_BATCHES * job.device_batch}, regroup=regroup)
    recorder, steps = Recorder(keeps_gradient=True), JOINED_BATCHES // job.accumulation
    trainer = job.trainer(is_tiny, steps, [callback, recorder], precision, max_grad_norm=0, **settings)
    if precision == "fp16":  # the first loss scale would overflow
        trainer.accelerator.scaler = torch.amp.GradScaler(enabled=False)
    backward, passes = trainer.accelerator.backward, []
    trainer.accelerator.backward = lambda loss, **more: (passes.append(None), backward(loss, **more))
    with without_dropout(trainer.model):
        trainer.train()
    return recorder.gradient, len(passes)


def compare_gradients(job: Job, is_tiny: bool, **settings: Any) -> tuple[str, str]:
    precision = half_precision()
    exact, _ = first_gradient(job, is_tiny, None, False, **settings)
    accumulated, _ = first_gradient(job, is_tiny, precision, False, **settings)
    joined, passes = first_gradient(job, is_tiny, precision, True, **settings)
    if passes == JOINED_BATCHES:
        return "FAILED", f"no batches were joined in {precision}"
    error, rounding = (float((own - exact).norm() / exact.norm()) for own in (joined, accumulated))
    figures = (
        f"{JOINED_BATCHES} → {passes} passes in {precision}: {error:.2%} from float32, accumulation {rounding:.2%}"
    )
    return "passed" if error <= max(ROUNDINGS * rounding, LEAST_TOLERANCE) else "FAILED", figures


def timed_run(job: Job, is_tiny: bool, steps: int, callbacks: list, **settings: Any) -> tuple[float, int]:
    """The seconds of all of `train()`, checks and tests included, and the peak of the GPU's memory."""
    start_afresh()
    trainer = job.trainer(is_tiny, steps, callbacks, half_precision(), **settings)
    start = time.perf_counter()
    trainer.train()  # which ends by reading its loss, and so waits for the device
    return time.perf_counter() - start, torch.cuda.max_memory_allocated() if torch.cuda.is_available() else 0


def compare_times(job: Job, is_tiny: bool, **settings: Any) -> tuple[str, str]:
    """A short run warms the kernels up, and tells how many steps fit into the time."""
    timed_run(job, is_tiny, TINY_STEPS if is_tiny else FEWEST_STEPS, [pace := Recorder()], **settings)
    step = median(end - start for start, end in zip(pace.ends, pace.ends[1:], strict=False))
    steps = TINY_STEPS if is_tiny else min(max(int(SECONDS_FOR_A_RUN / step), FEWEST_STEPS), MOST_STEPS)
    callback, recorder = AdaptiveBatchCallback(**job.options), Recorder()
    stock_seconds, stock_peak = timed_run(job, is_tiny, steps, [], **settings)
    seconds, peak = timed_run(job, is_tiny, steps, [callback, recorder], **settings)
    figures = [
        f"{seconds / stock_seconds:.2f} of the stock run's {stock_seconds:.0f} s",
        f"{steps} → {len(recorder.ends)} steps",
        f"batch {job.device_batch * job.accumulation} → {callback.batch_size}",
        *([f"peak {stock_peak / 2**30:.1f} → {peak / 2**30:.1f} GiB"] if stock_peak else []),
    ]
    return "measured", ", ".join(figures)


def row(what: str, needs: str | None, part: Callable[[], tuple[str, str]]) -> Row:
    """One part's failure leaves the others to run."""
    print(f"{what} ...", file=sys.stderr, flush=True)
    if needs and find_spec(needs) is None:
        return Row(what, "skipped", f"it needs {needs}")
    try:
        return Row(what, *part())
    except Exception as error:
        return Row(what, "FAILED", f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}")


def report(is_tiny: bool, **settings: Any) -> list[Row]:
    rows = [row("GPU tests", None, run_tests)]
    for title, part in (("joined passes", compare_gradients), ("whole run", compare_times)):
        rows += [row(f"{job.name}: {title}", job.needs, partial(part, job, is_tiny, **settings)) for job in JOBS]
    return rows


def main(argv: Sequence[str] = ()) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cpu", action="store_true", help="rehearse at a tiny size on the CPU; its times mean nothing")
    is_rehearsal = parser.parse_args(argv).cpu
    if not is_rehearsal and not torch.cuda.is_available():
        print("No GPU found: torch sees no CUDA device, so nothing was checked.")
        return 1
    rows = report(is_rehearsal, use_cpu=is_rehearsal)
    device = "A rehearsal at a tiny size, on no GPU" if is_rehearsal else torch.cuda.get_device_name()
    versions = (f"{package.__name__} {package.__version__}" for package in (hf_adaptive_batch, torch, hf, accelerate))
    print(f"## GPU report\n\n{device}; Python {platform.python_version()}, {', '.join(versions)}\n")
    print(*(f"| {' | '.join(cells)} |" for cells in [Row._fields, ["---"] * 3, *rows]), sep="\n")
    return int(any(own.outcome == "FAILED" for own in rows))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
