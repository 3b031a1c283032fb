"""
Usual recipes, on models that are scaled down in proportion.

    python benchmarks/recipes.py memory [--recipes LoRA ViT]
    python benchmarks/recipes.py time

`memory` gives the peak of a whole run with the micro-batch held at the user's, checks and tests included, as a multiple
of the stock run's, and beside it the peak of the stock Trainer's own gradient accumulation. It then runs all defaults
on a device with 1.2 times the stock peak. Without a GPU, that device is simulated. `time` gives the cost of a tested
step of SFTTrainer; run nothing beside it.
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import datasets
import peft
import torch
import transformers as hf
import trl
import trl.trainer.utils
from limited_device import cuda_device, simulated_device
from methods import Stepper
from step_cost import median_with_error, seconds
from tokenizers import Tokenizer, models

from hf_adaptive_batch import AdaptiveBatchCallback

# As in decoders of about a billion parameters, the tied embedding holds about a quarter of the weights.
VOCABULARY, WIDTH, LAYERS, BATCH = 4096, 256, 4, 4
ON_GPU = torch.cuda.is_available()
_SHAPE = {"hidden_size": WIDTH, "num_hidden_layers": LAYERS, "num_attention_heads": 4, "intermediate_size": 4 * WIDTH}


def _arguments(cls: type, folder: str, **settings: Any) -> Any:
    usual = {"per_device_train_batch_size": BATCH, "learning_rate": 1e-4, "optim": "adamw_torch_fused", "bf16": False}
    quiet = {"save_strategy": "no", "report_to": [], "disable_tqdm": True, "log_level": "error", "use_cpu": not ON_GPU}
    return cls(folder, **usual | quiet | settings)


def _texts(count: int, longest: int) -> list[list[int]]:
    generator = torch.Generator().manual_seed(0)
    lengths = torch.randint(longest // 2, longest + 1, [count], generator=generator)
    return [torch.randint(3, VOCABULARY, [length], generator=generator).tolist() for length in lengths]


def sft(
    folder: str,
    lora: bool = False,
    quantised: bool = False,
    checkpointing: bool = True,
    length: int = 128,
    **settings: Any,
) -> hf.Trainer:
    config = hf.LlamaConfig(vocab_size=VOCABULARY, tie_word_embeddings=True, **_SHAPE)
    # In bfloat16, a full fine-tune keeps float32 weights under autocast, and LoRA's frozen ones are loaded in half.
    dtype = torch.bfloat16 if lora and settings.get("bf16") else torch.float32
    model = hf.AutoModelForCausalLM.from_config(config, dtype=dtype)
    if quantised:
        model.save_pretrained(folder)
        del model
        model = hf.LlamaForCausalLM.from_pretrained(
            folder, quantization_config=hf.BitsAndBytesConfig(load_in_4bit=True)
        )
        for parameter in model.parameters():  # a loaded file is mapped, where a device would hold a copy
            parameter.data = parameter.data.clone()
    words = Tokenizer(models.WordLevel({f"<{index}>": index for index in range(VOCABULARY)}, unk_token="<0>"))
    return trl.SFTTrainer(
        model,
        _arguments(trl.SFTConfig, folder, gradient_checkpointing=checkpointing, **settings),
        train_dataset=datasets.Dataset.from_dict({"input_ids": _texts(1024, length)}),
        processing_class=hf.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="<0>", eos_token="<2>"),
        peft_config=peft.LoraConfig(r=4, target_modules="all-linear", task_type="CAUSAL_LM") if lora else None,
    )


def frozen_backbone(folder: str, **settings: Any) -> hf.Trainer:
    model = hf.BertForSequenceClassification(hf.BertConfig(vocab_size=VOCABULARY, **_SHAPE))
    model.bert.requires_grad_(False)
    data = [{"input_ids": (text * 2)[:128], "labels": index % 2} for index, text in enumerate(_texts(1024, 128))]
    return hf.Trainer(model, _arguments(hf.TrainingArguments, folder, **settings), train_dataset=data)


def vit(folder: str, **settings: Any) -> hf.Trainer:
    model = hf.ViTForImageClassification(hf.ViTConfig(image_size=112, patch_size=8, num_labels=10, **_SHAPE))
    pixels = torch.randn(16, 3, 112, 112).numpy().copy()  # on the host
    data = [{"pixel_values": pixels[index % 16], "labels": index % 10} for index in range(1024)]
    return hf.Trainer(model, _arguments(hf.TrainingArguments, folder, **settings), train_dataset=data)


RECIPES: dict[str, Callable[..., hf.Trainer]] = {
    "full SFT": sft,
    "LoRA": partial(sft, lora=True),
    "QLoRA": partial(sft, lora=True, quantised=True),
    "full SFT, bfloat16": partial(sft, bf16=True),
    "full SFT, bfloat16, no checkpointing": partial(sft, bf16=True, checkpointing=False),
    "LoRA, bfloat16": partial(sft, lora=True, bf16=True),
    "LoRA, bfloat16, no checkpointing": partial(sft, lora=True, bf16=True, checkpointing=False),
    "frozen backbone": frozen_backbone,
    "ViT": vit,
}
TIMED = {
    f"{kind}, {layout}": partial(sft, lora=kind == "LoRA", **settings)
    for kind in ("full", "LoRA")
    for layout, settings in (("padded", {}), ("packed", {"packing": True, "max_length": 128, "length": 48}))
}


def _train(recipe: Callable[..., hf.Trainer], callback: AdaptiveBatchCallback | None, **settings: Any) -> None:
    hf.set_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        trainer = recipe(folder, **settings)
        trainer.remove_callback(hf.PrinterCallback)
        if callback:
            trainer.add_callback(callback)
        trainer.train()


def memory_row(name: str, steps: int) -> tuple[str, bool]:
    """The table's row, and whether the promises hold."""
    device, recipe = cuda_device if ON_GPU else simulated_device, RECIPES[name]
    with device() as stock:
        _train(recipe, None, max_steps=3)
    with device() as accumulating:
        _train(recipe, None, max_steps=2, gradient_accumulation_steps=3)
    with device() as held:
        callback = AdaptiveBatchCallback(max_batch_size=3 * BATCH, max_micro_batch_size=BATCH, test_every=2)
        _train(recipe, callback, max_steps=4)
    with device() as tested:  # the batch has grown, and is tested again
        _train(
            recipe,
            AdaptiveBatchCallback(noise_cap=8, max_batch_size=64, max_micro_batch_size=BATCH, test_every=2),
            max_steps=4,
        )
    with device(1.2 * stock.peak) as full:
        _train(recipe, callback := _StoppingCallback(steps), num_train_epochs=4)
    ratio = max(held.peak, tested.peak) / stock.peak
    limit = callback.run_state["micro_batch_limit"] or BATCH
    cells = [
        name,
        f"{stock.peak / 2**20:.0f} MiB",
        f"{ratio:.2f}",
        f"{accumulating.peak / stock.peak:.2f}",
        f"{BATCH} → {callback.batch_size}",
        limit,
        full.shortages,
    ]
    return f"| {' | '.join(map(str, cells))} |", ratio <= 1.15 and callback.batch_size > BATCH and limit >= BATCH


class _StoppingCallback(AdaptiveBatchCallback):
    """The defaults, until two grown steps have been taken, or for at most `steps`."""

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.steps = steps

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        is_shown = self.samples_seen >= (state.global_step + 2) * BATCH
        control.should_training_stop |= is_shown or state.global_step >= self.steps


def time_row(name: str, turns: int) -> str:
    """At a constant batch. `eta` is so large that no test asks for more."""
    with tempfile.TemporaryDirectory() as folder:
        plain, tested = (TIMED[name](folder, max_steps=10**6, per_device_train_batch_size=8) for _ in range(2))
        tested.add_callback(AdaptiveBatchCallback(eta=1e6, test_every=1))
        steppers = Stepper(plain), Stepper(tested)
        for step in steppers * 2:
            step()
        ratios = [1 / seconds(steppers[0]) * seconds(steppers[1]) for _ in range(turns)]
        for step in steppers:
            step.close()
    return "| {} | {:.2f} ± {:.2f} |".format(name, *median_with_error(ratios))


def main(argv: list[str] | None = None) -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("measure", choices=("memory", "time"))
    parser.add_argument("--recipes", nargs="+", choices=[*RECIPES, *TIMED])
    parser.add_argument("--steps", type=int, default=200, help="at most, of the run with all defaults")
    parser.add_argument("--turns", type=int, default=20)
    args, holds = parser.parse_args(argv), True
    warnings.simplefilter("ignore")
    datasets.disable_progress_bars()
    hf.logging.disable_progress_bar()
    # TRL's usual tile of the vocabulary would dwarf this model.
    with mock.patch.object(trl.trainer.utils, "_CHUNKED_LOGPROB_CHUNK_SIZE", VOCABULARY // 4, create=True):
        if args.measure == "time":
            print("| SFTTrainer | tested ÷ plain step |\n| --- | --- |")
            for name in args.recipes or TIMED:
                print(time_row(name, args.turns), flush=True)
            return True
        print("| recipe | stock peak | peak ÷ stock | accumulation ÷ stock | batch at 1.2× | micro-batch | shortages |")
        print("| --- " * 7 + "|")
        for name in args.recipes or RECIPES:
            row, is_kept = memory_row(name, args.steps)
            print(row, flush=True)
            holds &= is_kept
    return holds


if __name__ == "__main__":
    raise SystemExit(0 if main() else "A recipe took over 1.15 times the stock peak, or did not grow at its own batch.")
