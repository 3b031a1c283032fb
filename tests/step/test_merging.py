"""Merged passes on streams and from a device batch of one. `trainer/test_distributed.py` has those under DDP."""

import pytest
import torch
import toys
from harness import growing
from plain import assert_gradients_of_one_pass, grows, indices, passes, run
from transformers import default_data_collator


@pytest.mark.parametrize("workers", [0, 2])
def test_a_stream_merges_its_batches_into_the_gradient_of_one_pass(workers):
    data, settings = toys.texts(144), {"max_steps": 36, "dataloader_num_workers": workers}
    trainer = run([grows(64, steps_as_samples=True)], toys.CountingTokenModel(), toys.Stream(data), **settings)
    stock = indices(run([], toys.CountingTokenModel(), toys.Stream(data), **settings))
    assert max(map(len, passes(trainer))) <= 2
    assert [sorted(step.indices) for step in trainer.steps[4:]] == [sorted(stock[16:80]), sorted(stock[80:])]
    assert_gradients_of_one_pass(trainer, data)


def test_a_pinned_stream_keeps_its_passes():
    trainer = run([growing(schedule={4: 16})], data=toys.Stream(toys.points()), max_steps=2)
    assert passes(trainer) == [[4], [4] * 4]


def test_batches_that_each_have_one_task_are_never_merged_across_tasks():
    class WithTask(toys.CountingTokenModel):
        def forward(self, task, **batch):
            return super().forward(**batch)

    def collate(samples):
        return toys.collate(samples) | {"task": [f"task {tasks[sample['index']]}" for sample in samples]}

    tasks = [0] * 96 + [index // 4 % 2 for index in range(64)]
    settings = {"max_steps": 40, "remove_unused_columns": False, "trainer_kwargs": {"data_collator": collate}}
    trainer = run([grows(steps_as_samples=True)], WithTask(), toys.Stream(toys.texts(160)), **settings)
    assert passes(trainer)[4] == [16] and passes(trainer)[-1] == [8, 8]
    assert all(len({tasks[index] for index in batch}) == 1 for step in trainer.steps for batch in step.micro_batches)


def test_a_device_batch_of_one_merges_texts_of_unequal_length():
    data = toys.texts(68)
    trainer = run([grows(16, 4)], toys.CountingTokenModel(), data, per_device_train_batch_size=1, num_train_epochs=1)
    assert passes(trainer)[-1] == [16]
    assert_gradients_of_one_pass(trainer, data)


def test_without_an_attention_mask_only_texts_of_one_length_share_a_pass():
    data = [{"input_ids": torch.arange(1, 6).roll(index) + index % 7, "index": index} for index in range(400)]
    data[-2]["input_ids"] = data[-2]["input_ids"][:3]
    data = [sample | {"labels": sample["input_ids"]} for sample in data]
    settings = {"per_device_train_batch_size": 1, "trainer_kwargs": {"data_collator": default_data_collator}}
    trainer = run([grows(16, 4)], toys.CountingTokenModel(), data, num_train_epochs=1, **settings)
    assert passes(trainer)[4] == [16] and [398] in [batch for step in trainer.steps for batch in step.micro_batches]
