"""
Where the inner product test (theta = 0.01) leaves logistic regression's batch after its first steps, over many seeds.

    python reproduction/inner_product_seeds.py MNIST

It is in closed form, with no Trainer, for the paper's formula and for the sum of per-tensor variances that the
authors' code uses.
"""

import math
import sys
from pathlib import Path

import torch

from hf_adaptive_batch import AdaGradNorm

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from image_data import ImageData, load_images

THETA, STEPS, SEEDS = 0.01, 12, 40


@torch.no_grad()
def settled_batch_size(data: ImageData, seed: int, per_tensor: bool) -> int:
    torch.manual_seed(seed)
    layer, size = torch.nn.Linear(784, 10), 2
    optimizer = AdaGradNorm(layer.parameters(), lr=0.008, granularity="unit")
    for _ in range(STEPS):
        batch = data.collator(torch.randperm(len(data.train))[:size].tolist())
        x = batch["pixel_values"].flatten(1)
        errors = layer(x).softmax(1) - torch.nn.functional.one_hot(batch["labels"], 10)
        layer.weight.grad, layer.bias.grad = weight, bias = errors.T @ x / size, errors.mean(0)
        dots = torch.stack([(errors * (x @ weight.T)).sum(1), errors @ bias])
        variance = dots.var(1).sum() if per_tensor else dots.sum(0).var()
        threshold = variance / (THETA * (weight.square().sum() + bias.square().sum())) ** 2
        size = min(max(size, math.ceil(threshold)), len(data.train))
        optimizer.step()
    return size


if __name__ == "__main__":
    mnist = load_images(sys.argv[1], [0.0], [1.0], augment=False, max_eval_samples=None)
    for name, per_tensor in (("the paper's formula", False), ("per-tensor variances", True)):
        sizes = sorted(settled_batch_size(mnist, seed, per_tensor) for seed in range(SEEDS))
        print(f"{name}: from {sizes[0]} to {sizes[-1]}, median {sizes[SEEDS // 2]}")
