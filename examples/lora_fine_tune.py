"""
Fine-tune a language model with LoRA on GSM8K's word problems, one text at a time with eight accumulation steps.

    python examples/lora_fine_tune.py --output_dir out

A device batch of 1 leaves room for the longest text, so most forward passes are nearly empty. With `regroup=True`, the
short texts of a step share a pass, which gives the same gradient in less time.

Every argument of `SFTConfig` and every `--adaptive_*` option is a flag. `--adaptive_monitor_only` keeps the batch at 8
and still regroups, and `--adaptive_regroup false` turns regrouping off.
"""

from dataclasses import dataclass, field

import datasets
import torch
from config_files import parse_arguments
from peft import LoraConfig
from transformers import AutoModelForCausalLM, AutoTokenizer, set_seed
from trl import SFTConfig, SFTTrainer

from hf_adaptive_batch import AdaptiveBatchArguments, AdaptiveBatchCallback


@dataclass
class Experiment:
    model_name: str = field(
        default="HuggingFaceTB/SmolLM2-135M-Instruct", metadata={"help": "On the Hub, or a folder."}
    )
    data_file: str | None = field(
        default=None, metadata={"help": "JSON lines with a `question` and an `answer`, in place of GSM8K from the Hub."}
    )
    max_train_samples: int | None = field(default=None, metadata={"help": "Train on the first so many problems."})
    lora_rank: int = 8


@dataclass
class Arguments(AdaptiveBatchArguments, SFTConfig):
    pass


DEFAULTS = {
    "per_device_train_batch_size": 1,
    "gradient_accumulation_steps": 8,
    "adaptive_regroup": True,
    "learning_rate": 2e-4,
    "num_train_epochs": 1,
    "bf16": torch.cuda.is_available() and torch.cuda.is_bf16_supported(),
}


def load_problems(experiment: Experiment) -> datasets.Dataset:
    try:
        if experiment.data_file:
            problems = datasets.load_dataset("json", data_files=experiment.data_file, split="train")
        else:
            problems = datasets.load_dataset("openai/gsm8k", "main", split="train")  # Cobbe et al., 2021
    except (OSError, datasets.exceptions.DatasetsError) as error:
        source = experiment.data_file or "openai/gsm8k"
        raise SystemExit(f"Cannot load {source}: {error}\nGive --data_file a file of JSON lines.") from None
    if not {"question", "answer"} <= set(problems.column_names):
        raise SystemExit(f"Each line of {experiment.data_file} needs a `question` and an `answer`.")
    problems = problems.take(min(experiment.max_train_samples or len(problems), len(problems)))
    return problems.map(lambda problem: {"text": f"{problem['question']}\n{problem['answer']}"})


def main(argv: list[str] | None = None) -> SFTTrainer:
    experiment, args = parse_arguments((Experiment, Arguments), argv, DEFAULTS)
    problems = load_problems(experiment)
    set_seed(args.seed)
    dtype = torch.bfloat16 if args.bf16 else torch.float32
    trainer = SFTTrainer(
        AutoModelForCausalLM.from_pretrained(experiment.model_name, dtype=dtype),
        args,
        train_dataset=problems,
        processing_class=AutoTokenizer.from_pretrained(experiment.model_name),
        peft_config=LoraConfig(r=experiment.lora_rank, target_modules="all-linear", task_type="CAUSAL_LM"),
        callbacks=[AdaptiveBatchCallback()],  # it reads the `adaptive_*` arguments
    )
    trainer.train(resume_from_checkpoint=args.resume_from_checkpoint)
    trainer.save_model()
    trainer.save_state()
    return trainer


if __name__ == "__main__":
    main()
