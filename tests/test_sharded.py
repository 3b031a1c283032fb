"""FSDP2 and DeepSpeed ZeRO on two CPU processes, against an unsharded run on the same micro-batches."""

import pytest
import scenarios
import transformers
from launching import launch

ZERO = ["zero1", "zero2", "zero3"]


def launch_with_resumes(folder, engines, **environment):
    runs = [f"sharded:{engine}{resume}" for engine in engines for resume in ("", ":checkpoint-3")]
    return launch(folder, 2, *runs, **environment)


@pytest.fixture(scope="module")
def deepspeed_results(tmp_path_factory):
    return launch_with_resumes(tmp_path_factory.mktemp("zero"), ZERO, DS_ACCELERATOR="cpu")


def assert_agrees(results, engine, unsharded):
    whole, other = results[f"sharded:{engine}"]
    resumed, _ = results[f"sharded:{engine}:checkpoint-3"]
    assert whole["history"] == other["history"]
    assert whole["history"][0]["next_batch_size"] > 4
    assert whole["history"] == [pytest.approx(test, rel=1e-3) for test in unsharded["history"]]
    for key in ("batch_size", "loss"):
        expected = [row[key] for row in unsharded["rows"]]
        assert [row[key] for row in whole["rows"]] == pytest.approx(expected, rel=1e-4)
    assert resumed["history"] == [pytest.approx(test, rel=1e-5) for test in whole["history"]]
    assert resumed["rows"] == [pytest.approx(row, rel=1e-5) for row in whole["rows"]]


@pytest.mark.parametrize("engine", ZERO)
def test_deepspeed(deepspeed_results, engine):
    run = deepspeed_results[f"sharded:{engine}"][0]
    assert (run["wrapper"], run["stage"], run["is_sharded"]) == ("DeepSpeedEngine", int(engine[-1]), engine == "zero3")
    assert_agrees(deepspeed_results, engine, scenarios.sharded("adam"))


@pytest.mark.skipif(not hasattr(transformers, "DistributedConfig"), reason="the only way to FSDP2 on a CPU")
def test_fsdp2():
    results = launch_with_resumes(".", ["fsdp2"])
    assert results["sharded:fsdp2"][0]["is_sharded"]
    assert_agrees(results, "fsdp2", scenarios.sharded("sgd"))
