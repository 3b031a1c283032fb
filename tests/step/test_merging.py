"""Merged passes on streams and from a device batch of one. `trainer/test_distributed.py` has those under DDP."""

import pytest
import torch
import toys
from harness import growing
from plain import assert_gradients_of_one_pass, grows, indices, passes, run
from transformers import default_data_collator


@pytest.mark.parametrize("workers", [0, 2])
def test_a_stream_merges_its_batches_in_order_into_the_gradient_of_one_pass(workers):
    data, settings = toys.texts(144), {"max_steps": 36, "dataloader_num_workers": workers}
    trainer = run([grows(64, steps_as_samples=True)], toys.CountingTokenModel(), toys.Stream(data), **settings)
    assert passes(trainer)[4:] == [[64], [64]]
    assert indices(trainer) == indices(run([], toys.CountingTokenModel(), toys.Stream(data), **settings))
    assert_gradients_of_one_pass(trainer, data)


def test_a_pinned_stream_keeps_its_passes():
    trainer = run([growing(schedule={4: 16})], data=toys.Stream(toys.points()), max_steps=2)
    assert passes(trainer) == [[4], [4] * 4]


@pytest.mark.parametrize("layout", ["length", "task"])
def test_a_stream_that_lays_out_its_batches_is_never_merged_across_them(layout):
    """The layout changes only after all that a check would read ahead."""
    kinds = [0] * 96 + [index // 4 % 2 for index in range(64)]
    data = [sample | {"input_ids": (sample["input_ids"] * 2)[:5]} for sample in toys.texts(160)]
    for sample, kind in zip(data, kinds, strict=True):
        sample.update({"task": f"task {kind}"} if layout == "task" else {"input_ids": sample["input_ids"][kind:]})
    settings = {"max_steps": 40, "remove_unused_columns": False}
    trainer = run([grows(steps_as_samples=True)], toys.CountingTokenModel(), toys.Stream(data), **settings)
    assert passes(trainer)[4] == [16] and passes(trainer)[-1] == [4] * 4
    assert all(len({kinds[index] for index in batch}) == 1 for step in trainer.steps for batch in step.micro_batches)


def test_a_device_batch_of_one_merges_where_the_collator_pads():
    data = toys.texts(68)
    trainer = run([grows(16, 4)], toys.CountingTokenModel(), data, per_device_train_batch_size=1, num_train_epochs=1)
    assert passes(trainer)[-1] == [4] * 4
    assert_gradients_of_one_pass(trainer, data)


def test_a_device_batch_of_one_stays_where_the_collator_cannot_pad():
    data = [{"input_ids": torch.arange(1, 6).roll(index) + index % 7, "index": index} for index in range(400)]
    data[-2]["input_ids"] = data[-2]["input_ids"][:3]
    data = [sample | {"labels": sample["input_ids"]} for sample in data]
    settings = {"per_device_train_batch_size": 1, "trainer_kwargs": {"data_collator": default_data_collator}}
    trainer = run([grows(16, 4)], toys.CountingTokenModel(), data, num_train_epochs=1, **settings)
    assert max(map(max, passes(trainer))) == 1 and len(trainer.steps) < 40
