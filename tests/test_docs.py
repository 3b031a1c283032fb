"""The manual's snippets run, and its links lead somewhere."""

import re
import sys
from pathlib import Path
from types import ModuleType

import datasets
import pytest
import torch
import transformers
import zoo

from hf_adaptive_batch import AdaGradNorm, AdaptiveBatchCallback

pytestmark = pytest.mark.long

ROOT = Path(__file__).parents[1]
RECIPES = ROOT / "docs" / "recipes.md"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run(snippet, monkeypatch, **given):
    script = ModuleType("snippet")  # the Trainer pickles its arguments, whose class must be importable
    monkeypatch.setitem(sys.modules, "snippet", script)
    vars(script).update(given)
    exec(snippet, vars(script))


def assert_each_run_grew(messages, snippet):
    sizes = re.findall(r"The batch (?:went from (\d+) to (\d+)|stayed)", "\n".join(messages))
    assert len(sizes) >= snippet.count(".train(")
    assert all(int(largest or 0) > int(first or 0) for first, largest in sizes), messages


def blocks(count):
    return [{"input_ids": row, "labels": row} for row in zoo.tokens(count * 6).view(count, 6)]


def texts(count):
    return [" ".join(f"w{token}" for token in zoo.tokens(4 + index % 5).tolist()) for index in range(count)]


def embeddings():
    from sentence_transformers import SentenceTransformer

    transformers.BertModel(transformers.BertConfig(**zoo.TEXT)).save_pretrained("bert")
    zoo.tokenizer().save_pretrained("bert")
    return SentenceTransformer("bert"), datasets.Dataset.from_dict({"anchor": texts(1200), "positive": texts(1200)})


RECIPE_INPUTS = [
    lambda: (zoo.LLAMA.build(), datasets.Dataset.from_dict({"text": texts(1200)})),
    lambda: (zoo.LLAMA.build(), datasets.Dataset.from_list(blocks(4800)).to_iterable_dataset()),
    embeddings,
]


@pytest.mark.parametrize(("snippet", "inputs"), list(zip(snippets(RECIPES), RECIPE_INPUTS, strict=True)), ids=range(3))
def test_a_recipe_grows_the_batch(snippet, inputs, messages, monkeypatch):
    torch.manual_seed(0)
    model, dataset = inputs()
    run(snippet, monkeypatch, model=model, dataset=dataset, tokenizer=zoo.tokenizer())
    assert_each_run_grew(messages, snippet)


@pytest.mark.parametrize(
    "snippet",
    [snippet for page in PAGES[1:] if page != RECIPES for snippet in snippets(page)],
    ids=lambda text: text[:30],
)
def test_another_snippet_does_what_it_shows(snippet, messages, monkeypatch):
    names = {"Trainer": transformers.Trainer, "TrainingArguments": transformers.TrainingArguments}
    args, model = transformers.TrainingArguments("out", logging_steps=2), zoo.LLAMA.build()
    steps = []
    monkeypatch.setattr(AdaGradNorm, "step", lambda self, closure=None: steps.append(self.defaults["granularity"]))
    run(
        snippet,
        monkeypatch,
        model=model,
        args=args,
        data=blocks(64),
        AdaptiveBatchCallback=AdaptiveBatchCallback,
        **names,
    )
    if "AdaGradNorm" in snippet:
        assert steps == ["unit"] * 24
    else:
        assert_each_run_grew(messages, snippet)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        if "://" not in target:
            file = page.parent / target if target else page
            assert file.exists(), target
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE) if anchor else [""]
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], (target, anchor)
