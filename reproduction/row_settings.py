"""The settings of a row: those that the paper gives it, and how a run's flags depart from them."""

import math
import os
import sys
from pathlib import Path
from typing import Any

import yaml
from paper_rows import ORDINARY_RUN, TABLES, Row

from hf_adaptive_batch.sizing.options import parse_options

EXAMPLES = Path(__file__).parents[1] / "examples"
sys.path.append(str(EXAMPLES))
from config_files import read_config  # noqa: E402

Settings = dict[str, Any]

# These change neither the training nor the final figures, so a run may resume under other values.
_BOOKKEEPING = {
    *("save_strategy", "save_steps", "save_total_limit", "eval_strategy", "eval_steps"),
    *("report_to", "run_name", "log_level", "disable_tqdm", "use_cpu", "dataloader_pin_memory"),
}
# These fit the paper's experiment to a machine. Any other change makes it another experiment.
_MACHINE = {"dataset_name", "bf16", "fp16", "tf32", "torch_compile"}


def paper_config(table: str, row: Row, seed: int) -> Settings:
    """A `matched` row still lacks its batch size, which comes from the result of another row."""
    config = read_config(EXAMPLES / "configs" / TABLES[table].config.format(optimizer=row.optimizer))
    config |= TABLES[table].overrides
    del config["adaptive_eta"]
    scale = TABLES[table].scale
    if row.rule in ("stock", "default"):
        config = {key: value for key, value in config.items() if not key.startswith("adaptive_")} | ORDINARY_RUN
        config["per_device_train_batch_size"] = int(row.value)
        if row.rule == "stock":  # a schedule that never leaves the first batch is the stock run, bit for bit
            config["constant_batch_size"] = int(row.value)
    elif row.rule == "constant":
        config["constant_batch_size"] = round(row.value / scale)
    elif row.rule != "matched":
        config[f"adaptive_{row.rule}"] = row.value * math.sqrt(scale)
    return config | {"optimizer_name": row.optimizer, "seed": seed}


def budget_of(config: Settings) -> int:
    """The samples that a row trains on."""
    return parse_options({"max_samples": config["adaptive_max_samples"]})["max_samples"]


def settings_of(config: Settings, flags: list[str]) -> Settings:
    """All that decides a run's result. Two runs with equal settings can stand in for each other."""
    settings = _without_bookkeeping(config | _parse_flags(flags))
    if (processes := int(os.environ.get("WORLD_SIZE", 1))) > 1:
        settings["processes"] = processes
    return settings


def changes_from(config: Settings, settings: Settings) -> Settings:
    config = _without_bookkeeping(config)
    return {key: settings.get(key) for key in sorted(config | settings) if settings.get(key) != config.get(key)}


def is_same_experiment(config: Settings, changes: Settings) -> bool:
    harmless = set(_MACHINE)
    if "adaptive_max_micro_batch_size" not in config:  # the configs with BatchNorm set it, since it matters there
        harmless.add("adaptive_max_micro_batch_size")
    device_batch = "per_device_train_batch_size"
    if (config | changes)[device_batch] * changes.get("processes", 1) == config[device_batch]:
        harmless |= {device_batch, "processes"}
    return changes.keys() <= harmless


def _without_bookkeeping(settings: Settings) -> Settings:
    return {key: value for key, value in settings.items() if key not in _BOOKKEEPING}


def _parse_flags(flags: list[str]) -> Settings:
    """The training script checks them. An unusual spelling of the config's own value counts as a change."""
    words: dict[str, list[str]] = {}
    values: list[str] = []
    for flag in flags:
        if flag.startswith("--"):
            name, equals, value = flag.removeprefix("--").partition("=")
            values = words[name.replace("-", "_")] = [value] if equals else []
        else:
            values.append(flag)
    return {name: _parse_value(values) for name, values in words.items()}


def _parse_value(words: list[str]) -> Any:
    if len(words) != 1:
        return [_parse_value([word]) for word in words] or True
    try:
        value = yaml.safe_load(words[0])
    except (yaml.YAMLError, ValueError):
        return words[0]
    return value if isinstance(value, (int, float)) and math.isfinite(value) else words[0]
