"""Pinned runs do what the releases did. `tests/support/traces.py` wrote their traces, at 256ee2e and 2f02970."""

import json
from pathlib import Path

import pytest
from traces import trace

RELEASES = [json.loads(file.read_text("utf-8")) for file in sorted((Path(__file__).parent / "traces").iterdir())]
STORED = RELEASES[-1]


def test_the_latest_traces_hold_all_earlier_ones():
    assert all(traces.items() <= STORED.items() for traces in RELEASES)


@pytest.mark.parametrize("run", STORED)
def test_a_run_keeps_its_passes_tests_rates_and_weights(run):
    expected = {key: pytest.approx(value) if type(value) is float else value for key, value in STORED[run].items()}
    assert trace(*run.split(", ")) == expected
