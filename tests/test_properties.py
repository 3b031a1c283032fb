"""Seeded Hypothesis tests of the rules, the budget and the resizing sampler, with no Trainer."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

from hf_adaptive_batch.budget import Budget
from hf_adaptive_batch.cadence import Cadence
from hf_adaptive_batch.data.indexed import IndexedFeed
from hf_adaptive_batch.distributed import Processes
from hf_adaptive_batch.messages import Messages
from hf_adaptive_batch.options import Options
from hf_adaptive_batch.plan import Planner
from hf_adaptive_batch.policy import BatchPolicy
from hf_adaptive_batch.rules import InnerProductTest, NormTest, Statistics, next_batch_size
from hf_adaptive_batch.state import RunState

magnitudes = st.floats(0, 1e300)
constants = st.floats(1e-200, 1e200)


@given(st.integers(1, 100), st.floats(0), st.integers(0, 1000))
def test_the_next_size_is_the_smallest_that_passes_within_its_bounds(size, threshold, room):
    passing = [candidate for candidate in range(size, size + room + 1) if candidate >= threshold]
    assert next_batch_size(size, threshold, size + room) == min(passing, default=size + room)


@given(magnitudes, magnitudes, magnitudes, constants, constants)
def test_a_threshold_is_never_nan_and_augmenting_never_lowers_it(variance, norm_sq, along, theta, nu):
    statistics = Statistics(variance, norm_sq, along)
    assert NormTest(theta).threshold(statistics) >= 0
    assert InnerProductTest(theta, nu).threshold(statistics) >= InnerProductTest(theta).threshold(statistics) >= 0


@given(st.floats(1e-3, 1e3), st.floats(1e-3, 1e3), st.floats(1e-3, 1e3), st.floats(1e-6, 1e6))
def test_the_scale_of_the_loss_does_not_matter(variance, norm_sq, along, scale):
    plain = Statistics(variance, norm_sq, along)
    scaled = Statistics(variance * scale**2, norm_sq * scale**2, along * scale**4)
    for rule in (NormTest(0.1), InnerProductTest(0.1, 0.2)):
        assert rule.threshold(scaled) == pytest.approx(rule.threshold(plain))


@pytest.mark.parametrize("rule", [NormTest(0.1), InnerProductTest(0.1, 0.1)])
def test_no_noise_passes_and_no_signal_fails(rule):
    assert rule.threshold(Statistics(0, 0, 0)) == 0
    assert rule.threshold(Statistics(1, 0, 0)) == math.inf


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
    samples=st.integers(1, 120),
    resizes=st.dictionaries(st.integers(1, 12), st.integers(1, 40), max_size=4),
)
def test_the_processes_together_take_every_sample_once_in_order(
    length, device_batch, accumulation, processes, limit, has_batch_norm, samples, resizes
):
    first = device_batch * accumulation * processes
    state = RunState(first, device_batch, accumulation, length, length, first, micro_batch_limit=limit)
    budget = Budget(first, length, max_samples=samples)
    policy = BatchPolicy(Options(), budget, Cadence(10**6), state, Messages(False, False))
    planner = Planner(policy, processes, device_batch, accumulation, False, has_batch_norm, lambda groups: False)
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
