"""Losses that do and do not add up over their samples, ways to lay out batches, and what a step on them must be."""

import random
from itertools import chain, groupby, islice
from operator import itemgetter

import pytest
import torch
import torch.nn.functional as F
import toys
from harness import WatchedTrainer, gradient_at
from torch import nn
from torch.utils.data import DataLoader

CLASS_WEIGHTS = torch.tensor([1.0, 1.0, 9.0], dtype=torch.float64)
TOKEN_LOSSES = ("token mean", "padding in the mean", "counted tokens", "counted tokens and an in-batch term")
LOSSES = (*TOKEN_LOSSES, "sample mean", "class weights", "weights by hand", "count of positives", "in-batch term")


def adds_up(loss, longest=12):
    return loss in ("sample mean", "token mean", "counted tokens") or (loss == "padding in the mean" and longest == 3)


def tagged_texts(count, longest=12, seed=0):
    """The rare class runs longer."""
    draw = random.Random(seed)
    labels = [2, 0, 1, *draw.choices([0, 1, 2], [3, 3, 2], k=count - 3)]
    lengths = [draw.randint(max(3, longest - 2) if label == 2 else 3, longest) for label in labels]
    rows = [draw.choices(range(1, toys.VOCABULARY), k=length) for length in lengths]
    return [{"input_ids": row, "labels": labels[index], "index": index} for index, row in enumerate(rows)]


def collate(samples):
    return toys.collate(samples) | {"classes": torch.tensor([sample["labels"] for sample in samples])}


class Tagger(nn.Module):
    def __init__(self, loss):
        super().__init__()
        torch.manual_seed(0)
        self.embedding, self.head = nn.Embedding(toys.VOCABULARY, 6).double(), nn.Linear(6, toys.VOCABULARY).double()
        self.loss, self.accepts_loss_kwargs = loss, loss.startswith("counted")

    def forward(self, input_ids, attention_mask, labels, classes, index, num_items_in_batch=None):
        states = self.embedding(input_ids).cumsum(1).tanh()
        pooled = self.head((states * attention_mask[..., None]).sum(1) / 4)[:, :3]
        in_batch = pooled.mean(0).square().sum()
        if self.loss in TOKEN_LOSSES:
            total = F.cross_entropy(self.head(states).transpose(1, 2), labels, reduction="sum")
            count = labels.numel() if self.loss == "padding in the mean" else num_items_in_batch or attention_mask.sum()
            return {"loss": total / count + in_batch * ("in-batch" in self.loss)}
        if self.loss == "class weights":
            return {"loss": F.cross_entropy(pooled, classes, CLASS_WEIGHTS)}
        each = F.cross_entropy(pooled, classes, reduction="none")
        losses = {
            "sample mean": each.mean(),
            "weights by hand": each @ CLASS_WEIGHTS[classes] / CLASS_WEIGHTS[classes].sum(),
            "count of positives": each.sum() / classes.eq(2).sum().clamp(min=1),
            "in-batch term": each.mean() + in_batch,
        }
        return {"loss": losses[self.loss]}


class Blocks(torch.utils.data.Sampler):
    """Shuffles whole blocks of one device batch."""

    def __init__(self, length, size):
        self.length, self.size, self.epoch = length - length % size, size, 0

    def set_epoch(self, epoch):
        self.epoch = epoch

    def __len__(self):
        return self.length

    def __iter__(self):
        blocks = random.Random(self.epoch).sample(range(self.length // self.size), self.length // self.size)
        return (self.size * block + offset for block in blocks for offset in range(self.size))


class ByBlocks(WatchedTrainer):
    def _get_train_sampler(self, *args):
        return Blocks(len(self.train_dataset), self.args.per_device_train_batch_size)


class UnequalBatches:
    """Batches of one sample fewer than `size`, and of one more, in turn. It shuffles with a generator of its own."""

    def __init__(self, length, size):
        self.length, self.size, self.draw = length - length % (2 * size), size, random.Random(0)

    def __len__(self):
        return self.length // self.size

    def __iter__(self):
        order = self.draw.sample(range(self.length), self.length)
        for start in range(0, self.length, 2 * self.size):
            yield order[start : start + self.size - 1]
            yield order[start + self.size - 1 : start + 2 * self.size]


class ByBatches(WatchedTrainer):
    batches = UnequalBatches

    def get_train_dataloader(self):
        sampler = self.batches(len(self.train_dataset), self.args.per_device_train_batch_size)
        workers = self.args.dataloader_num_workers
        loader = DataLoader(
            self.train_dataset, batch_sampler=sampler, collate_fn=self.data_collator, num_workers=workers
        )
        self.accelerator.even_batches = False  # older releases insist on it for batches of unequal size
        return self.accelerator.prepare(loader)


TRAINERS = {"trainer": WatchedTrainer, "sampler": ByBlocks, "batch sampler": ByBatches}


def _stock_batches_of_steps(stock, sizes):
    """The stock run's batches, or the parts of them, that fall into steps of `sizes`."""
    samples = ((number, index) for number, batch in enumerate(stock.micro_batches) for index in batch)
    steps = (groupby(islice(samples, size), key=itemgetter(0)) for size in sizes)
    return [[[index for _, index in batch] for _, batch in step] for step in steps]


def assert_steps_are_the_users(stock, trained, steps):
    """`trained` has each step's samples, from all processes. Only the `stock` run says what the user's batches are."""
    data, accumulation, loss = stock.train_dataset, stock.args.gradient_accumulation_steps, stock.model.loss
    own = _stock_batches_of_steps(stock, map(len, trained))
    assert len(steps) > 1
    assert [sorted(chain(*batches)) for batches in own] == list(map(sorted, trained))
    for indices, step in list(zip(own, steps, strict=True))[1:]:
        batches = [collate([data[index] for index in batch]) for batch in indices]
        whole = collate([data[index] for batch in indices for index in batch])

        def accumulated(model, batches=batches, whole=whole):
            if not model.accepts_loss_kwargs:
                return sum(model(**batch)["loss"] for batch in batches) / len(batches)
            # The Trainer adds a term that the count does not divide once for each of its accumulation steps.
            count = whole["attention_mask"].sum().double() * accumulation / len(batches)
            return (
                sum(model(**batch, num_items_in_batch=count)["loss"] for batch in batches) * accumulation / len(batches)
            )

        allowed = [accumulated] + [lambda model, whole=whole: model(**whole)["loss"]] * (loss != "class weights")
        expected = [gradient_at(stock.model, step.weights, loss_of)[1] for loss_of in allowed]
        errors = [float((step.gradient - gradient).norm() / gradient.norm()) for gradient in expected]
        assert min(errors) == pytest.approx(0, abs=1e-6), (indices, errors)
