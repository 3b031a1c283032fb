import json
from pathlib import Path

import lora_fine_tune
import pytest
import torch
import zoo
from transformers import DefaultFlowCallback, LlamaModel

pytestmark = pytest.mark.long


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")


def test_the_example_takes_fewer_passes_to_the_same_adapter(monkeypatch):
    zoo.LLAMA.build().save_pretrained("model")
    zoo.tokenizer().save_pretrained("model")
    rows = [{"question": f"w{5 + index % 9} " * (2 + index % 5), "answer": "w6"} for index in range(40)]
    Path("train.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    passes, adapters, forward = [], [], LlamaModel.forward

    def counted(*args, **kwargs):
        passes[-1][-1] += 1
        return forward(*args, **kwargs)

    monkeypatch.setattr(LlamaModel, "forward", counted)
    monkeypatch.setattr(DefaultFlowCallback, "on_optimizer_step", lambda *args, **kwargs: passes[-1].append(0))
    flags = ["--model_name", "model", "--data_file", "train.jsonl", "--output_dir", "out", "--use_cpu"]
    for more in (["--adaptive_regroup", "false"], []):
        passes.append([0])
        trainer = lora_fine_tune.main([*flags, "--optim", "sgd", "--learning_rate", "0.5", *more])
        adapters.append([weight for name, weight in trainer.model.named_parameters() if "lora_B" in name])
    whole, regrouped = (min(steps[:-1]) for steps in passes)  # a step with a check has more
    assert whole == 8 and regrouped <= 2
    assert max(weight.abs().max() for weight in adapters[0]) > 1e-3
    torch.testing.assert_close(*adapters, rtol=0, atol=1e-5)


@pytest.mark.parametrize(("content", "message"), [(None, "Cannot load"), ('{"text": "a"}', "needs a `question`")])
def test_bad_data_gets_one_message(content, message):
    if content:
        Path("train.jsonl").write_text(content)
    with pytest.raises(SystemExit, match=message):
        lora_fine_tune.main(["--data_file", "train.jsonl", "--use_cpu"])
