"""The `hf-adaptive-batch` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from .plot import plot_runs
from .run_log import PlotError, read_run


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="hf-adaptive-batch")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    plot = commands.add_parser("plot", help="draw the loss, evaluation metric and batch size of Trainer runs")
    plot.add_argument(
        "runs", nargs="+", type=Path, metavar="RUN", help="output folder, checkpoint or trainer_state.json"
    )
    plot.add_argument("--x", choices=("samples", "steps"), default="samples", help="the horizontal axis")
    plot.add_argument("--metric", help="an evaluation metric; by default the first that is not a loss")
    plot.add_argument("-o", "--output", type=Path, default=Path("adaptive_batch.png"), help="a PNG, SVG or PDF file")
    args = parser.parse_args(argv)
    try:
        plot_runs([read_run(path) for path in args.runs], args.x == "steps", args.metric, args.output)
    except PlotError as error:
        print(f"hf-adaptive-batch: {error}", file=sys.stderr)
        return 1
    print(f"Wrote {args.output}")
    return 0
