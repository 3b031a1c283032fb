"""Losses that add up over their samples, each in another way."""

import torch.nn.functional as F
import toys
from harness import WatchedTrainer


def own_loss(model, batch):
    return model(**batch)["loss"]


def smoothed_loss(model, batch):
    return F.cross_entropy(model(**batch)["logits"].movedim(-1, 1), batch["labels"], label_smoothing=0.2)


def squared_loss(outputs, labels, num_items_in_batch=None):
    losses = F.cross_entropy(outputs["logits"].movedim(-1, 1), labels, reduction="none").square()
    return losses.sum() / (labels.ne(-100).sum() if num_items_in_batch is None else num_items_in_batch)


def count_ignoring_loss(outputs, labels, num_items_in_batch=None):
    return squared_loss(outputs, labels)


def by_function(model, batch):
    return squared_loss(model(**batch), batch["labels"])


class SquaringTrainer(WatchedTrainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        return by_function(model, inputs)


SMOOTHING = {"label_smoothing_factor": 0.2}
# Model, data, the loss of one pass over a whole batch, and the Trainer's settings.
LOSSES = {
    "mean over samples": (toys.Classifier, toys.points, own_loss, {}),
    "sum": (lambda: toys.Classifier(reduction="sum"), toys.points, own_loss, {"learning_rate": 0.005}),
    "head ignores the count": (toys.CountIgnoringClassifier, toys.points, own_loss, {}),
    "mean over tokens": (toys.TokenModel, toys.texts, own_loss, {}),
    "mean over shifted tokens": (lambda: toys.TokenModel(shifts=True), toys.texts, own_loss, {}),
    "mean of row means": (lambda: toys.TokenModel(by_row=True), toys.texts, own_loss, {}),
    "no loss in evaluation mode": (toys.TrainingOnlyTokenModel, toys.texts, own_loss, {}),
    "head uses the count": (toys.CountingTokenModel, toys.texts, own_loss, {}),
    "smoothed classes": (toys.Classifier, toys.points, smoothed_loss, SMOOTHING),
    "smoothed tokens": (toys.CountingTokenModel, toys.texts, smoothed_loss, SMOOTHING),
    "function": (toys.TokenModel, toys.texts, by_function, {"trainer_kwargs": {"compute_loss_func": squared_loss}}),
    "function ignores the count": (
        toys.TokenModel,
        toys.texts,
        by_function,
        {"trainer_kwargs": {"compute_loss_func": count_ignoring_loss}},
    ),
    "overridden compute_loss": (toys.TokenModel, toys.texts, by_function, {"cls": SquaringTrainer}),
}


def build(model):
    model = model()
    model.config = type("Config", (), {})()  # label smoothing asks the model for one
    return model
