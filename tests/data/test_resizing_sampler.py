"""A seeded Hypothesis test of the resizing batch sampler, with no Trainer."""

import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

from hf_adaptive_batch.cutting.rules import Batching
from hf_adaptive_batch.data.indexed import IndexedFeed
from hf_adaptive_batch.data.plan import Planner
from hf_adaptive_batch.sizing.budget import Budget
from hf_adaptive_batch.sizing.options import Options
from hf_adaptive_batch.sizing.scaling import OptimizerKind
from hf_adaptive_batch.sizing.state import RunState
from hf_adaptive_batch.sizing.strategies import FixedSchedule
from hf_adaptive_batch.utils.collectives import Processes


class Rotating(torch.utils.data.Sampler):
    def __init__(self, length):
        self.length, self.epoch = length, 0

    def set_epoch(self, epoch):
        self.epoch = epoch

    def __iter__(self):
        return ((index + self.epoch) % self.length for index in range(self.length))


@given(
    length=st.integers(1, 40),
    device_batch=st.integers(1, 5),
    accumulation=st.integers(1, 3),
    processes=st.integers(1, 3),
    limit=st.integers(1, 9),
    has_batch_norm=st.booleans(),
    grouping=st.sampled_from(["free", "split"]),
    samples=st.integers(1, 120),
    resizes=st.dictionaries(st.integers(1, 12), st.integers(1, 40), max_size=4),
)
def test_the_processes_together_take_every_sample_once_in_order(
    length, device_batch, accumulation, processes, limit, has_batch_norm, grouping, samples, resizes
):
    first = device_batch * accumulation * processes
    state = RunState(first, device_batch, accumulation, length, length, batch_size=first, micro_batch_limit=limit)
    budget = Budget(first, length, max_samples=samples)
    state.grouping = grouping
    batching = Batching("trainer", device_batch, accumulation, processes)
    options = Options(schedule=lambda seen: None, lr_scaling="none", max_micro_batch_size=limit, max_samples=samples)
    planner = Planner(
        batching, FixedSchedule(options, budget, state, None, OptimizerKind("sgd", "SGD")), None, has_batch_norm
    )
    loader = DataLoader(range(length), collate_fn=list)
    ranks = [Processes(rank, processes, torch.device("cpu")) for rank in range(processes)]
    feeds = [IndexedFeed(loader, Rotating(length), planner, rank, seed=0) for rank in ranks]
    taken = []
    while all(steps := [feed.next_step() for feed in feeds]):
        rounds = zip(*(step.micro_batches for step in steps), strict=True)
        batches = [batch.inputs for turn in rounds for batch in turn if batch.samples]
        size = sum(map(len, batches))
        assert max(map(len, batches)) <= limit
        if state.resized and samples - len(taken) >= 1.5 * state.batch_size:
            assert size == state.batch_size
        taken += [index for batch in batches for index in batch]
        state.cursor = budget.advance(state.cursor, size)
        if state.cursor.step in resizes:
            state.batch_size, state.resized = min(resizes[state.cursor.step], length), True
    assert taken == [(position + position // length) % length for position in range(samples)]
