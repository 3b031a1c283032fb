"""The `hf-adaptive-batch` command. It reads its arguments before it imports anything slow."""

import argparse
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from . import __version__
from .launch.start import launch
from .launch.target import find_target
from .sizing.options import OPTIONS, Options, parse_options
from .sizing.parsing import is_flag_value
from .sizing.recorded_run import RecordedRun

_PROGRAM = "hf-adaptive-batch"
_FORECAST_OPTIONS = ["regroup", "max_micro_batch_size", "max_micro_batch_tokens"]
_STARTERS: dict[str, tuple[str, Iterable[str]]] = {
    "run": ("run a script or command unchanged, with the callback on every Trainer that it trains", OPTIONS),
    "forecast": ("time a few of its steps, and say whether the callback would save time", _FORECAST_OPTIONS),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\n")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog=_PROGRAM)
    parser.add_argument("--version", action="version", version=f"{_PROGRAM} {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    for command, (description, options) in _STARTERS.items():
        usage = f"{_PROGRAM} {command} [OPTIONS] (SCRIPT | -m MODULE | COMMAND) [ARGUMENTS ...]"
        starter = commands.add_parser(command, help=description, usage=usage, allow_abbrev=False)
        for name in options:
            metadata = OPTIONS[name].metadata
            starter.add_argument(f"--{name}", metavar="VALUE", help=metadata["help"], **metadata["argparse"])
    plot = commands.add_parser("plot", help="draw the loss, a metric, the learning rate and the batch size of runs")
    plot.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="output folder, checkpoint or state file")
    plot.add_argument("--x", choices=("samples", "steps", "time"), default="samples", help="the horizontal axis")
    plot.add_argument("--metric", help="an evaluation metric; by default `metric_for_best_model`, a score or the loss")
    plot.add_argument("-o", "--output", type=Path, default=Path("adaptive_batch.png"), help="a PNG, SVG or PDF file")

    argv = list(sys.argv[1:] if argv is None else argv)
    own, target = _split_at_script(argv) if argv and argv[0] in _STARTERS else (argv, [])
    args = parser.parse_args(own)
    return _run(args, target, commands.choices[args.command]) if args.command in _STARTERS else _plot(args)


def _split_at_script(argv: list[str]) -> tuple[list[str], list[str]]:
    """Our own arguments, and the script with all that follows it, whatever that looks like."""
    own, rest = argv[:1], argv[1:]
    while rest and rest[0].startswith("-") and rest[0] not in ("-m", "--"):
        typed, equals, value = rest.pop(0).partition("=")
        name = typed.removeprefix("--").replace("-", "_")
        if name not in OPTIONS:
            return [*own, typed], rest
        is_flag = OPTIONS[name].default is False
        if not equals and rest and (not is_flag or is_flag_value(rest[0]) or rest[0].lower() == "all"):
            equals, value = "=", rest.pop(0)
        own.append(f"--{name}{equals}{value}")
    return own, rest[1:] if rest[:1] == ["--"] else rest


def _run(args: argparse.Namespace, words: list[str], parser: _Parser) -> int:
    try:
        keywords = parse_options({name: getattr(args, name, None) for name in OPTIONS})
        Options(**keywords)
        if isinstance(run := keywords.get("schedule"), RecordedRun):  # the command may change its directory
            keywords["schedule"] = replace(run, path=str(Path(run.path).expanduser().absolute()))
        target = find_target(words)
    except ValueError as error:
        parser.error(str(error))
    return launch(target, keywords, forecasts=args.command == "forecast")


def _plot(args: argparse.Namespace) -> int:
    from .plot import plot_runs
    from .run_log import PlotError, read_run

    try:
        runs = [read_run(path) for path in args.runs]
        plot_runs(runs, args.x == "steps", args.metric, args.output, against_time=args.x == "time")
    except PlotError as error:
        print(f"{_PROGRAM}: {error}", file=sys.stderr)
        return 1
    print(f"Wrote {args.output}")
    return 0
