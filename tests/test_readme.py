"""It needs nothing but the package, so it also runs at the oldest supported versions."""

import re
from pathlib import Path

import torch
import toys
from plain import passes, run, sizes

from hf_adaptive_batch import AdaptiveBatchCallback

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")


def test_the_readmes_snippet_runs_on_its_own_and_grows(messages):
    torch.manual_seed(0)
    exec(re.search(r"```python\n(.*?)```", README, re.DOTALL)[1], {"__name__": "__main__"})
    steps, largest = re.search(r"([\d,]+) steps on 12,000 samples.* from 8 to (\d+)", messages[-1]).groups()
    assert int(steps.replace(",", "")) < 1500 / 2 and int(largest) >= 32


def test_each_line_of_the_readmes_table_does_what_its_row_says():
    lines = re.findall(r"\| `(AdaptiveBatchCallback\(.*?\))` \|", README)
    *_, papers = callbacks = [eval(line, {"AdaptiveBatchCallback": AdaptiveBatchCallback}) for line in lines]
    settings = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 4, "num_train_epochs": 1}
    runs = [run([callback], toys.CountingTokenModel(), toys.texts(240), **settings) for callback in callbacks]
    assert [sizes(each)[0] for each in runs] == [4, 4, 1, 4]
    assert [len(passes(each)[0]) for each in runs[:2]] == [4, 1]
    assert [test["step"] for test in papers.history] == [*range(1, len(papers.history) + 1)]
    assert papers.history[-1]["next_batch_size"] > 16


def test_the_readmes_script_takes_its_flags(monkeypatch, messages):
    script = re.findall(r"```python\n(.*?)```", README, re.DOTALL)[1]
    monkeypatch.setattr("sys.argv", re.search(r"^accelerate launch (.*)", README, re.MULTILINE)[1].split())
    exec(
        script,
        {"model": toys.Classifier().float(), "data": [row | {"x": row["x"].float()} for row in toys.points(640)]},
    )
    assert "starts at 8, below your usual 64" in messages[0]
