"""Ordinary training jobs. Unless they say otherwise: three epochs, AdamW, linear decay and clipping."""

import json
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from transformers import (
    AutoModelForCausalLM,
    AutoModelForSequenceClassification,
    AutoTokenizer,
    BertConfig,
    BertForTokenClassification,
    DataCollatorWithPadding,
    LlamaConfig,
    LlamaForCausalLM,
    PrinterCallback,
    Trainer,
    TrainingArguments,
    ViTConfig,
    ViTForImageClassification,
    set_seed,
)

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from image_data import Images, load_images
from vision_models import ImageClassifier, build_model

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
    arguments: dict[str, Any] = field(default_factory=dict)
    optimizer: tuple[type, dict[str, Any]] | None = None
    rate_power: float = 0.5  # a baseline at k times the batch takes the rate × k to this power

    def trainer(self, output_dir: str, seed: int, callbacks: list | None = None, **overrides: Any) -> Trainer:
        settings = {
            "per_device_train_batch_size": self.batch_size,
            "per_device_eval_batch_size": 128,
            "learning_rate": self.learning_rate,
            "warmup_steps": self.warmup_share,
            "logging_steps": 500,
            "save_strategy": "no",
            "report_to": [],
            "disable_tqdm": True,
            "remove_unused_columns": False,
            "dataloader_pin_memory": False,
        }
        args = TrainingArguments(output_dir, seed=seed, **settings | self.arguments | overrides)
        set_seed(seed)
        trainer = Trainer(
            self.model(),
            args,
            self.collator,
            self.train,
            self.test,
            compute_metrics=_accuracy if self.reports_accuracy else None,
            callbacks=callbacks,
            optimizer_cls_and_kwargs=self.optimizer
            and (self.optimizer[0], self.optimizer[1] | {"lr": args.learning_rate}),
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


def _pretrained_character_model(data: Path) -> tuple[Callable[[], nn.Module], bytes]:
    """A model that was trained on the plays in the text's first 40%, and the other plays."""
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

    return model, text[split:]


@cache
def fine_tune(data: Path) -> Job:
    """First trained on blocks from some plays, then on single speeches from the others."""
    model, text = _pretrained_character_model(data)
    speeches = [torch.tensor(list(speech[:LONGEST_SPEECH])) for speech in text.split(b"\n\n") if len(speech) > 1]
    train = [speech for index, speech in enumerate(speeches) if index % 10]
    return Job(model, train, speeches[::10], _pad, 8, 8e-3, warmup_share=0.03)


def _word_problems(data: Path) -> bytes:
    rows = map(json.loads, (data / "gsm8k" / "train.jsonl").read_text(encoding="utf-8").splitlines())
    return "\n\n".join(row["question"] for row in rows).encode("ascii", "ignore")


@cache
def decoder_shift(data: Path) -> Job:
    """One pass in order: two thirds Shakespeare, then one third GSM8K's questions, on which it is also evaluated."""
    plays, problems = (_blocks(text, CONTEXT) for text in (_text(data), _word_problems(data)))
    plays = plays[torch.randperm(len(plays), generator=torch.Generator().manual_seed(0))]
    problems = problems[torch.randperm(len(problems), generator=torch.Generator().manual_seed(0))]
    train, settings = [*plays[:12_000], *problems[:6_000]], {"train_sampling_strategy": "sequential"}
    job = replace(decoder(data), train=train, test=list(problems[6_000:7_000]))
    return replace(job, arguments=settings | {"num_train_epochs": 1})


@cache
def short_fine_tune(data: Path) -> Job:
    """500 steps that take a model of Shakespeare to GSM8K's questions."""
    model, _ = _pretrained_character_model(data)
    blocks = list(_blocks(_word_problems(data), CONTEXT // 2))
    return Job(model, blocks[:4_000], blocks[-1_500:], _pad, 8, 4e-3, 0.03, arguments={"num_train_epochs": 1})


def short_vit(data: Path) -> Job:
    """500 steps of a one-layer ViT."""
    shape = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = ViTConfig(image_size=32, patch_size=8, num_labels=10, **shape)
    job = replace(cnn(data), model=lambda: ViTForImageClassification(config), train=Images(0, 8_000))
    return replace(job, batch_size=16, learning_rate=1e-3, warmup_share=0.03, arguments={"num_train_epochs": 1})


def unclipped_sgd(data: Path) -> Job:
    """A small CNN under plain SGD. At twice this rate, the stock run ends in NaN on some seeds."""

    def model() -> nn.Module:
        features = [nn.Conv2d(3, 16, 4, 2, 1), nn.ReLU(), nn.Conv2d(16, 32, 4, 2, 1), nn.ReLU(), nn.MaxPool2d(2)]
        return ImageClassifier(nn.Sequential(*features, nn.Flatten(), nn.Linear(512, 64), nn.ReLU(), nn.Linear(64, 10)))

    job = replace(cnn(data), model=model, batch_size=16, learning_rate=0.4, rate_power=1)
    return replace(job, arguments={"optim": "sgd", "max_grad_norm": 0, "num_train_epochs": 1})


def cnn_sgd(data: Path) -> Job:
    job = replace(cnn(data), train=Images(0, 30_000), learning_rate=0.04, warmup_share=0.03)
    return replace(job, optimizer=(torch.optim.SGD, {"momentum": 0.9}), rate_power=1)


def resnet(data: Path) -> Job:
    """Three residual blocks with BatchNorm, on images at half their size."""
    from timm.models.resnet import BasicBlock

    def block(before: int, after: int, stride: int) -> nn.Module:
        shortcut = nn.Sequential(nn.AvgPool2d(stride), nn.Conv2d(before, after, 1, bias=False), nn.BatchNorm2d(after))
        return BasicBlock(before, after, stride, shortcut if stride > 1 else None)

    def model() -> nn.Module:
        stem = [nn.Conv2d(3, 16, 3, 2, 1, bias=False), nn.BatchNorm2d(16), nn.ReLU()]
        head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10)]
        return ImageClassifier(nn.Sequential(*stem, block(16, 16, 1), block(16, 32, 2), block(32, 64, 2), *head))

    return replace(cnn(data), model=model, train=Images(0, 40_000), learning_rate=8e-3)


def pretrained_resnet(data: Path) -> Job:
    """All of an ImageNet ResNet-18, on 12,800 images of CIFAR-10 at their own size."""
    import timm

    def model() -> nn.Module:
        return ImageClassifier(timm.create_model("hf_hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=10))

    job = replace(cnn(data), model=model, train=Images(0, 12_800), learning_rate=1e-3, warmup_share=0.03)
    return replace(job, arguments=job.arguments | {"num_train_epochs": 2})


@cache
def pretrained_minilm(data: Path) -> Job:
    """MiniLM with LoRA tells which quarter of the plays a line of Shakespeare comes from."""
    import peft

    name = "sentence-transformers/all-MiniLM-L6-v2"
    tokenizer = AutoTokenizer.from_pretrained(name)
    lines = [line for line in _text(data).decode().splitlines() if len(line) > 20 and not line.endswith(":")]
    tokens = tokenizer(lines)["input_ids"]
    rows = [{"input_ids": ids, "labels": 4 * index // len(lines)} for index, ids in enumerate(tokens)]

    def model() -> nn.Module:
        lora = peft.LoraConfig(task_type="SEQ_CLS", r=8, lora_alpha=16, target_modules=["query", "value"])
        return peft.get_peft_model(AutoModelForSequenceClassification.from_pretrained(name, num_labels=4), lora)

    train, settings = [row for index, row in enumerate(rows) if index % 5], {"num_train_epochs": 1}
    return Job(model, train, rows[::5], DataCollatorWithPadding(tokenizer), 8, 1e-3, 0.03, True, settings)


@cache
def pretrained_gpt2(data: Path) -> Job:
    """distilgpt2 with LoRA, on 1,600 blocks of 16 tokens from GSM8K's questions."""
    import peft

    name = "distilbert/distilgpt2"
    tokens = torch.tensor(AutoTokenizer.from_pretrained(name)(_word_problems(data)[:150_000].decode())["input_ids"])
    blocks = [block for block in tokens.split(16) if block.all()]  # `_pad` takes the id 0 for padding

    def model() -> nn.Module:
        lora = peft.LoraConfig(task_type="CAUSAL_LM", r=8, lora_alpha=16, fan_in_fan_out=True)
        return peft.get_peft_model(AutoModelForCausalLM.from_pretrained(name), lora)

    settings = {"num_train_epochs": 1, "per_device_eval_batch_size": 16}
    return Job(model, blocks[:1_600], blocks[1_600:1_856], _pad, 4, 3e-3, 0.03, arguments=settings)


def mlp(data: Path) -> Job:
    """Two layers on CIFAR-10 at a quarter of its size. Its step is nearly all Python, as on a GPU."""

    def model() -> nn.Module:
        layers = [nn.AvgPool2d(4), nn.Flatten(), nn.Linear(192, 64), nn.ReLU(), nn.Linear(64, 10)]
        return ImageClassifier(nn.Sequential(*layers))

    return replace(cnn(data), model=model, batch_size=8, learning_rate=4e-3, arguments={"num_train_epochs": 1})


def _tagged_lines(lines: list[bytes]) -> dict[str, Tensor]:
    """A character's tag is 2 if it was a capital, and otherwise 1 if a space came before it."""
    batch = _pad([torch.tensor(list(line.lower().replace(b" ", b""))) for line in lines])
    tags = [[_tag(line, at) for at in range(len(line)) if line[at] != ord(" ")] for line in lines]
    return batch | {"labels": pad_sequence(list(map(torch.tensor, tags)), batch_first=True, padding_value=-100)}


def _tag(line: bytes, at: int) -> int:
    return 2 if line[at : at + 1].isupper() else int(line[at - 1 : at] == b" ")


@cache
def tagger(data: Path) -> Job:
    """A one-layer BERT puts the spaces and capitals back into lines of Shakespeare."""
    lines = [line[:48] for line in _text(data).splitlines() if len(line) > 10]
    shape = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 1, "num_attention_heads": 4}
    shape |= {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0, "initializer_range": 0.05}
    config = BertConfig(vocab_size=128, max_position_embeddings=48, num_labels=3, **shape)
    train = [line for index, line in enumerate(lines) if index % 10]
    job = Job(lambda: BertForTokenClassification(config), train[:16_000], lines[::10], _tagged_lines, 8, 4e-3, 0.03)
    return replace(job, arguments={"num_train_epochs": 2})


def decoder_wsd(data: Path) -> Job:
    """Two epochs at a constant rate, with a warm-up and a decay over the last tenth."""
    job = decoder(data)
    schedule = {"num_decay_steps": max(2 * len(job.train) // job.batch_size // 10, 1), "decay_type": "linear"}
    settings = {"num_train_epochs": 2, "lr_scheduler_type": "warmup_stable_decay", "lr_scheduler_kwargs": schedule}
    return replace(job, arguments=settings)


def cnn_long(data: Path) -> Job:
    job = cnn(data)
    return replace(job, train=Images(0, 12_000), arguments=job.arguments | {"num_train_epochs": 8, "weight_decay": 0.1})


def _from_batch(job: Callable[[Path], Job], batch_size: int, learning_rate: float) -> Callable[[Path], Job]:
    return lambda data: replace(job(data), batch_size=batch_size, learning_rate=learning_rate)


def _at_rate(job: Callable[[Path], Job], factor: float) -> Callable[[Path], Job]:
    return lambda data: replace(job(data), learning_rate=factor * job(data).learning_rate)


SHORT_JOBS = {
    f"{job.__name__}@{factor:g}": _at_rate(job, factor)
    for job in (short_vit, short_fine_tune)
    for factor in (0.25, 1, 2)
}
TABLE_JOBS = ("cnn", "decoder", "fine_tune", "resnet", "cnn_sgd")
JOBS = {
    "cnn": cnn,
    "decoder": decoder,
    "fine_tune": fine_tune,
    "resnet": resnet,
    "cnn_sgd": cnn_sgd,
    "tagger": tagger,
    "mlp": mlp,
    "decoder_shift": decoder_shift,
    "unclipped_sgd": unclipped_sgd,
    "short_vit": short_vit,
    "short_fine_tune": short_fine_tune,
    **SHORT_JOBS,
    "pretrained_resnet": pretrained_resnet,
    "pretrained_minilm": pretrained_minilm,
    "pretrained_gpt2": pretrained_gpt2,
    "cnn/4": _from_batch(cnn, 8, 1e-3),
    "decoder/4": _from_batch(decoder, 2, 1e-3),
    "fine_tune/4": _from_batch(fine_tune, 2, 4e-3),
    "cnn*8": _from_batch(cnn, 256, 4e-3),
    "decoder*8": _from_batch(decoder, 64, 8e-3),
    "fine_tune*8": _from_batch(fine_tune, 64, 1.6e-2),
    "decoder_wsd": decoder_wsd,
    "cnn_long": cnn_long,
}
