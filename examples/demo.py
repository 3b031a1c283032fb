"""Train a small network on scikit-learn's handwritten digits, with and without the callback. Nothing is downloaded."""

import tempfile
from itertools import groupby

import torch
from sklearn.datasets import load_digits
from torch import nn
from transformers import PrinterCallback, Trainer, TrainingArguments, set_seed
from vision_models import ImageClassifier

from hf_adaptive_batch import AdaptiveBatchCallback


def run(name: str, callbacks: list, train: list[dict], test: list[dict]) -> str:
    set_seed(0)
    layers = [nn.Conv2d(1, 16, 3), nn.ReLU(), nn.Conv2d(16, 32, 3), nn.ReLU(), nn.Flatten(), nn.Linear(512, 10)]
    with tempfile.TemporaryDirectory() as folder:
        args = TrainingArguments(
            folder,
            per_device_train_batch_size=8,
            num_train_epochs=15,
            learning_rate=3e-3,
            save_strategy="no",
            report_to=[],
            disable_tqdm=True,
            use_cpu=True,
        )
        trainer = Trainer(ImageClassifier(nn.Sequential(*layers)), args, train_dataset=train, callbacks=callbacks)
        trainer.remove_callback(PrinterCallback)
        trainer.train()
        prediction = trainer.predict(test)
    accuracy = (prediction.predictions.argmax(-1) == prediction.label_ids).mean()
    sizes = [args.train_batch_size, *(test["next_batch_size"] for callback in callbacks for test in callback.history)]
    taken = " → ".join(str(size) for size, _ in groupby(sizes))
    noise = [test["smoothed_noise_scale"] for callback in callbacks for test in callback.history]
    followed = f", as the noise scale went from {noise[0]:.0f} to {noise[-1]:.0f}" if noise else ""
    return f"{name:<10}{trainer.state.global_step:>6}{accuracy:>10.1%}  {taken}{followed}"


def main() -> None:
    torch.set_num_threads(1)  # on a model this small, threads cost more than they gain
    digits = load_digits()
    images = torch.tensor(digits.images, dtype=torch.float32).unsqueeze(1) / 16
    samples = [
        {"pixel_values": image, "labels": int(label)} for image, label in zip(images, digits.target, strict=True)
    ]
    train, test = [sample for index, sample in enumerate(samples) if index % 5], samples[::5]
    rows = [run("constant", [], train, test), run("adaptive", [AdaptiveBatchCallback(eta=0.1)], train, test)]
    print(f"\n{'':<10}{'steps':>6}{'accuracy':>10}  batch sizes", *rows, sep="\n")


if __name__ == "__main__":
    main()
