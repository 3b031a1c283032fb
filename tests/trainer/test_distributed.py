"""DDP on CPU processes, against one process with the same global batch."""

import functools
from dataclasses import replace
from itertools import chain

import grouping
import plain
import pytest
import scenarios
import torch
import toys
from harness import ARGUMENT_NAMES, make_trainer, train
from launching import launch

pytestmark = pytest.mark.long

RUNS = [
    *(f"grow:classifier:{rule}:{name}" for rule in scenarios.RULES for name in ("func", "layerwise", "microbatch")),
    *(f"grow:{model}" for model in ("llama", "tokens", "ignoring", "stream")),
    "grow:llama:augmented:func",
]


@pytest.fixture(scope="module", params=[(2, "accelerate"), (3, None)], ids=str)
def results(request, tmp_path_factory):
    processes, tool = request.param
    return launch(tmp_path_factory.mktemp("ddp"), processes, *RUNS, "gathering", tool=tool)


def assert_same_training(found, expected):
    assert [row["batch_size"] for row in found["rows"]] == [row["batch_size"] for row in expected["rows"]]
    assert [row["loss"] for row in found["rows"]] == pytest.approx([row["loss"] for row in expected["rows"]], rel=1e-5)
    assert found["history"] == [pytest.approx(test, rel=1e-4) for test in expected["history"]]
    torch.testing.assert_close(found["weights"], expected["weights"], rtol=0, atol=1e-6)


@functools.cache
def in_one_process(run):
    return scenarios.grow(*run.split(":")[1:])


@pytest.mark.parametrize("run", RUNS)
def test_several_processes_train_as_one(results, run):
    alone, ranks = in_one_process(run), results[run]
    assert alone["history"][-1]["next_batch_size"] > 6
    for rank in ranks:
        assert rank["wrapper"] == "DistributedDataParallel"
        assert rank["history"] == ranks[0]["history"]
        assert rank["syncs"] == len(alone["rows"])
        assert_same_training(rank, alone)
    for step, micro_batches in enumerate(alone["micro_batches"]):
        together = {index for rank in ranks for batch in rank["micro_batches"][step] for index in batch}
        assert together == {index for batch in micro_batches for index in batch}


def test_unequal_shares_can_be_gathered_and_leave_batch_norm_no_lone_sample(results):
    ranks = results["gathering"]
    assert [len(rank["micro_batches"][-1][0]) for rank in ranks] == [3, *[2] * (len(ranks) - 1)]  # the rest are fillers
    expected = [[index for rank in ranks for index in rank["micro_batches"][step][0]] for step in range(3)]
    assert all(rank["gathered"] == expected for rank in ranks)


GROUPED = [f"grouped:{loss}:trainer" for loss in grouping.LOSSES]
GROUPED += [
    f"grouped:{loss}:{order}" for loss in ("sample mean", "class weights") for order in ("sampler", "batch sampler")
]


MERGING = [f"merging:{order}:{short}" for order in ("indexed", "stream") for short in ("never", "forward", "backward")]


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    others = ["by_noise", "short_in_a_test", "without_room", "unprobed:yes", "unprobed:no", "unsharded"]
    others += [f"{name}{resume}" for name in ("static_graph", "self_sharding") for resume in ("", ":checkpoint-3")]
    others += [*MERGING, "merging:indexed:collective", "merging:indexed:error"]
    others += ["lopsided:none", "flat_on_a_full_device", "rebalanced"]
    return launch(tmp_path_factory.mktemp("pair"), 2, *GROUPED, *others)


@pytest.mark.parametrize("run", GROUPED)
def test_a_grown_step_on_two_processes_is_one_that_the_user_could_have_run(pair, run):
    ranks, (_, loss, order) = pair[run], run.split(":")
    steps = [first + second for first, second in zip(*(rank["micro_batches"] for rank in ranks), strict=True)]
    steps = [list(dict.fromkeys(map(tuple, step))) for step in steps]  # a filler repeats a batch
    steps = [[batch for batch in step if not any(set(batch) < set(other) for other in step)] for step in steps]
    assert max(sum(map(len, step)) for step in steps) >= 23
    assert sorted(index for step in steps for batch in step for index in batch) == sorted([*range(96)] * 2)
    settings = {"trainer_kwargs": {"data_collator": grouping.collate}, "remove_unused_columns": False}
    stock = train(None, grouping.Tagger(loss), grouping.tagged_texts(96), grouping.TRAINERS[order], **settings)
    grouping.assert_steps_are_the_users(stock, [list(chain(*step)) for step in steps], ranks[0]["steps"])


def test_the_noise_sets_the_same_sizes_on_two_processes_as_on_one(pair):
    alone = scenarios.by_noise()
    assert alone["history"][-1]["next_batch_size"] > 4
    assert_same_training(pair["by_noise"][1], alone)


def test_a_shortage_in_one_process_test_costs_only_that_test(pair):
    for rank in pair["short_in_a_test"]:
        assert [(test["step"], test["next_batch_size"]) for test in rank["history"]] == [(2, 48)]
        assert max(len(batch) for step in rank["micro_batches"] for batch in step) == 4


def test_several_processes_do_not_accumulate_without_the_memory_for_it(pair):
    assert [row["batch_size"] for row in pair["without_room"][0]["rows"]] == [8] * 4


def together(ranks):
    return [
        replace(own, micro_batches=own.micro_batches + other.micro_batches) for own, other in zip(*ranks, strict=True)
    ]


@pytest.mark.parametrize("run", MERGING)
def test_merged_passes_have_the_gradient_of_one_and_a_shortage_loses_nothing(pair, run):
    steps, data = together(pair[run]), toys.texts(280)
    assert sorted(index for step in steps for index in step.indices) == [*range(280)]
    plain.assert_gradients_of_one_pass(make_trainer(None, toys.CountingTokenModel()), data, steps)
    for rank in pair[run]:
        *merged, synchronising = map(len, rank[3].micro_batches)
        assert synchronising <= 4 and len(steps) == 5
        assert max(merged) > 8 if run.endswith("never") else max(merged) <= 8


def test_a_joined_pass_that_raises_on_one_process_is_redone_by_all_with_whole_batches(pair):
    steps, data = together(pair["merging:indexed:error"]), toys.texts(280)
    assert sorted(index for step in steps for index in step.indices) == [*range(280)]
    assert {len(batch) for step in steps for batch in step.micro_batches} == {4}
    plain.assert_gradients_of_one_pass(make_trainer(None, toys.CountingTokenModel()), data, steps)


def test_processes_whose_texts_need_different_numbers_of_passes_keep_in_step(pair):
    scenarios.assert_lopsided_run_agrees(pair["lopsided:none"])


def test_no_padding_free_pass_that_cannot_be_redone_is_larger_than_the_stock_runs(pair):
    for stock, steps in pair["flat_on_a_full_device"]:
        assert sum(map(sum, steps)) == sum(map(sum, stock))
        assert len(steps) < len(stock) / 4
    largest = max(max(map(max, stock)) for stock, _ in pair["flat_on_a_full_device"])
    assert all(step[-1] <= largest for _, steps in pair["flat_on_a_full_device"] for step in steps)


@pytest.mark.skipif(not scenarios.HAS_REBALANCE, reason="this transformers has no such sampler")
def test_batch_rebalance_gives_each_process_the_stock_runs_batches(pair):
    for stock, grown in pair["rebalanced"]:
        assert [batch for step in grown for batch in step] == [batch for step in stock for batch in step]
        assert len(grown) < len(stock) / 2


def test_a_forward_pass_with_collectives_keeps_its_batches(pair):
    assert {len(batch) for step in together(pair["merging:indexed:collective"]) for batch in step.micro_batches} == {4}


def test_where_the_memory_probe_fails_real_passes_decide(pair):
    assert pair["unprobed:no"][0] == [4] * 4 and pair["unprobed:yes"][0] == [4, 4, 8, 8]


@pytest.mark.skipif("ddp_static_graph" not in ARGUMENT_NAMES, reason="this transformers has no such argument")
def test_a_static_graph_resumes_after_growth(pair):
    torch.testing.assert_close(pair["static_graph:checkpoint-3"][0], pair["static_graph"][0], rtol=0, atol=1e-12)


def test_a_sampler_that_shards_itself_grows_and_resumes_and_one_that_does_not_is_refused(pair):
    steps = together(pair["self_sharding"])
    assert sorted(index for step in steps for index in step.indices) == sorted([*range(100)] * 2)
    assert len(steps[2].indices) == 24 and steps[0].indices != steps[6].indices
    plain.assert_gradients_of_one_pass(make_trainer(), toys.points(), steps[:4])
    assert [step.indices for step in together(pair["self_sharding:checkpoint-3"])] == [s.indices for s in steps[3:]]
    assert "every process the same samples" in pair["unsharded"][1]


def test_a_run_resumes_with_another_number_of_processes():
    alone = scenarios.saving()
    shared = launch(".", 2, "elsewhere:1", "saving")
    assert_same_training(shared["elsewhere:1"][0], alone)
    assert_same_training(scenarios.elsewhere(2), alone)


def test_running_out_of_memory_on_one_process_ends_the_job_with_the_remedy():
    assert "Resume from the last checkpoint with max_micro_batch_size=6" in launch(".", 2, "cramped", fails=True)


@pytest.mark.parametrize(
    ("processes", "workers", "deaths"),
    [(1, 2, [(3, "no"), (6, "yes"), (7, "no")]), (2, 0, [(7, "yes"), (9, "no")])],
    ids=["mid-epoch, epoch's end, resize", "two processes: resize, grown epoch's end"],
)
def test_a_killed_run_resumes_bit_identically(processes, workers, deaths):
    for step, restores in deaths:
        launch(".", processes, f"mortal:killed:{step}:{restores}:{workers}", fails=True)
    runs = launch(".", processes, f"mortal:killed:never:yes:{workers}", f"mortal:whole:never:no:{workers}")
    for resumed, whole in zip(*runs.values(), strict=True):
        assert whole["history"][0]["next_batch_size"] > 4
        assert resumed["micro_batches"] == whole["micro_batches"][deaths[-1][0] :]
        assert (resumed["history"], resumed["rows"]) == (whole["history"], whole["rows"])
        torch.testing.assert_close(resumed["weights"], whole["weights"], rtol=0, atol=0)
