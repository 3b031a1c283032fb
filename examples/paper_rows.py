"""The rows of the paper's four tables (Lau, Liu and Kolar, arXiv:2402.11215), and of a reduced ResNet-18 study."""

import csv
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Table:
    title: str
    config: str
    overrides: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Row:
    optimizer: str
    rule: str  # eta, theta, constant, or matched: the constant batch with as many steps as the row with this eta
    value: float
    paper: dict[str, str] | None = field(default=None, compare=False)

    @property
    def name(self) -> str:
        return f"{self.optimizer}-{self.rule}-{self.value:g}"


# An eighth of the width and an eightieth of the budget, with the cap cut as much as the budget.
_REDUCED = {"resnet_width": 8, "adaptive_max_samples": 125_000, "adaptive_max_batch_size": 625}
_REDUCED |= {"adaptive_test_every": 10, "eval_strategy": "steps", "eval_steps": 0.34}
_REDUCED_RULES = (("eta", 0.5), ("matched", 0.5), ("constant", 64))

TABLES = {
    "logistic_regression": Table("Logistic regression on MNIST", "logistic_regression_mnist.yaml"),
    "cnn_mnist": Table("CNN on MNIST", "cnn_mnist.yaml"),
    "cnn_cifar10": Table("CNN on CIFAR-10", "cnn_cifar10.yaml"),
    "resnet18": Table("ResNet-18 on CIFAR-10", "resnet18_cifar10_{optimizer}.yaml"),
    "resnet18_reduced": Table("Reduced ResNet-18 on CIFAR-10", "resnet18_cifar10_{optimizer}.yaml", _REDUCED),
}


def rows_of(table: str) -> list[Row]:
    if table == "resnet18_reduced":
        return [Row(optimizer, *rule) for optimizer in ("adam", "adagrad") for rule in _REDUCED_RULES]
    with Path(__file__).with_name("paper_tables.csv").open(encoding="utf-8") as file:
        lines = [line for line in csv.DictReader(file) if line["table"] == table]
    return [Row(line["optimizer"], line["rule"], float(line["value"]), line) for line in lines]


def result_path(results: Path, table: str, row: Row, seed: int | str) -> Path:
    return results / table / f"{row.name}-seed{seed}.json"
