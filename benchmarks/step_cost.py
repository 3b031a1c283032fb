"""
What a tested step costs, in time and peak memory, as multiples of a plain step measured beside it.

    python benchmarks/step_cost.py [--workloads cnn bert] [--methods "norm, auto" Opacus] [--output FILE]

The methods take turns, one step each, and a figure is the median of the ratios within a turn. Run nothing beside it.
"""

import argparse
import gc
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from pathlib import Path

import torch
from methods import METHODS, Stepper
from torch.profiler import ProfilerActivity, profile
from workloads import WORKLOADS, Workload


def seconds(step: Stepper) -> float:
    start = time.perf_counter()
    step()
    return time.perf_counter() - start


def median_with_error(ratios: list[float]) -> tuple[float, float]:
    """The median and its standard error, from the ratios' median deviation. That is NaN for fewer than three."""
    middle = statistics.median(ratios)
    deviation = statistics.median(abs(ratio - middle) for ratio in ratios) if len(ratios) > 2 else float("nan")
    return middle, 1.86 * deviation / len(ratios) ** 0.5


def peak_bytes(start: Callable[[], Stepper]) -> tuple[Stepper, int]:
    """The most that torch's allocator holds from before the model is built to the end of the second step."""
    if torch.cuda.is_available():
        torch.cuda.reset_peak_memory_stats()
        before, step = torch.cuda.memory_allocated(), start()
        step(), step()
        return step, torch.cuda.max_memory_allocated() - before
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        step = start()
        step(), step()
    events = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]
    return step, max(accumulate(event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())))


def measure(workload: Workload, names: list[str], budget: float, fewest_turns: int) -> dict[str, str]:
    steps, peaks, cells = {}, {}, {}
    for name in names:
        if METHODS[name].cnn_only and workload is not WORKLOADS["cnn"]:
            cells[name] = ""
            continue
        try:
            steps[name], peaks[name] = peak_bytes(partial(Stepper.of, workload, METHODS[name]))
        except Exception as error:
            if METHODS[name].options is not None:
                raise
            cells[name] = f"cannot run ({type(error).__name__})"
            print(f"{workload.title}: {name}: {str(error).splitlines()[0][:150]}")
        gc.collect()
    # Slow methods drop out once they have used their time; the rest go on, so that small differences show.
    turns: list[dict[str, float]] = []
    spent = dict.fromkeys(steps, 0.0)
    while due := [name for name in steps if spent[name] < budget * METHODS[name].effort or len(turns) < fewest_turns]:
        due = [name for name in steps if name in {"plain", *due, *(METHODS[other].baseline for other in due)}]
        turns.append({name: seconds(steps[name]) for name in (due if len(turns) % 2 else reversed(due))})
        spent = {name: total + turns[-1].get(name, 0) for name, total in spent.items()}
    for name, step in steps.items():
        step.close()
        baseline = METHODS[name].baseline
        ratios = [turn[name] / turn[baseline] for turn in turns if name in turn and baseline in turn]
        ratio, error = median_with_error(ratios)
        cells[name] = f"{ratio:.2f} ± {error:.2f} / {peaks[name] / peaks[baseline]:.2f}"
    plain = statistics.median(turn["plain"] for turn in turns if "plain" in turn)
    return cells | {"plain": f"{1000 * plain:.0f} ms / {peaks['plain'] / 2**20:.0f} MiB"}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seconds", type=float, default=10, help="of timed steps for a main method, on each workload")
    parser.add_argument("--turns", type=int, default=5, help="at least, for every method")
    parser.add_argument("--output", type=Path, help="also write the table here")
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore")
    needed = {"plain", *args.methods, *(METHODS[name].baseline for name in args.methods)}
    names = [name for name in METHODS if name in needed]
    columns = {WORKLOADS[key].title: measure(WORKLOADS[key], names, args.seconds, args.turns) for key in args.workloads}
    lines = [["time / peak memory", "against", *columns], ["---"] * (len(columns) + 2)]
    for name in names:
        lines.append([name, "" if name == "plain" else METHODS[name].baseline, *(c[name] for c in columns.values())])
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    print(table)
    if args.output:
        args.output.write_text(table, encoding="utf-8")


if __name__ == "__main__":
    main()
