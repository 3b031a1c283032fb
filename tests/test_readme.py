"""It needs nothing but the package, so it also runs at the oldest supported versions."""

import re
from pathlib import Path

import torch


def test_the_readmes_snippet_runs_on_its_own_and_grows(messages):
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    torch.manual_seed(0)
    exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], {"__name__": "__main__"})
    steps, largest = re.search(r"([\d,]+) steps on 12,000 samples.* from 8 to (\d+)", messages[-1]).groups()
    assert int(steps.replace(",", "")) < 1500 / 2 and int(largest) >= 32
