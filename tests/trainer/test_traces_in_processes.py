"""Two processes that differ: in their streams, in what their code reads, and in their free memory."""

import pytest
import torch
from launching import launch

pytestmark = pytest.mark.long

STREAMS = ["prepared:96,96", "prepared:48,120", "sized:120,48", "unprepared:42,26"]
SCENARIOS = [
    *(f"own_streams:{streams}" for streams in STREAMS),
    *("exact_sizes", "one_empty_stream", "main_process_reads_step", "no_room_to_trace", "collective_in_forward_pass"),
]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    found = launch(tmp_path_factory.mktemp("traces"), 2, *(f"trace_scenarios.{name}" for name in SCENARIOS))
    return {name.partition(".")[2]: result for name, result in found.items()}


def samples(steps):
    return [index for step in steps for index in step]


@pytest.mark.parametrize("streams", STREAMS)
def test_a_stream_for_each_process_gives_the_stock_runs_samples(results, streams):
    runs = results[f"own_streams:{streams}"]
    assert len(runs[0]["grown"]) < 14
    for name in ("constant", "grown"):
        ours, stock = (sorted(samples(runs[0][run]) + samples(runs[1][run])) for run in (name, "stock"))
        assert ours == stock
    for run in runs:
        assert run["constant"] == run["stock"]


@pytest.mark.parametrize("streams", STREAMS)
def test_each_process_resumes_at_its_place(results, streams):
    for run in results[f"own_streams:{streams}"]:
        assert len(run["resumed"]) > 2
        for step, resumed in run["resumed"].items():
            assert resumed == run["grown"][step:]


def test_a_step_of_any_size_takes_the_streams_batches_in_turn(results):
    in_turn = [200 * rank + start + row for start in range(0, 200, 4) for rank in range(2) for row in range(4)]
    ends = [0, 8, 16, 29, 42, 55, 68]
    for step, (indices, error) in enumerate(results["exact_sizes"][0]):
        assert indices == sorted(in_turn[ends[step] : ends[step + 1]])
        assert error < 1e-10


def test_an_empty_stream_does_not_hang_the_others(results):
    (steps, first), (_, second) = results["one_empty_stream"]
    assert steps == 4
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def test_all_keep_whole_batches_if_the_main_process_reads_the_step(results):
    for passes in results["main_process_reads_step"]:
        assert [4] * 4 in passes and max(map(max, passes)) == 4


def test_a_traced_pass_that_does_not_fit_costs_only_its_test(results):
    for tests, ours, stock in results["no_room_to_trace"]:
        assert tests >= 1
        torch.testing.assert_close(ours, stock, rtol=0, atol=1e-12)


def test_a_forward_pass_with_a_collective_is_tested_without_passes_of_its_own(results):
    assert min(results["collective_in_forward_pass"]) >= 1
