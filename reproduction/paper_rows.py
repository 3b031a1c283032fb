"""The rows of the paper's four tables (Lau, Liu and Kolar, arXiv:2402.11215), and of a scaled twin of the last."""

import csv
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Table:
    title: str
    config: str
    paper_gpu: str | None  # on which the paper measured its hours
    overrides: dict = field(default_factory=dict)
    # Rows keep the paper's names. Their batches are divided by this, and η is multiplied by its root.
    scale: int = 1


@dataclass(frozen=True)
class Row:
    optimizer: str
    # eta, theta or constant; matched, the constant batch with as many steps as the row with this eta; and stock or
    # default, a run from this first batch without the callback or with its defaults.
    rule: str
    value: float
    paper: dict[str, str] | None = field(default=None, compare=False)

    @property
    def name(self) -> str:
        return f"{self.optimizer}-{self.rule}-{self.value:g}"


_TWIN = {"resnet_width": 16, "adaptive_max_samples": 1_000_000, "adaptive_max_batch_size": 5000}
# With no `test_every`, the logged steps are tested. docs/reproduction.md says why they are so few.
_TWIN |= {"adaptive_test_every": None, "logging_first_step": True, "logging_steps": 0.05}
_TWIN |= {"per_device_train_batch_size": 32, "eval_strategy": "steps", "eval_steps": 0.1}
# The paper's rate is for batches of thousands. The rows `stock` and `default` take a usual one, for five epochs.
ORDINARY_RUN = {"learning_rate": 3e-3, "min_learning_rate": 3e-4, "adaptive_max_samples": 250_000}

TABLES = {
    "logistic_regression": Table("Logistic regression on MNIST", "logistic_regression_mnist.yaml", "RTX 2080 Ti"),
    "cnn_mnist": Table("CNN on MNIST", "cnn_mnist.yaml", "RTX 2080 Ti"),
    "cnn_cifar10": Table("CNN on CIFAR-10", "cnn_cifar10.yaml", "A100"),
    "resnet18": Table("ResNet-18 on CIFAR-10", "resnet18_cifar10_{optimizer}.yaml", "L40S"),
    "resnet18_reduced": Table(
        "Scaled twin of ResNet-18 on CIFAR-10", "resnet18_cifar10_{optimizer}.yaml", None, _TWIN, 10
    ),
}


def rows_of(table: str) -> list[Row]:
    if table == "resnet18_reduced":
        rows = []
        for row in rows_of("resnet18"):
            rows += [row, Row(row.optimizer, "matched", row.value)] if row.rule == "eta" else [row]
        return [*rows, Row("adam", "stock", 32), Row("adam", "default", 32)]
    with Path(__file__).with_name("paper_tables.csv").open(encoding="utf-8") as file:
        lines = [line for line in csv.DictReader(file) if line["table"] == table]
    return [Row(line["optimizer"], line["rule"], float(line["value"]), line) for line in lines]
