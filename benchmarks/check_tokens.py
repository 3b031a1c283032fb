"""
The tokens that checks run, against those of training, for LoRA at 1 × 8 with `regroup=True` on GSM8K's lengths.

    python benchmarks/check_tokens.py DATA [--steps 100 1000] [--seeds 5 6 7] [--bf16]

Every forward pass outside of `training_step` counts in full, with its padding, whether or not it has a backward pass.
The longer run grows its batch, and its steps are those of the stock run. These are counts, so the model can be small.
"""

from pathlib import Path
from typing import Any

import peft
import torch
from side_by_side import SMOL_LM, Table, arguments, parser_for
from text_passes import DECODER, PADDING, Texts, collate, load_texts
from transformers import LlamaConfig, LlamaForCausalLM, PrinterCallback, Trainer

from hf_adaptive_batch import AdaptiveBatchCallback

ACCUMULATION = 8
GSM8K_PROBLEMS = 7_473


class CountingTrainer(Trainer):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.remove_callback(PrinterCallback)
        tokens = {"all": 0, "training": 0}  # in a closure, where a check does not put it back

        def count(name: str, ids: torch.Tensor) -> dict[str, int]:
            tokens[name] += ids.numel()
            return tokens

        self.count = count
        self.model.get_input_embeddings().register_forward_pre_hook(lambda _, inputs: count("all", inputs[0]) and None)

    def training_step(self, model: Any, inputs: Any, *args: Any) -> torch.Tensor:
        self.count("training", inputs["input_ids"])
        return super().training_step(model, inputs, *args)


def share_of_checks(texts: Texts, steps: int, seed: int, bf16: bool) -> float:
    torch.manual_seed(seed)
    model = LlamaForCausalLM(LlamaConfig(**DECODER, num_attention_heads=2, pad_token_id=PADDING, use_cache=False))
    model = peft.get_peft_model(model, peft.LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear"))
    args = arguments(1, ACCUMULATION, max_steps=steps, seed=seed, bf16=bf16, learning_rate=2e-3)
    callback = AdaptiveBatchCallback(regroup=True, steps_as_samples=True)
    trainer = CountingTrainer(model, args, collate, texts, callbacks=[callback])
    trainer.train()
    tokens = trainer.count("all", torch.empty(0))
    return tokens["all"] / tokens["training"] - 1


def main(argv: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--steps", nargs="+", type=int, default=[100, 1000])
    parser.add_argument("--seeds", nargs="+", type=int, default=[5, 6, 7])
    parser.add_argument("--bf16", action="store_true")
    parser.add_argument("--tokenizer", default=SMOL_LM)
    parser.add_argument("--texts", type=int, default=GSM8K_PROBLEMS)
    args = parser.parse_args(argv)
    texts = load_texts(args.data, args.texts, args.tokenizer)
    table = Table(["steps", "tokens in checks, by seed"], args.output)
    for steps in args.steps:
        shares = (share_of_checks(texts, steps, seed, args.bf16) for seed in args.seeds)
        table.add([f"{steps:,}", ", ".join(f"{share:.1%}" for share in shares)])


if __name__ == "__main__":
    main()
