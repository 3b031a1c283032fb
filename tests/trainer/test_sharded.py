"""FSDP2 and DeepSpeed ZeRO on two CPU processes, against an unsharded run on the same micro-batches."""

import pytest
import scenarios
import transformers
from launching import launch

pytestmark = pytest.mark.long

ZERO = ["zero1", "zero2", "zero3"]


def with_resumes(engines):
    return [f"sharded:{engine}{resume}" for engine in engines for resume in ("", ":checkpoint-3")]


@pytest.fixture(scope="module")
def deepspeed_results(tmp_path_factory):
    return launch(
        tmp_path_factory.mktemp("zero"),
        2,
        *with_resumes(ZERO),
        "carrying:zero2",
        "carrying:zero3",
        "lopsided:zero2",
        "lopsided:zero3",
        "stepping_each_pass",
        DS_ACCELERATOR="cpu",
    )


def assert_agrees_with_unsharded(whole, other):
    unsharded = scenarios.sharded("none")
    assert whole["history"] == other["history"]
    assert whole["history"][0]["next_batch_size"] > 4
    assert whole["history"] == [pytest.approx(test, rel=1e-3) for test in unsharded["history"]]
    for key in ("batch_size", "loss"):
        expected = [row[key] for row in unsharded["rows"]]
        assert [row[key] for row in whole["rows"]] == pytest.approx(expected, rel=1e-4)


def assert_resumes(results, engine):
    whole, resumed = results[f"sharded:{engine}"][0], results[f"sharded:{engine}:checkpoint-3"][0]
    assert resumed["history"] == [pytest.approx(test, rel=1e-5) for test in whole["history"]]
    assert resumed["rows"] == [pytest.approx(row, rel=1e-5) for row in whole["rows"]]


def assert_carries_adam(run):
    expected = [row["loss"] for row in scenarios.carrying("none")["rows"]]
    assert [row["loss"] for row in run["rows"]] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("engine", ZERO[1:])
def test_deepspeed_carries_adam_along(deepspeed_results, engine):
    assert_carries_adam(deepspeed_results[f"carrying:{engine}"][0])


@pytest.mark.parametrize("engine", ZERO)
def test_deepspeed(deepspeed_results, engine):
    run, other = deepspeed_results[f"sharded:{engine}"]
    assert (run["wrapper"], run["stage"], run["is_sharded"]) == ("DeepSpeedEngine", int(engine[-1]), engine == "zero3")
    assert_agrees_with_unsharded(run, other)
    assert_resumes(deepspeed_results, engine)


@pytest.mark.parametrize("engine", ZERO[1:])
def test_deepspeed_merges_passes_whose_numbers_differ_between_the_processes(deepspeed_results, engine):
    scenarios.assert_lopsided_run_agrees(deepspeed_results[f"lopsided:{engine}"])


def test_an_engine_that_steps_more_than_once_stops_the_run(deepspeed_results):
    assert "took 4 optimizer steps in place of one" in deepspeed_results["stepping_each_pass"][0]


@pytest.mark.skipif(not hasattr(transformers, "DistributedConfig"), reason="FSDP2 does not run on a CPU here")
def test_fsdp2():
    results = launch(".", 2, "sharded:fsdp2_at_load", *with_resumes(["fsdp2"]), "carrying:fsdp2", "lopsided:fsdp2")
    scenarios.assert_lopsided_run_agrees(results["lopsided:fsdp2"])
    assert_carries_adam(results["carrying:fsdp2"][0])
    for engine in ("fsdp2_at_load", "fsdp2"):
        assert results[f"sharded:{engine}"][0]["is_sharded"]
        assert_agrees_with_unsharded(*results[f"sharded:{engine}"])
    assert_resumes(results, "fsdp2")
