"""
Train a small character-level Llama on a text file, one paragraph to a sample, with an adaptive batch size.

    python examples/language_modeling.py --text_file input.txt --output_dir out --learning_rate 4e-3 --logging_steps 50

Every argument of the Trainer and every `--adaptive_*` option is a flag.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path

import torch
from config_files import parse_arguments
from torch.nn.utils.rnn import pad_sequence
from transformers import LlamaConfig, LlamaForCausalLM, Trainer, set_seed

from hf_adaptive_batch import AdaptiveBatchCallback, AdaptiveTrainingArguments

PADDING = 256  # one past the bytes


@dataclass
class Experiment:
    text_file: str = field(metadata={"help": "Text in which blank lines separate the paragraphs."})
    max_length: int = field(default=256, metadata={"help": "Bytes that are kept of each paragraph."})
    hidden_size: int = 64
    layers: int = 2


def read_paragraphs(experiment: Experiment) -> list[dict[str, list[int]]]:
    try:
        text = Path(experiment.text_file).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise SystemExit(f"Cannot read {experiment.text_file} as UTF-8 text: {error}") from None
    paragraphs = [paragraph.encode()[: experiment.max_length] for paragraph in text.split("\n\n")]
    samples = [{"input_ids": list(paragraph)} for paragraph in paragraphs if len(paragraph) > 1]
    if len(samples) < 10:
        raise SystemExit(f"{experiment.text_file} has {len(samples)} paragraphs. At least 10 are needed.")
    return samples


def collate(samples: list[dict[str, list[int]]]) -> dict[str, torch.Tensor]:
    ids = pad_sequence([torch.tensor(sample["input_ids"]) for sample in samples], True, PADDING)
    return {"input_ids": ids, "attention_mask": ids.ne(PADDING).long(), "labels": ids.masked_fill(ids == PADDING, -100)}


def main(argv: list[str] | None = None) -> Trainer:
    experiment, args = parse_arguments((Experiment, AdaptiveTrainingArguments), argv)
    samples, width = read_paragraphs(experiment), experiment.hidden_size
    split = len(samples) * 9 // 10
    set_seed(args.seed)
    shape = {"hidden_size": width, "intermediate_size": 2 * width, "num_hidden_layers": experiment.layers}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=PADDING + 1, num_attention_heads=2, **shape))
    trainer = Trainer(model, args, collate, samples[:split], samples[split:], callbacks=[AdaptiveBatchCallback()])
    trainer.train(resume_from_checkpoint=args.resume_from_checkpoint)
    metrics = trainer.evaluate()
    trainer.log_metrics("eval", metrics | {"bits_per_byte": metrics["eval_loss"] / math.log(2)})
    trainer.save_model()
    trainer.save_state()
    return trainer


if __name__ == "__main__":
    main()
