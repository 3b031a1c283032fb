"""Train a small network on scikit-learn's handwritten digits, with and without the callback. Nothing is downloaded."""

from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import nn
from transformers import PrinterCallback, Trainer, TrainingArguments, set_seed
from vision_models import ImageClassifier

from hf_adaptive_batch import AdaptiveBatchCallback

FOLDER = Path("runs", "demo")
FIRST_BATCH = 8
EPOCHS = 15


def run(name: str, callback: AdaptiveBatchCallback | None, train: list[dict], test: list[dict]) -> str:
    """Returns the run's line of the table."""
    set_seed(0)
    layers = [nn.Conv2d(1, 16, 3), nn.ReLU(), nn.Conv2d(16, 32, 3), nn.ReLU(), nn.Flatten(), nn.Linear(512, 10)]
    args = TrainingArguments(
        str(FOLDER / name),
        per_device_train_batch_size=FIRST_BATCH,
        num_train_epochs=EPOCHS,
        learning_rate=3e-3,
        logging_steps=100,
        save_strategy="no",
        report_to=[],
        disable_tqdm=True,
        use_cpu=True,
    )
    model = ImageClassifier(nn.Sequential(*layers))
    trainer = Trainer(model, args, train_dataset=train, callbacks=[callback] if callback else [])
    trainer.remove_callback(PrinterCallback)
    seconds = trainer.train().metrics["train_runtime"]
    trainer.save_state()
    prediction = trainer.predict(test)
    accuracy = (prediction.predictions.argmax(-1) == prediction.label_ids).mean()
    sizes = f"{FIRST_BATCH} at first, {callback.batch_size} at the end" if callback else f"{FIRST_BATCH} throughout"
    return f"{name:<10}{trainer.state.global_step:>16}{accuracy:>15.1%}{seconds:>9.1f}  {sizes}"


def main() -> None:
    torch.set_num_threads(1)  # on a model this small, threads cost more than they gain
    digits = load_digits()
    images = torch.tensor(digits.images, dtype=torch.float32).unsqueeze(1) / 16
    samples = [
        {"pixel_values": image, "labels": int(label)} for image, label in zip(images, digits.target, strict=True)
    ]
    train, test = [sample for index, sample in enumerate(samples) if index % 5], samples[::5]
    print(f"Training a small network twice, each time for {EPOCHS} epochs on {len(train):,} images of digits.")
    print(f"\nFirst with the plain Trainer, at a constant batch of {FIRST_BATCH} ...", flush=True)
    constant = run("constant", None, train, test)
    print(
        "\nNow with AdaptiveBatchCallback(eta=0.1). Every so often it tests a step, to see how much the gradients\n"
        "of its samples disagree. That gives the noise scale, the batch size at which noise and signal are equally\n"
        "large. The batch follows the noise scale up, and the learning rate follows the batch.\n",
        flush=True,
    )
    adaptive = run("adaptive", AdaptiveBatchCallback(eta=0.1), train, test)
    print(f"\n{'':<11}optimizer steps  test accuracy  seconds  batch size", constant, adaptive, sep="\n")
    print(
        "\nBoth runs trained on the same images equally often. To draw them, install matplotlib and run\n"
        f"  hf-adaptive-batch plot {FOLDER / 'constant'} {FOLDER / 'adaptive'}\n"
        "To see whether a run of your own would gain, run\n"
        "  hf-adaptive-batch forecast train.py ARGUMENTS...\n"
        "For LoRA with a device batch of 1 or 2, pass regroup=True to the callback, as docs/recipes.md shows."
    )


if __name__ == "__main__":
    main()
