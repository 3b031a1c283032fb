"""Invariant 5: a traced pass holds what a plain one does."""

import pytest
import torch
import transformers as hf
from harness import assert_same_weights, train
from limited_device import simulated_device

from hf_adaptive_batch import AdaptiveBatchCallback


def llama(**config):
    torch.manual_seed(0)
    shape = {"hidden_size": 16, "intermediate_size": 48, "num_hidden_layers": 2, "num_attention_heads": 2}
    return hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=16, **shape, **config))


def lora():
    peft = pytest.importorskip("peft")
    config = peft.LoraConfig(r=2, target_modules="all-linear", task_type="CAUSAL_LM")
    return peft.get_peft_model(llama().bfloat16(), config)


def only_biases():
    model = llama(attention_bias=True, mlp_bias=True)
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name.endswith("bias"))
    return model


@pytest.mark.parametrize(("model", "bf16"), [(lora, True), (only_biases, False)])
def test_a_tested_step_takes_the_stock_steps_memory_and_gives_its_weights(model, bf16):
    rows = torch.randint(3, 16, (32, 32), generator=torch.Generator().manual_seed(0)).tolist()
    data, collator = [{"input_ids": row, "labels": row} for row in rows], {"data_collator": hf.default_data_collator}

    def run(callback):
        with simulated_device() as usage:
            settings = {"bf16": bf16, "num_train_epochs": 1, "per_device_train_batch_size": 8}
            return train(callback, model(), data, hf.Trainer, collator, **settings).model, usage.peak

    callback = AdaptiveBatchCallback(eta=1e6, test_every=2, max_batch_size=16, noise_cap=2, estimator="layerwise")
    (ours, peak), (stock, stock_peak) = run(callback), run(None)
    assert callback.history
    assert peak <= 1.15 * stock_peak
    assert_same_weights(ours, stock)
