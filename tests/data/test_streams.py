from itertools import accumulate, pairwise

import datasets
import pytest
import toys
from harness import growing, train


def hub_stream(count):
    return (
        datasets.Dataset.from_list(toys.texts(count)).to_iterable_dataset(num_shards=4).shuffle(seed=1, buffer_size=8)
    )


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize(
    "stream", [lambda count: toys.Stream(toys.texts(count)), hub_stream], ids=["torch", "datasets"]
)
def test_a_growing_stream_keeps_the_stock_order_from_pass_to_pass(stream, workers):
    def run(callback, steps):
        return train(callback, toys.TokenModel(), stream(48), max_steps=steps, dataloader_num_workers=workers)

    ours, stock = run(growing(eta=0.01, max_samples=96), 1000), run(None, 24)
    assert ours.sizes == [4, 23, 21, 23, 13, 12]
    ends = [0, *accumulate(ours.sizes)]
    assert [sorted(step.indices) for step in ours.steps] == [sorted(stock.indices[a:b]) for a, b in pairwise(ends)]
    assert ours.watcher.steps_of("epoch_end") == [3, 6]


def test_a_stream_with_a_length_takes_its_epochs():
    trainer = train(growing(eta=0.01), data=toys.SizedStream(toys.points(60)))
    assert trainer.indices == list(range(60)) * 2
    assert trainer.state.epoch == 2


@pytest.mark.parametrize("accumulation", [1, 3])
def test_a_stream_that_runs_dry_ends_cleanly(accumulation):
    class OneShot(toys.Stream):
        def __iter__(self):
            while self.samples:
                yield self.samples.pop(0)

    settings = {"save_strategy": "steps", "eval_strategy": "steps", "eval_steps": 500, "max_steps": 100}
    kwargs = {"eval_dataset": toys.points(4)}
    data = OneShot(toys.points(60))
    trainer = train(
        growing(eta=0.01), data=data, trainer_kwargs=kwargs, gradient_accumulation_steps=accumulation, **settings
    )
    assert trainer.indices == list(range(60))
    assert trainer.watcher.steps_of("save") == trainer.watcher.steps_of("evaluate") == [trainer.state.max_steps] == [4]


def test_a_finished_stock_run_on_a_stream_goes_on_with_the_callback():
    settings = {"data": toys.Stream(toys.points()), "save_strategy": "steps", "save_steps": 3}
    train(None, max_steps=3, **settings)
    assert train(growing(schedule={0: 10}), resume="out/checkpoint-3", max_steps=5, **settings).indices == [
        *range(12, 32)
    ]


def test_a_resume_with_other_workers_is_refused():
    settings = {"data": toys.Stream(toys.points()), "max_steps": 3, "save_strategy": "steps", "save_steps": 1}
    train(growing(), **settings)
    with pytest.raises(ValueError, match="dataloader_num_workers"):
        train(growing(), resume="out/checkpoint-1", dataloader_num_workers=2, **settings)
