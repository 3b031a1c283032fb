"""Three ordinary training jobs: three epochs, AdamW, linear decay and clipping, as the Trainer's defaults have it."""

import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from transformers import LlamaConfig, LlamaForCausalLM, PrinterCallback, Trainer, TrainingArguments, set_seed

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from image_data import load_images
from vision_models import build_model

CONTEXT = 64
LONGEST_SPEECH = 192


@dataclass(frozen=True)
class Job:
    model: Callable[[], nn.Module]
    train: Any
    test: Any
    collator: Callable
    batch_size: int
    learning_rate: float  # the best for the stock run, of those that `one_liner.py --tune` tries
    warmup_share: float = 0.0
    reports_accuracy: bool = False

    def trainer(self, output_dir: str, seed: int, callbacks: list | None = None, **overrides: Any) -> Trainer:
        settings = {
            "per_device_train_batch_size": self.batch_size,
            "per_device_eval_batch_size": 128,
            "learning_rate": self.learning_rate,
            "warmup_steps": self.warmup_share,
            "logging_steps": 50,
            "save_strategy": "no",
            "report_to": [],
            "disable_tqdm": True,
            "remove_unused_columns": False,
            "dataloader_pin_memory": False,
        }
        set_seed(seed)
        trainer = Trainer(
            self.model(),
            TrainingArguments(output_dir, seed=seed, **settings | overrides),
            self.collator,
            self.train,
            self.test,
            compute_metrics=_accuracy if self.reports_accuracy else None,
            callbacks=callbacks,
        )
        trainer.remove_callback(PrinterCallback)
        return trainer


def _accuracy(prediction: Any) -> dict[str, float]:
    return {"accuracy": float((prediction.predictions.argmax(-1) == prediction.label_ids).mean())}


@cache
def cnn(data: Path) -> Job:
    images = load_images(str(data / "cifar10"), [0.5], [0.5], augment=False, max_eval_samples=None)

    def model() -> nn.Module:
        return build_model("cifar_cnn", images.image_shape, images.classes)

    return Job(model, images.train, images.test, images.collator, 32, 2e-3, reports_accuracy=True)


def _text(data: Path) -> bytes:
    return (data / "tinyshakespeare" / "input.txt").read_bytes()


def _blocks(text: bytes, length: int) -> Tensor:
    return torch.tensor(list(text[: len(text) // length * length])).view(-1, length)


def _pad(texts: list[Tensor]) -> dict[str, Tensor]:
    ids = pad_sequence(texts, batch_first=True)
    return {"input_ids": ids, "attention_mask": ids.ne(0).long(), "labels": ids.masked_fill(ids == 0, -100)}


def _character_model() -> nn.Module:
    shape = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2, "num_attention_heads": 2}
    return LlamaForCausalLM(LlamaConfig(vocab_size=128, use_cache=False, **shape))


@cache
def decoder(data: Path) -> Job:
    blocks = _blocks(_text(data), CONTEXT)
    split = len(blocks) * 9 // 10
    return Job(_character_model, list(blocks[:split]), list(blocks[split:]), _pad, 8, 2e-3, warmup_share=0.03)


@cache
def fine_tune(data: Path) -> Job:
    """First trained on blocks from the plays in the text's first 40%, then on single speeches from the others."""
    text = _text(data)
    split = len(text) * 4 // 10
    weights = Path("runs", "one_liner", "pretrained.pt")
    if not weights.exists():
        blocks = list(_blocks(text[:split], LONGEST_SPEECH))
        with tempfile.TemporaryDirectory() as folder:
            pretraining = Job(_character_model, blocks, None, _pad, 8, 8e-3, warmup_share=0.03).trainer(folder, seed=0)
            pretraining.train()
        weights.parent.mkdir(parents=True, exist_ok=True)
        torch.save(pretraining.model.state_dict(), weights)

    def model() -> nn.Module:
        pretrained = _character_model()
        pretrained.load_state_dict(torch.load(weights))
        return pretrained

    speeches = [
        torch.tensor(list(speech[:LONGEST_SPEECH])) for speech in text[split:].split(b"\n\n") if len(speech) > 1
    ]
    train = [speech for index, speech in enumerate(speeches) if index % 10]
    return Job(model, train, speeches[::10], _pad, 8, 8e-3, warmup_share=0.03)


JOBS = {"cnn": cnn, "decoder": decoder, "fine_tune": fine_tune}
