"""The manual's snippets run, and its links lead somewhere."""

import re
import sys
from pathlib import Path
from types import ModuleType

import pytest
import transformers
import zoo

from hf_adaptive_batch import AdaptiveBatchCallback

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_readmes_first_snippet_runs_on_its_own_and_grows(messages):
    exec(snippets(PAGES[0])[0], {"__name__": "__main__"})
    assert "The batch went from 8 to 48" in messages[-1]


@pytest.mark.parametrize(
    "snippet", [snippet for page in PAGES[1:] for snippet in snippets(page)], ids=lambda text: text[:30]
)
def test_a_snippet_trains_the_model(snippet, monkeypatch):
    model = zoo.LLAMA.build()
    before = model.lm_head.weight.clone()
    given = {
        "model": model,
        "args": transformers.TrainingArguments("out", logging_steps=2),
        "data": [{"input_ids": row, "labels": row} for row in zoo.tokens(64 * 6).view(64, 6)],
        "Trainer": transformers.Trainer,
        "TrainingArguments": transformers.TrainingArguments,
        "AdaptiveBatchCallback": AdaptiveBatchCallback,
    }
    script = ModuleType("snippet")  # the Trainer pickles its arguments, whose class must be importable
    monkeypatch.setitem(sys.modules, "snippet", script)
    vars(script).update(given)
    exec(snippet, vars(script))
    assert not model.lm_head.weight.cpu().equal(before)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]*)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if "://" not in target and not (page.parent / target).exists()] == []
