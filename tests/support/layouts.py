"""For each layout that can be joined: a collator, a model, and a way to read a batch back without the library."""

import random

import torch
import torch.nn.functional as F
from harness import SeenStep, flat_gradient, make_trainer
from torch import nn
from transformers import PrinterCallback, Trainer, TrainerCallback

PADDING, VOCABULARY = 11, 12
LAYOUTS = ("one size", "right", "left", "encoder-decoder", "flat", "pairs")


def samples(count, longest, seed, layout):
    """Each has two texts. The first token of `text` is no label."""
    draw = random.Random(seed)

    def text():
        length = longest if layout == "one size" else min(2 + int(draw.expovariate(3 / longest)), longest)
        return draw.choices(range(PADDING), k=length)

    return [{"text": text(), "second": text()} for _ in range(count)]


def _padded(rows, value, is_left=False):
    width = max(map(len, rows))
    return torch.tensor(
        [[value] * (width - len(row)) + row if is_left else row + [value] * (width - len(row)) for row in rows]
    )


def collate(layout, batch):
    texts = [sample["text"] for sample in batch]
    texts += [sample["second"] for sample in batch] if layout == "pairs" else []
    labels = [[-100, *text[1:]] for text in texts]
    if layout == "flat":
        rows = {"input_ids": texts, "labels": labels, "position_ids": [list(range(len(text))) for text in texts]}
        return {name: torch.tensor([[item for row in own for item in row]]) for name, own in rows.items()}
    if layout == "encoder-decoder":
        labels = [sample["second"] for sample in batch]
    ids = _padded(texts, PADDING, layout == "left")
    fields = {"input_ids": ids, "labels": _padded(labels, -100, layout == "left")}
    return fields if layout == "one size" else fields | {"attention_mask": ids.ne(PADDING).long()}


def contents(layout, batch):
    """For each sample of a batch: its tokens and labels, without padding."""
    ids, labels = batch["input_ids"], batch["labels"]
    if layout == "flat":
        starts = batch["position_ids"][0].eq(0).nonzero().flatten().tolist()[1:]
        ids, labels = ids[0].tensor_split(starts), labels[0].tensor_split(starts)
    masks = batch.get("attention_mask", [torch.ones_like(row) for row in ids])
    rows = [
        (tuple(row[mask == 1].tolist()), tuple(own[own != -100].tolist()))
        for row, mask, own in zip(ids, masks, labels, strict=True)
    ]
    half = len(rows) // 2
    return list(zip(rows[:half], rows[half:], strict=True)) if layout == "pairs" else rows


class Reader(nn.Module):
    """Its loss is a sum divided by the Trainer's count, a mean over the labels, or a mean over the samples."""

    def __init__(self, layout, mean):
        super().__init__()
        torch.manual_seed(0)
        self.embedding, self.head = nn.Embedding(VOCABULARY, 4).double(), nn.Linear(4, VOCABULARY).double()
        self.layout, self.mean, self.accepts_loss_kwargs = layout, mean, mean == "items"
        self.config = type("Config", (), {"is_encoder_decoder": layout == "encoder-decoder", "pad_token_id": PADDING})()

    def summed_loss(self, tokens, labels):
        logits = self.head(self.embedding(torch.tensor(tokens)).cumsum(0).tanh().mean(0))
        return F.cross_entropy(logits.expand(len(labels), -1), torch.tensor(labels), reduction="sum")

    def loss_of(self, rows, count=None):
        if self.layout == "pairs":
            losses = [F.softplus(self.summed_loss(*first) - self.summed_loss(*second)) for first, second in rows]
            return sum(losses) / len(rows)
        total = sum(self.summed_loss(*row) for row in rows)
        return total / (len(rows) if self.mean == "samples" else count or sum(len(labels) for _, labels in rows))

    def forward(self, labels, num_items_in_batch=None, **batch):
        return {"loss": self.loss_of(contents(self.layout, batch | {"labels": labels}), num_items_in_batch)}


class Recorder(TrainerCallback):
    """Each step's weights, gradient and training passes. A pass is the model's keywords."""

    def __init__(self, model):
        self.steps, self._passes, self._model = [], [], model

    def on_train_begin(self, *args, **kwargs):
        def note(module, args, kwargs, output):
            # The library's own passes have stand-ins for the parameters, or no gradient.
            is_real = all(isinstance(parameter, nn.Parameter) for parameter in module.parameters())
            if is_real and output["loss"].requires_grad:
                self._passes.append(kwargs)

        self._hook = self._model.register_forward_hook(note, with_kwargs=True)

    def on_pre_optimizer_step(self, *args, **kwargs):
        weights = {name: value.clone() for name, value in self._model.state_dict().items()}
        self.steps.append(SeenStep(weights, self._passes.copy(), flat_gradient(self._model)))
        self._passes.clear()

    def on_train_end(self, *args, **kwargs):
        self._hook.remove()


def recorded(callback, model, data, collator, cls=Trainer, resume=None, **settings):
    """The steps of a run, and the samples of each call of the collator."""
    calls = []

    def recording(batch):
        calls.append(list(batch))
        return collator(batch)

    settings = {"remove_unused_columns": False, "num_train_epochs": 1} | settings
    trainer = make_trainer(callback, model, data, cls, {"data_collator": recording}, **settings)
    trainer.remove_callback(PrinterCallback)
    trainer.add_callback(recorder := Recorder(model))
    trainer.train(resume)
    return recorder.steps, calls
