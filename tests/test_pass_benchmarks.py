"""The benchmarks of passes run to their tables, and count what a plain loop counts. Nothing here is timed."""

import json
import re
import time
from pathlib import Path

import batch_norm_passes
import check_tokens
import lora_steps
import pytest
import text_passes
import zoo

pytestmark = pytest.mark.long

LENGTHS = [3 + 7 * index % 23 for index in range(64)]


@pytest.fixture(autouse=True)
def problems():
    Path("gsm8k").mkdir()
    rows = [{"question": "w5 " * (length - 1), "answer": "w6"} for length in LENGTHS]
    Path("gsm8k/train.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in rows * 2))
    zoo.tokenizer().save_pretrained("model")


def test_text_passes(capsys):
    text_passes.main([".", "--tokenizer", "model", "--texts", "32", "--shapes", "1x2", "--turns", "2", "--output", "t"])
    rows = Path("t").read_text().splitlines()
    assert len(rows) == 9 and all(row in capsys.readouterr().out for row in rows[-1:])
    assert re.search(r"^\| 1 × 2 \| grown 4-fold \| roomy( \| [\d.,]+){5} \|$", rows[-1])


def test_the_counts_and_the_price_are_those_of_the_batches():
    texts = [{"input_ids": [1] * 20 * length} for length in LENGTHS[:16]]
    run = text_passes.Run(texts, 2, 2, time.perf_counter, text_passes.Way("in order", "sequential"))
    for _ in range(3):
        run.take_turn()
    run.close()
    padded = [2 * 20 * max(LENGTHS[first : first + 2]) for first in range(4, 16, 2)]
    assert [each.tokens for each in run.passes] == padded
    assert run.per_token(float) == sum(padded) / (20 * sum(LENGTHS[4:16]))
    assert [text_passes.price(tokens) for tokens in (10, 768, 16384)] == pytest.approx([1.2, 2.15, 42.6])


def test_lora_steps(capsys):
    zoo.LLAMA.build().save_pretrained("model")
    lora_steps.main([".", "--model", "model", "--shapes", "1x4", "--steps", "2"])
    stock_tokens, tokens = re.search(r"\| 4\.0 → \S+ \| (\d+) → (\d+) \|", capsys.readouterr().out).groups()
    assert int(tokens) >= int(stock_tokens)  # single texts have no padding, so fewer would mean other texts


def test_check_tokens(capsys):
    check_tokens.main([".", "--tokenizer", "model", "--texts", "64", "--steps", "2", "8", "--seeds", "0"])
    short, long = map(float, re.findall(r"\| ([\d.]+)% \|", capsys.readouterr().out))
    assert short > long > 0


def test_batch_norm_passes(capsys):
    batch_norm_passes.main(["--model", "test_resnet", "--batch_sizes", "16", "--turns", "1"])
    assert re.search(r"\| 8 → 16 \| \d+ \| \d+\.\d\d \| \d+\.\d\d \|", capsys.readouterr().out)


def test_missing_data_gets_one_message():
    with pytest.raises(SystemExit, match="grade-school-math"):
        text_passes.main(["elsewhere"])
