"""Small float64 models and data sets. Every sample carries its index, so that a test can follow it."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from transformers import default_data_collator

VOCABULARY = 13


class Classifier(nn.Module):
    def __init__(self, dropout=0.0, batch_norm=False, reduction="mean"):
        super().__init__()
        torch.manual_seed(0)
        norm = nn.BatchNorm1d(8) if batch_norm else nn.LayerNorm(8)
        self.layers = nn.Sequential(nn.Linear(5, 8), norm, nn.Tanh(), nn.Dropout(dropout), nn.Linear(8, 3)).double()
        self.reduction = reduction

    def forward(self, x, index=None, labels=None):
        logits = self.layers(x)
        if labels is None:
            return {"logits": logits}
        return {"loss": F.cross_entropy(logits, labels, reduction=self.reduction), "logits": logits}


class CountIgnoringClassifier(Classifier):
    """Accepts `num_items_in_batch` and ignores it, like BertForSequenceClassification."""

    def forward(self, x, index=None, labels=None, **kwargs):
        return super().forward(x, index, labels)


class TokenModel(nn.Module):
    """A tied-embedding token model whose loss is its own mean over the labels."""

    def __init__(self, dropout=0.0, shifts=False, by_row=False):
        super().__init__()
        torch.manual_seed(0)
        self.embedding = nn.Embedding(VOCABULARY, 6).double()
        self.mix = nn.Sequential(nn.Linear(6, 6), nn.Tanh(), nn.Dropout(dropout)).double()
        self.shifts, self.by_row = shifts, by_row

    def forward(self, input_ids, attention_mask=None, index=None, labels=None):
        return self.outputs(input_ids, labels, None)

    def outputs(self, input_ids, labels, count):
        logits = self.mix(self.embedding(input_ids).cumsum(1)) @ self.embedding.weight.T
        if labels is None:
            return {"logits": logits}
        scored, labels = (logits[:, :-1], labels[:, 1:]) if self.shifts else (logits, labels)
        losses = F.cross_entropy(scored.transpose(1, 2), labels, reduction="none")
        if self.by_row:
            return {"loss": (losses.sum(1) / labels.ne(-100).sum(1)).mean(), "logits": logits}
        return {"loss": losses.sum() / (labels.ne(-100).sum() if count is None else count), "logits": logits}


class TrainingOnlyTokenModel(TokenModel):
    def outputs(self, input_ids, labels, count):
        return super().outputs(input_ids, labels if self.training else None, count)


class CountingTokenModel(TokenModel):
    def forward(self, input_ids, attention_mask=None, index=None, labels=None, **kwargs):
        return self.outputs(input_ids, labels, kwargs.get("num_items_in_batch"))


def points(count=100):
    generator = torch.Generator().manual_seed(1)
    xs = torch.randn(count, 5, generator=generator, dtype=torch.float64)
    labels = (xs[:, :3] + torch.randn(count, 3, generator=generator)).argmax(1)
    return [{"x": xs[i], "index": i, "labels": int(labels[i])} for i in range(count)]


def texts(count=100):
    generator = torch.Generator().manual_seed(2)
    lengths = torch.randint(3, 12, [count], generator=generator).tolist()
    rows = [torch.randint(1, VOCABULARY, [length], generator=generator).tolist() for length in lengths]
    return [{"input_ids": row, "index": i} for i, row in enumerate(rows)]


def collate(samples):
    if "input_ids" not in samples[0]:
        return default_data_collator(samples)
    ids = pad_sequence([torch.tensor(sample["input_ids"]) for sample in samples], batch_first=True)
    batch = {"input_ids": ids, "attention_mask": ids.ne(0).long(), "labels": ids.masked_fill(ids == 0, -100)}
    return batch | {"index": torch.tensor([sample["index"] for sample in samples])}


class Noisy(torch.utils.data.Dataset):
    """Random augmentation, from the global generator."""

    def __init__(self, samples):
        self.samples = samples

    def __len__(self):
        return len(self.samples)

    def __getitem__(self, index):
        return self.samples[index] | {"x": self.samples[index]["x"] + 0.1 * torch.randn(5)}


class Stream(torch.utils.data.IterableDataset):
    def __init__(self, samples):
        self.samples = samples

    def __iter__(self):
        worker = torch.utils.data.get_worker_info()
        for index in range(worker.id if worker else 0, len(self.samples), worker.num_workers if worker else 1):
            yield self.samples[index]


class SizedStream(Stream):
    def __len__(self):
        return len(self.samples)


class Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, weight):
        ctx.save_for_backward(x, weight)
        return x @ weight

    @staticmethod
    def backward(ctx, grad):
        x, weight = ctx.saved_tensors
        return grad @ weight.T, x.T @ grad


class OnDevice(torch.utils.data.DataLoader):
    """A framework's loader, which accelerate never prepares."""

    def set_epoch(self, epoch):
        self.sampler.set_epoch(epoch)

    def __iter__(self):
        for batch in super().__iter__():
            yield {name: value.to("cpu") for name, value in batch.items()}
