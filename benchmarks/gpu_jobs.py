"""Three jobs for the GPU report. Their models come from configs and their data is made up, so nothing is loaded."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
import transformers as hf
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

VOCABULARY, CLASSES = 32_000, 10
TINY_VOCABULARY = 64


@dataclass(frozen=True)
class Job:
    name: str
    needs: str | None  # a package
    model: Callable[[bool, torch.dtype], nn.Module]  # tiny or not, and the type of frozen weights
    sample: Callable[[bool, torch.Generator], dict[str, Any]]
    device_batch: int
    accumulation: int
    learning_rate: float
    options: dict[str, Any]  # of the callback, as the README advises for such a job

    def trainer(self, is_tiny: bool, steps: int, callbacks: list, precision: str | None, **settings: Any) -> hf.Trainer:
        """`precision` is "bf16", "fp16" or None."""
        usual = {
            "per_device_train_batch_size": self.device_batch,
            "gradient_accumulation_steps": self.accumulation,
            "learning_rate": self.learning_rate,
            "optim": "adamw_torch",
        }
        quiet = {"save_strategy": "no", "report_to": [], "disable_tqdm": True, "log_level": "error"}
        usual |= quiet | {"num_train_epochs": 1, "remove_unused_columns": False}
        args = hf.TrainingArguments(
            tempfile.gettempdir(), **usual | ({precision: True} if precision else {}) | settings
        )
        generator = torch.Generator().manual_seed(0)
        data = [self.sample(is_tiny, generator) for _ in range(steps * self.device_batch * self.accumulation)]
        hf.set_seed(0)
        dtype = {"bf16": torch.bfloat16, "fp16": torch.float16, None: torch.float32}[precision]
        with args.device if args.device.type == "cuda" else torch.device("cpu"):  # far faster than on the host
            model = self.model(is_tiny, dtype)
        trainer = hf.Trainer(model, args, _collate, data, callbacks=callbacks)
        trainer.remove_callback(hf.PrinterCallback)
        return trainer


def _collate(samples: list[dict[str, Any]]) -> dict[str, Tensor]:
    if "input_ids" not in samples[0]:
        return hf.default_data_collator(samples)
    ids = pad_sequence([sample["input_ids"] for sample in samples], batch_first=True)
    has_classes = "labels" in samples[0]
    labels = torch.tensor([sample["labels"] for sample in samples]) if has_classes else ids.masked_fill(ids == 0, -100)
    return {"input_ids": ids, "attention_mask": ids.ne(0).long(), "labels": labels}


def _text(is_tiny: bool, generator: torch.Generator, usual_length: int) -> Tensor:
    """Lengths with a long tail, as in instruction data. Each token lies a little above the one before."""
    usual_length = 8 if is_tiny else usual_length
    length = int((usual_length * (0.5 * torch.randn((), generator=generator)).exp()).clamp(3, 3 * usual_length))
    return 1 + torch.randint(8, [length], generator=generator).cumsum(0) % (TINY_VOCABULARY - 1)


def _instruction(is_tiny: bool, generator: torch.Generator) -> dict[str, Any]:
    return {"input_ids": _text(is_tiny, generator, 170)}


def _review(is_tiny: bool, generator: torch.Generator) -> dict[str, Any]:
    ids = _text(is_tiny, generator, 40)
    return {"input_ids": ids, "labels": int(ids[0] + torch.randint(3, (), generator=generator)) % CLASSES}


def _image(is_tiny: bool, generator: torch.Generator) -> dict[str, Any]:
    label, side = int(torch.randint(CLASSES, (), generator=generator)), 8 if is_tiny else 32
    return {"pixel_values": torch.randn(3, side, side, generator=generator) + 0.02 * label, "labels": label}


def _lora_decoder(is_tiny: bool, dtype: torch.dtype) -> nn.Module:
    import peft

    width, layers, vocabulary = (16, 1, TINY_VOCABULARY) if is_tiny else (2048, 16, VOCABULARY)
    shape = {"hidden_size": width, "intermediate_size": 3 * width, "num_hidden_layers": layers}
    config = hf.LlamaConfig(vocab_size=vocabulary, num_attention_heads=max(width // 64, 2), use_cache=False, **shape)
    model = hf.AutoModelForCausalLM.from_config(config).to(dtype)
    return peft.get_peft_model(model, peft.LoraConfig(task_type="CAUSAL_LM", r=16, target_modules="all-linear"))


def _bert(is_tiny: bool, dtype: torch.dtype) -> nn.Module:
    tiny = {"vocab_size": TINY_VOCABULARY, "hidden_size": 16, "intermediate_size": 16}
    tiny |= {"num_hidden_layers": 1, "num_attention_heads": 2}
    return hf.BertForSequenceClassification(hf.BertConfig(num_labels=CLASSES, **tiny if is_tiny else {}))


class _ResNet(nn.Module):
    def __init__(self, is_tiny: bool, dtype: torch.dtype) -> None:
        import timm

        super().__init__()
        self.net = timm.create_model("test_resnet" if is_tiny else "resnet18", num_classes=CLASSES)

    def forward(self, pixel_values: Tensor, labels: Tensor) -> dict[str, Tensor]:
        return {"loss": F.cross_entropy(self.net(pixel_values), labels)}


JOBS = [
    Job("LoRA, a decoder of 1B", "peft", _lora_decoder, _instruction, 1, 8, 2e-4, {"regroup": True}),
    Job("BERT-base", None, _bert, _review, 8, 1, 2e-5, {}),
    Job("ResNet-18", "timm", _ResNet, _image, 16, 1, 1e-3, {}),
]
