"""
A grown step of ResNet-18 from a device batch of 8, in which several batches share a pass under BatchNorm.

    python benchmarks/batch_norm_passes.py [--batch_sizes 32 128] [--output FILE]

Three runs take turns, one step each on images of 32 pixels: the grown run, plain accumulation over batches of 8, and
a stock run whose device batch is the grown run's pass. The last normalises a whole pass together, so it trains
another model, and serves only as the limit of what sharing can gain. Run nothing beside it.
"""

import warnings
from statistics import median
from typing import Any

import timm
import torch
from side_by_side import Arm, Table, arguments, parser_for, with_error
from transformers import Trainer

from hf_adaptive_batch import AdaptiveBatchCallback

DEVICE_BATCH, WARM_UP_STEPS = 8, 3
COLUMNS = ["batch", "images in a pass", "time ÷ plain passes of that size", "time ÷ accumulation"]


class Classifier(torch.nn.Module):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.network = timm.create_model(name, num_classes=10)

    def forward(self, pixel_values: torch.Tensor, labels: torch.Tensor) -> dict[str, torch.Tensor]:
        return {"loss": torch.nn.functional.cross_entropy(self.network(pixel_values), labels)}


def start(name: str, device_batch: int, accumulation: int, callbacks: list, clock: Any) -> Arm:
    torch.manual_seed(0)
    model, pixels = Classifier(name), torch.randn(256, 3, 32, 32)
    images = [{"pixel_values": pixels[index % 256], "labels": index % 10} for index in range(50_000)]
    trainer = Trainer(model, arguments(device_batch, accumulation), train_dataset=images, callbacks=callbacks)
    return Arm(trainer, model.network, clock)


def row(name: str, size: int, turns: int, clock: Any) -> list[str]:
    grown = start(name, DEVICE_BATCH, 1, [AdaptiveBatchCallback(schedule={1: size})], clock)
    grown.step()  # of the first batch
    passes = min(len(grown.step().passes) for _ in range(WARM_UP_STEPS))  # a check adds some
    plain = start(name, round(size / passes), passes, [], clock)
    accumulated = start(name, DEVICE_BATCH, size // DEVICE_BATCH, [], clock)
    plain.step()
    accumulated.step()
    steps = [(grown.step(), plain.step(), accumulated.step()) for _ in range(turns)]
    for arm in (accumulated, plain, grown):
        arm.close()
    # The plain passes are all of one size, so their step may be a few images off.
    against_plain = [own.seconds / size / (other.seconds / other.rows) for own, other, _ in steps]
    against_accumulation = [own.seconds / other.seconds for own, _, other in steps]
    per_pass = size / median(len(own.passes) for own, *_ in steps)
    return [f"{DEVICE_BATCH} → {size}", f"{per_pass:.0f}", with_error(against_plain), with_error(against_accumulation)]


def main(argv: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--model", default="resnet18", help="a name in timm")
    parser.add_argument("--batch_sizes", nargs="+", type=int, default=[32, 128], help=f"multiples of {DEVICE_BATCH}")
    parser.add_argument("--turns", type=int, default=15)
    args = parser.parse_args(argv)
    if any(size <= 0 or size % DEVICE_BATCH for size in args.batch_sizes):
        parser.error(f"each of --batch_sizes has to be a multiple of {DEVICE_BATCH}")
    warnings.simplefilter("ignore")
    table = Table(COLUMNS, args.output)
    for size in args.batch_sizes:
        table.add(row(args.model, size, args.turns, args.clock))


if __name__ == "__main__":
    main()
