"""
How far one step's loss strays on the CIFAR CNN if each epoch ends in a short batch, as in the authors' code.

    python reproduction/cnn_last_batch.py CIFAR10 CHECKPOINT [--batch_sizes 5000 4900 4540] [--epochs 4]

CHECKPOINT is the last of a run of the row `adagrad-eta-0.5`. Plain PyTorch trains on from it, without the callback.
"""

import argparse
import statistics
import sys
from pathlib import Path

import torch
from safetensors.torch import load_file

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from image_data import ImageData, load_images
from vision_models import build_model

PASS_SIZE = 500


def step_losses(data: ImageData, checkpoint: Path, batch_size: int, epochs: int) -> list[float]:
    model = build_model("cifar_cnn", data.image_shape, data.classes)
    model.load_state_dict(load_file(checkpoint / "model.safetensors"))
    # The Trainer saves the weights and the biases as two groups.
    groups = [[p for p in model.parameters() if (p.ndim > 1) == is_weight] for is_weight in (True, False)]
    optimizer = torch.optim.Adagrad([{"params": group} for group in groups])
    optimizer.load_state_dict(torch.load(checkpoint / "optimizer.pt"))
    generator, losses = torch.Generator().manual_seed(0), []
    for _ in range(epochs):
        for batch in torch.randperm(len(data.train), generator=generator).split(batch_size):
            optimizer.zero_grad()
            losses.append(0.0)
            for part in batch.split(PASS_SIZE):
                with torch.autocast("cpu", torch.bfloat16):
                    loss = model(**data.collator(part.tolist()))["loss"] * len(part) / len(batch)
                loss.backward()
                losses[-1] += loss.item()
            optimizer.step()
    return losses


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("--batch_sizes", type=int, nargs="+", default=[5000, 4900, 4540])
    parser.add_argument("--epochs", type=int, default=4)
    args = parser.parse_args(argv)
    data = load_images(args.data, [0.5], [0.5], False, None)
    print("| batch size | an epoch's last batch | median loss | highest loss |\n" + "| --- " * 4 + "|")
    for size in args.batch_sizes:
        losses, last = step_losses(data, args.checkpoint, size, args.epochs), len(data.train) % size or size
        print(f"| {size} | {last} | {statistics.median(losses):.2f} | {max(losses):.2f} |", flush=True)


if __name__ == "__main__":
    main()
