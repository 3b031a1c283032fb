"""TRL averages its metrics over passes. They must not depend on how a step is cut."""

import random

import datasets
import pytest
import torch
import transformers as hf
import trl
import zoo
from harness import arguments, make_trainer

from hf_adaptive_batch import AdaptiveBatchCallback

pytestmark = pytest.mark.long


def decoder():
    torch.manual_seed(0)
    shape = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    return hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=len(zoo.tokenizer()), initializer_range=0.5, **shape))


def logged(kind, data, batch, accumulation, **options):
    settings = {"per_device_train_batch_size": batch, "gradient_accumulation_steps": accumulation, "bf16": False}
    settings |= {"learning_rate": 0, "num_train_epochs": 1, "logging_steps": 2, "gradient_checkpointing": False}
    callbacks = [AdaptiveBatchCallback(regroup=True, **options)] if options else []
    parts = {"train_dataset": datasets.Dataset.from_list(data), "processing_class": zoo.tokenizer()}
    if kind == "DPO":
        parts["ref_model"] = decoder().apply(lambda module: [p.data.mul_(0.9) for p in module.parameters(False)])
    args = arguments(getattr(trl, f"{kind}Config"), **settings)
    trainer = getattr(trl, f"{kind}Trainer")(decoder(), args=args, callbacks=callbacks, **parts)
    trainer.train()
    return trainer.state.log_history[0]


def words(draw):
    vocabulary = sorted(zoo.tokenizer().get_vocab(), key=zoo.tokenizer().get_vocab().get)[4:]
    return " " + " ".join(draw.choices(vocabulary, k=draw.choice([2, 3, 4, 25]))) + " "


@pytest.mark.parametrize("tokens", [60, 400])
def test_dpos_means_over_pairs_are_the_stock_runs_and_those_over_tokens_are_the_steps(tokens):
    draw = random.Random(0)
    data = [{"prompt": words(draw)[:-1], "chosen": words(draw), "rejected": words(draw)} for _ in range(16)]
    ours, stock, in_one_pass = (
        logged("DPO", data, 1, 8, max_micro_batch_tokens=tokens),
        logged("DPO", data, 1, 8),
        logged("DPO", data, 8, 1),
    )
    for key in ("rewards/accuracies", "rewards/margins", "logps/chosen", "num_tokens"):
        assert ours[key] == pytest.approx(stock[key], rel=1e-4, abs=1e-5)
    for key in ("entropy", "mean_token_accuracy", "logits/chosen", "logits/rejected"):
        assert ours[key] == pytest.approx(in_one_pass[key], rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("tokens", [30, 400])
def test_sfts_means_over_tokens_do_not_depend_on_the_cut_and_the_user_is_told(tokens, warnings):
    draw = random.Random(0)
    data = [{"text": words(draw)} for _ in range(16)]
    ours, in_one_pass = logged("SFT", data, 1, 8, max_micro_batch_tokens=tokens), logged("SFT", data, 8, 1)
    for key in ("entropy", "mean_token_accuracy", "num_tokens"):
        assert ours[key] == pytest.approx(in_one_pass[key], rel=1e-4)
    assert sum("the same weight: `entropy`, `mean_token_accuracy`" in line for line in warnings) == 1


def test_a_minimum_is_said_to_differ(warnings):
    class Noting(hf.Trainer):
        def compute_loss(self, model, inputs, *args, **kwargs):
            self._metrics["train"].setdefault("min_index", []).append(int(inputs["index"].min()))
            return super().compute_loss(model, inputs, *args, **kwargs)

    trainer = make_trainer(AdaptiveBatchCallback(regroup=True), cls=Noting, gradient_accumulation_steps=4, max_steps=2)
    trainer._metrics = {"train": {}}
    trainer.train()
    assert sum("`min_index` is now taken over other passes" in line for line in warnings) == 1
