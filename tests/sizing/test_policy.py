"""From a test's statistics to the next batch size, in plain numbers and with no Trainer."""

import math

import pytest

from hf_adaptive_batch.sizing.budget import Budget
from hf_adaptive_batch.sizing.cadence import Cadence
from hf_adaptive_batch.sizing.options import Options, parse_options
from hf_adaptive_batch.sizing.policy import BatchPolicy
from hf_adaptive_batch.sizing.rules import Statistics
from hf_adaptive_batch.sizing.scaling import OptimizerKind
from hf_adaptive_batch.sizing.state import RunState
from hf_adaptive_batch.sizing.strategies import Multiples, strategy_class
from hf_adaptive_batch.utils.messages import Messages

FIRST = 4
MULTIPLES = Multiples(FIRST, FIRST)


def simulate(noise_scale, samples=16_000, **keywords):
    """The state after a run whose mean gradient has the norm 1, and whose tests find just what is expected."""
    options, budget = Options(**parse_options(keywords)), Budget(FIRST, samples, epochs=1)
    state = RunState(FIRST, FIRST, 1, samples, samples, batch_size=FIRST)
    strategy = strategy_class(options)(options, budget, state, Cadence(500), OptimizerKind("adam", "AdamW"))
    policy = BatchPolicy(strategy, Messages(False, False))
    policy.begin(MULTIPLES)
    while state.samples_seen < samples:
        start, size = state.cursor, min(state.batch_size, samples - state.samples_seen)
        end = budget.advance(start, size)
        is_tested = strategy.should_measure(start, end, 1, MULTIPLES)
        state.cursor, state.last_step_size = end, size
        if is_tested:
            policy.after_test(Statistics(noise_scale, 1 + noise_scale / size), MULTIPLES)
    return state


@pytest.mark.parametrize("eta", [0.05, 0.1, 0.2])
def test_eta_sets_the_default_cap(eta):
    state = simulate(100, eta=eta)
    shown = max(test["smoothed_noise_scale"] for test in state.history if test["samples_seen"] <= 14_400)
    assert 40 < shown <= 100  # it is estimated from below
    assert state.batch_size == FIRST * math.ceil((FIRST * shown) ** 0.5 / (5 * eta) / FIRST)


def test_a_named_multiple_decides_alone():
    assert simulate(100, eta=0.05, noise_cap=0.5).batch_size == simulate(100, eta=0.2, noise_cap=0.5).batch_size > 20


def test_the_papers_test_still_has_to_ask():
    assert simulate(24, eta=10).batch_size == FIRST


@pytest.mark.parametrize(("options", "size"), [({"noise_cap": 0.5}, 8), ({"noise_cap": 4, "max_batch_size": 20}, 20)])
def test_the_option_sets_the_multiple_and_goes_with_max_batch_size(options, size):
    assert simulate(21, **options).batch_size == size


def test_a_short_run_keeps_a_hundred_steps():
    state = simulate(1000, samples=1200)
    assert state.batch_size == 12
    assert 100 <= state.cursor.step < 300


def test_under_a_fixed_cap_the_sizes_are_those_of_algorithm_1():
    state = simulate(50, eta=0.5, max_batch_size=1000, lr_scaling="none", test_every=1)
    size = FIRST
    for test in state.history[:-1]:
        size = max(size, FIRST * math.ceil(math.ceil(50 / (0.5**2 * (1 + 50 / size))) / FIRST))
        assert test["next_batch_size"] == size
    assert size > 100
