"""Seeded Hypothesis tests of the rules, with no Trainer."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_adaptive_batch.sizing.rules import InnerProductTest, NormTest, Statistics, next_batch_size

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
