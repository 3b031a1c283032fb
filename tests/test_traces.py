"""Runs do what the releases did. `tests/support/traces.py` wrote their traces, at 256ee2e, 2f02970 and a60b005."""

import json
from pathlib import Path

import pytest
from traces import in_two_processes, trace

RELEASES = [json.loads(file.read_text("utf-8")) for file in sorted((Path(__file__).parent / "traces").iterdir())]
RUNS = dict.fromkeys(run for release in RELEASES for run in release)


def assert_as_released(run, found):
    for stored in (release[run] for release in RELEASES if run in release):
        assert found == {key: pytest.approx(value) if type(value) is float else value for key, value in stored.items()}


@pytest.mark.parametrize("run", [run for run in RUNS if not run.endswith("two processes")])
def test_a_run_keeps_its_steps_tests_rates_and_weights(run):
    assert_as_released(run, trace(*run.split(", ")))


@pytest.mark.long
def test_so_does_a_run_in_two_processes(tmp_path):
    runs = [run for run in RUNS if run.endswith("two processes")]
    for run, found in zip(runs, in_two_processes(tmp_path, [run.split(", ")[:2] for run in runs]), strict=True):
        assert_as_released(run, found)
