"""Pinned runs do what release 0.2.0 did. `tests/support/traces.py` wrote the stored traces at commit 256ee2e."""

import json
from pathlib import Path

import pytest
from traces import trace

STORED = json.loads((Path(__file__).parent / "traces" / "0.2.0.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("run", STORED)
def test_a_run_keeps_its_passes_tests_rates_and_weights(run):
    expected = {key: pytest.approx(value) if type(value) is float else value for key, value in STORED[run].items()}
    assert trace(*run.split(", ")) == expected
