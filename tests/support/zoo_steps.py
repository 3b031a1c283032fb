"""One Trainer step on a model of the zoo, and its statistics computed one sample at a time."""

import copy

import pytest
import torch
import zoo
from harness import WatchedTrainer, flat_gradient, train


def one_step(model, samples, callback, **overrides):
    kwargs = {"data_collator": zoo.collate}
    settings = {"per_device_train_batch_size": len(samples), "max_steps": 1, "remove_unused_columns": False}
    return train(callback, model, samples, WatchedTrainer, kwargs, **settings | overrides)


def one_at_a_time(model, samples, kind):
    """Each row of the padded batch alone, weighed by its part of the labels."""
    model, batch, rows, counts = copy.deepcopy(model).train(), zoo.collate(samples), [], []
    for index in range(len(samples)):
        row = {key: value[index : index + 1] for key, value in batch.items()}
        model.zero_grad()
        model(**row)["loss"].backward()
        rows.append(flat_gradient(model))
        counts.append((row["labels"][:, 1:] if kind == "causal" else row["labels"]).ne(-100).sum())
    counts = torch.tensor(counts, dtype=torch.float64)
    return torch.stack(rows) * (counts / counts.mean())[:, None]


def assert_statistics(record, gradients, tolerance=1e-4, trained=None):
    # For some causal models the Trainer's count includes each row's first label, which scales the whole gradient.
    norm_sq = gradients.mean(0).square().sum().item()
    scale = 1 if trained is None else trained.square().sum().item() / norm_sq
    assert record["grad_norm_sq"] == pytest.approx(scale * norm_sq, rel=tolerance)
    assert record["grad_variance"] == pytest.approx(scale * gradients.var(0).sum().item(), rel=tolerance)
    if "grad_inner_product_variance" in record:
        expected = scale**2 * (gradients @ gradients.mean(0)).var().item()
        assert record["grad_inner_product_variance"] == pytest.approx(expected, rel=10 * tolerance)
