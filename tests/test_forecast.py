"""What a forecast makes of its steps' times."""

import math
import re

import pytest

from hf_adaptive_batch.forecast_report import describe


def times(per_step, *slowdowns):
    """Of a job that spends this share of a stock step on the step itself. A slowdown is the machine's in a round."""
    return {k: [(per_step + (1 - per_step) * k) * slowdown for slowdown in slowdowns or [1] * 5] for k in (1, 2, 4, 8)}


@pytest.mark.parametrize(
    ("per_step", "steps", "verdict"),
    [
        (0.8, 9000, r"is worth adding.* 0\.39 of the time.* would pay"),
        (0.05, 9000, r"not worth adding.* 0\.98 of the time.* would not pay"),
        (0.8, 150, "not worth adding.*too short"),
    ],
)
def test_the_forecast_follows_from_the_steps_times(per_step, steps, verdict):
    said = describe(times(per_step), 8, steps, None)
    assert re.search(verdict, said)
    assert "unsteady" not in said and "(" not in said


def test_a_drifting_machine_and_a_single_stall_change_no_figure():
    seconds = times(0.8, 1, 2, 0.5, 1.5, 1)
    seconds[4][2] *= 5
    assert describe(seconds, 8, 9000, None) == describe(times(0.8), 8, 9000, None)


def test_unsteady_timings_get_a_range_and_no_firm_verdict():
    seconds = times(0.15)
    seconds[4] = [4 * ratio for ratio in (1.2, 0.9, 0.45, 0.7, 1.1)]
    said = describe(seconds, 8, 9000, None)
    assert "timings were unsteady" in said and "may or may not be worth" in said
    ((growth, middle, low, high),) = re.findall(r"(\d)× .* (\S+) \((\S+) to (\S+)\)\n", said)
    assert (growth, middle) == ("4", "0.90") and 0.45 <= float(low) < 0.7 and 1.1 < float(high) <= 1.2


def test_a_run_that_ends_after_one_round_says_that_its_figures_are_rough():
    assert "rough" in describe(times(0.8, 1, *[math.nan] * 4), 8, 40, None)
    assert "too short" in describe(times(0.8, math.nan), 8, 3, None)


@pytest.mark.parametrize(
    ("regrouped", "steps", "advice"),
    [
        ([0.5] * 5, 9000, r"Set `regroup=True`.* 0\.50 of the time.* growth as well"),
        ([0.5] * 5, 150, r"too short.\nSet `regroup=True`.* 0\.50 of the time\.$"),
        ([0.98] * 5, 9000, "would gain little or nothing"),
        ([0.6, 1.2, 0.88, 0.7, 1.1], 9000, "`regroup=True` may or may not pay"),
    ],
)
def test_regrouping_is_recommended_only_where_it_pays(regrouped, steps, advice):
    said = describe(times(0.8), 8, steps, None, regrouped)
    assert re.search(advice, said)
    assert ("Set `regroup" in said) == (max(regrouped) < 0.9)
