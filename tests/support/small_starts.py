"""Runs under `min_batch_size`, in one process or two, and the optimizers that they must equal, written out."""

import os

import plain
import scenarios
import torch
import toys
from harness import gradient_at

from hf_adaptive_batch import AdaptiveBatchCallback

PROCESSES = int(os.environ.get("WORLD_SIZE", 1))
USUAL, RATE, DECAY, STOCK_STEPS, WARM_UP = 32, 0.02, 0.1, 50, 5
DATA = toys.points(USUAL * STOCK_STEPS)
SETTINGS = {"per_device_train_batch_size": 4 // PROCESSES, "gradient_accumulation_steps": 8, "num_train_epochs": 1}
SETTINGS |= {"learning_rate": RATE, "weight_decay": DECAY, "warmup_steps": WARM_UP}


def steps_of(optim, has_fixed_cap=False):
    options = {"max_batch_size": 64, "noise_cap": False, "eta": 0.5} if has_fixed_cap else {}
    callback = AdaptiveBatchCallback(min_batch_size="auto", **options)
    return plain.run([callback], data=DATA, optim=optim, **SETTINGS).steps


def assert_updates_as_written_out(optim, steps, samples, allows_for_lag):
    """`samples` has those of each step, from all processes."""
    model = toys.Classifier()
    decays = torch.cat([torch.full([p.numel()], DECAY * (p.dim() > 1)) for p in model.parameters()])
    weights = [torch.cat([value.flatten() for value in step.weights.values()]) for step in steps]
    seen, moments, masses, noise = 0, [0, 0], [0, 0], 0
    for step, indices, before, after in zip(steps[:-2], samples, weights, weights[1:], strict=False):
        batch = toys.collate([DATA[index] for index in indices])
        _, gradient = gradient_at(model, step.weights, lambda model, batch=batch: model(**batch)["loss"])
        k, position = len(indices) / USUAL, seen / USUAL
        rate = RATE * min(position / WARM_UP, (STOCK_STEPS - position) / (STOCK_STEPS - WARM_UP))
        update = k * (gradient + decays * before)
        if optim != "sgd":
            betas = (0.9 if k < 1 else max(0.9**k, 0.7)), 0.999**k
            for index, beta in enumerate(betas):
                moments[index] = beta * moments[index] + (1 - beta) * gradient ** (index + 1)
                masses[index] = beta * masses[index] + (1 - beta)
            noise = betas[1] * noise + (1 - betas[1]) / k
            gain = max(k**0.5, k * (noise / masses[1]) ** 0.5 if allows_for_lag else 0)
            update = gain * moments[0] / masses[0] / ((moments[1] / masses[1]).sqrt() + 1e-8) + k * decays * before
        torch.testing.assert_close(after - before, -rate * update, rtol=0, atol=1e-8)
        seen += len(indices)
    assert len(samples[0]) == 4 and max(map(len, samples)) >= USUAL


def sharded(engine):
    """Its logs fall where the stock run's do, and its tests are so rare that every engine takes the same sizes."""
    callback = AdaptiveBatchCallback(min_batch_size=4, max_batch_size=8, noise_cap=False, eta=0.01, test_every=6)
    return scenarios.sharded(engine, callback=callback, accumulation=4)
