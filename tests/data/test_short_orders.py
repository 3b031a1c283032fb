"""Invariant 3, for a sampler that gives fewer indices than its length, and for an order of many indices."""

import tracemalloc
import zlib

import numpy as np
import pytest
import torch
import toys
from harness import assert_same_weights
from plain import grows, indices, run, sizes
from transformers import Trainer

from hf_adaptive_batch import AdaptiveBatchCallback
from hf_adaptive_batch.data.order import EpochBatches, EpochOrders
from hf_adaptive_batch.sizing.budget import Cursor

LENGTHS = [3, 22, 48, 30]


class Curriculum(torch.utils.data.Sampler):
    """Shuffles from the global generator, or from a seed of its own."""

    def __init__(self, is_seeded):
        self.is_seeded, self.epoch = is_seeded, 0

    def __len__(self):
        return 48

    def set_epoch(self, epoch):
        self.epoch = epoch

    def __iter__(self):
        generator = torch.Generator().manual_seed(self.epoch) if self.is_seeded else None
        return iter(torch.randperm(LENGTHS[self.epoch], generator=generator).tolist())


def train(callback, is_seeded=True, **settings):
    cls = type("Teaching", (Trainer,), {"_get_train_sampler": lambda self, *args: Curriculum(is_seeded)})
    model, data = toys.Classifier(dropout=0.2), toys.Noisy(toys.points(48))
    return run([callback] if callback else [], model, data, cls, num_train_epochs=4, **settings)


@pytest.mark.parametrize("workers", [0, 1])
def test_without_growth_the_run_is_the_stock_run(workers):
    callback = AdaptiveBatchCallback(eta=1e6, test_every=2, estimator="microbatch")
    ours, stock = (train(own, is_seeded=False, dataloader_num_workers=workers) for own in (callback, None))
    assert callback.history and indices(ours) == indices(stock)
    assert_same_weights(ours.model, stock.model)


@pytest.mark.parametrize("options", [{}, {"lr_scaling": "none"}], ids=["defaults", "pinned"])
def test_a_short_epoch_ends_where_its_order_does_with_growth_and_across_a_resume(options):
    whole = train(grows(20, 7, **options), save_strategy="steps", save_steps=1)
    assert max(sizes(whole)) == 20
    assert indices(whole) == indices(train(None))
    for step in (1, 3, len(whole.steps) - 1):
        resumed = train(grows(20, 7, **options), resume=f"out/checkpoint-{step}")
        assert [s.indices for s in resumed.steps] == [s.indices for s in whole.steps[step:]]
        assert_same_weights(resumed.model, whole.model)


def test_drop_last_leaves_out_the_end_of_a_short_order(monkeypatch):
    monkeypatch.setitem(globals(), "LENGTHS", [6, 22, 48, 30])
    ours, stock = (train(callback, dataloader_drop_last=True) for callback in (grows(16, 8), None))
    assert indices(ours) == indices(stock)


def test_a_lazy_batch_samplers_order_takes_a_few_bytes_a_row():
    rows = 300_000
    orders = EpochBatches((range(start, start + 8) for start in range(0, rows, 8)), rows, 0, None)
    tracemalloc.start()
    batches = orders.batches(0, ambient=False)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 8 * rows
    assert len(batches) == rows // 8 and batches[len(batches) - 1].tolist() == list(range(rows - 8, rows))


def test_an_order_keeps_indices_beyond_32_bits_and_its_checksum():
    order = [*range(300_000), 2**40]
    orders = EpochOrders(order, len(order), 0)
    assert orders.indices(Cursor(), [0, 300_000], ambient=False) == {0: [0, 2**40]}
    assert orders.checksum(0) == zlib.crc32(np.array(order, dtype=np.int64).tobytes())
