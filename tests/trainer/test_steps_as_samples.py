from itertools import accumulate

import pytest
import toys
from harness import assert_same_weights, growing, train

EVENTS = {"eval_strategy": "steps", "eval_steps": 10, "save_strategy": "steps", "save_steps": 20, "logging_steps": 15}
DATA = {
    "indexed": lambda: toys.points(102),
    "stream": lambda: toys.Stream(toys.points(102)),
    "sized stream": lambda: toys.SizedStream(toys.points(102)),
}


def run(callback, data, **overrides):
    settings = EVENTS | {"max_steps": 67, "trainer_kwargs": {"eval_dataset": toys.points(4)}} | overrides
    return train(callback, data=DATA[data](), **settings)


def samples_at(trainer, steps):
    seen = [0, *accumulate(trainer.sizes)]
    return [seen[step] for step in steps]


@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("overrides", [{}, {"eval_delay": 25}], ids=str)
def test_the_run_sees_the_stock_runs_data_and_meets_its_events_in_the_same_places(data, overrides, warnings):
    ours, stock = (
        run(growing(eta=0.01, max_batch_size=16, steps_as_samples=True), data, **overrides),
        run(None, data, **overrides),
    )
    assert ours.indices == stock.indices
    assert len(ours.steps) < 35
    assert not any("max_steps" in line for line in warnings)
    ends = list(accumulate(ours.sizes))
    for steps_of in (
        lambda trainer: sorted({*trainer.watcher.steps_of("evaluate"), len(trainer.steps)}),
        lambda trainer: trainer.watcher.steps_of("save"),
        lambda trainer: [row["step"] for row in trainer.rows],
    ):
        expected = [next(end for end in ends if end >= mark) for mark in samples_at(stock, steps_of(stock))]
        assert samples_at(ours, steps_of(ours)) == expected


@pytest.mark.parametrize("data", DATA)
def test_without_growth_it_changes_nothing(data):
    ours, stock = run(growing(eta=1e3, steps_as_samples=True), data), run(None, data)
    assert_same_weights(ours.model, stock.model)
    assert ours.watcher.steps_of("save") == stock.watcher.steps_of("save")


@pytest.mark.parametrize("data", DATA)
def test_it_resumes_exactly(data):
    options = {"eta": 0.01, "max_batch_size": 16, "steps_as_samples": True}
    whole = run(growing(**options), data)
    step = whole.watcher.steps_of("save")[1]
    resumed = run(growing(**options), data, resume=f"out/checkpoint-{step}")
    assert_same_weights(resumed.model, whole.model)
    assert resumed.watcher.steps_of("evaluate") == [at for at in whole.watcher.steps_of("evaluate") if at > step]
