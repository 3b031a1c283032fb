"""`script.py [CONFIG] [--flag value ...]`: a YAML or JSON file of arguments, with flags that override it."""

import json
import sys
from pathlib import Path
from typing import Any

import yaml
from transformers import HfArgumentParser


def parse_arguments(
    dataclasses: tuple[type, ...], argv: list[str] | None = None, defaults: dict[str, Any] | None = None
) -> tuple[Any, ...]:
    parser, argv = HfArgumentParser(dataclasses), sys.argv[1:] if argv is None else argv
    if argv and not argv[0].startswith("-"):
        # As flags, the file's values are converted and checked like typed ones, and later flags win.
        argv = [*_as_flags(read_config(Path(argv[0]))), *argv[1:]]
    argv = [*_as_flags(defaults or {}), *argv]
    try:
        return tuple(parser.parse_args_into_dataclasses(argv, look_for_args_file=False))
    except ValueError as error:
        raise SystemExit(str(error)) from None


def read_config(path: Path) -> dict[str, Any]:
    try:
        # Given bytes, both readers follow a byte-order mark.
        config = (json.loads if path.suffix == ".json" else yaml.safe_load)(path.read_bytes())
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise SystemExit(f"Cannot read the config file {path}: {' '.join(str(error).split())}") from None
    if not isinstance(config, dict):
        raise SystemExit(f"The config file {path} must map argument names to values.")
    return config


def _as_flags(config: dict[str, Any]) -> list[str]:
    flags = []
    for name, value in config.items():
        if value is False and name.endswith("_strategy"):  # YAML reads `no` as False
            value = "no"
        if isinstance(value, list):
            flags += [f"--{name}", *(map(str, value) if value or name != "report_to" else ["none"])]
        elif value is not None:
            flags.append(f"--{name}={json.dumps(value) if isinstance(value, dict) else value}")
    return flags
