"""The models and batches whose steps are timed."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn
from transformers import BertConfig, BertForSequenceClassification, LlamaConfig, LlamaForCausalLM

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from vision_models import build_model


@dataclass(frozen=True)
class Workload:
    title: str
    batch_size: int
    model: Callable[[], nn.Module]
    batch: Callable[[int], dict[str, Tensor]]


def images(count: int) -> dict[str, Tensor]:
    return {"pixel_values": torch.randn(count, 3, 32, 32), "labels": torch.randint(10, [count])}


def sentences(count: int) -> dict[str, Tensor]:
    return {"input_ids": torch.randint(1, 30522, (count, 64)), "labels": torch.randint(2, [count])}


def documents(count: int) -> dict[str, Tensor]:
    tokens = torch.randint(32000, (count, 256))
    return {"input_ids": tokens, "labels": tokens}


_DECODER = {"hidden_size": 256, "num_hidden_layers": 4, "num_attention_heads": 4, "intermediate_size": 1024}
_BERT = {"hidden_size": 384, "num_hidden_layers": 6, "num_attention_heads": 6, "intermediate_size": 1536}

WORKLOADS = {
    "cnn": Workload("CIFAR CNN, 256", 256, partial(build_model, "cifar_cnn", (3, 32, 32), 10), images),
    "resnet": Workload("ResNet-18, 64", 64, partial(build_model, "resnet18", (3, 32, 32), 10), images),
    "bert": Workload("BERT 6×384, 32×64", 32, lambda: BertForSequenceClassification(BertConfig(**_BERT)), sentences),
    "decoder": Workload(
        "tied Llama 4×256, 8×256",
        8,
        lambda: LlamaForCausalLM(LlamaConfig(vocab_size=32000, tie_word_embeddings=True, **_DECODER)),
        documents,
    ),
}
