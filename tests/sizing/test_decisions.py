"""The decisions that a run makes once, with no Trainer."""

import json
from dataclasses import fields

import pytest

from hf_adaptive_batch.cutting.rules import Batching, SingleBatchRules, VarianceSource, cut_rules
from hf_adaptive_batch.sizing import strategies
from hf_adaptive_batch.sizing.budget import Budget, Cursor
from hf_adaptive_batch.sizing.cadence import Cadence
from hf_adaptive_batch.sizing.options import Options, Pinning, parse_options
from hf_adaptive_batch.sizing.scaling import OptimizerKind
from hf_adaptive_batch.sizing.state import RunState
from hf_adaptive_batch.utils.errors import describe, failure_of, unsupported


def strategy(steps=10_000, **keywords):
    options, state = Options(**parse_options(keywords)), RunState(8, 8, 1, 8 * steps, 8 * steps, batch_size=8)
    arguments = Budget(8, 8 * steps, epochs=1), state, Cadence(500), OptimizerKind("adam", "AdamW")
    return strategies.strategy_class(options)(options, *arguments)


@pytest.mark.parametrize(
    ("keywords", "name", "highest_cap"),
    [
        ({}, "NoiseCap", 800),
        ({"noise_cap": "true"}, "NoiseCap", 800),
        ({"noise_cap": True, "max_batch_size": 4000}, "NoiseCap", 800),
        ({"noise_cap": 1, "max_batch_size": 4000}, "NoiseCap", 4000),
        ({"lr_scaling": "none"}, "NoiseCap", 48),
        ({"max_batch_size": 4000}, "FixedCap", 4000),
        ({"noise_cap": False}, "FixedCap", 48),
        ({"monitor_only": True}, "Monitoring", 48),
        ({"schedule": "0:16"}, "FixedSchedule", 80_000),
    ],
)
def test_the_options_choose_one_strategy(keywords, name, highest_cap):
    chosen = strategy(**keywords)
    assert (type(chosen).__name__, chosen.highest_cap.size) == (name, highest_cap)


@pytest.mark.parametrize(
    ("keywords", "pinned"),
    [
        ({}, set()),
        ({"lr_scaling": "sqrt", "max_batch_size": 64, "noise_cap": True}, set()),
        ({"schedule": "0:16"}, {"exact_sizes"}),
        ({"estimator": "func"}, {"keeps_estimator"}),
        ({"lr_scaling": "none", "max_batch_size": 64}, {item.name for item in fields(Pinning)}),
    ],
)
def test_what_the_options_pin(keywords, pinned):
    assert {name for name, holds in vars(Options(**parse_options(keywords)).pinning).items() if holds} == pinned


@pytest.mark.parametrize(
    ("order", "drop_last", "pinning", "grouping", "allowed"),
    [
        ("trainer", False, Pinning(), None, set()),
        ("trainer", False, Pinning(exact_sizes=True), None, {"may_split", "takes_any_size"}),
        ("trainer", False, Pinning(exact_sizes=True), "whole", set()),
        ("trainer", False, Pinning(), "free", {"may_split", "takes_any_size"}),
        ("trainer", False, Pinning(keeps_passes=True), "free", {"may_split", "may_merge", "takes_any_size"}),
        ("trainer", True, Pinning(keeps_passes=True), "free", {"may_merge"}),
        ("stream", False, Pinning(keeps_passes=True), "free", {"may_split"}),
        ("sampler", False, Pinning(), "split", {"may_split"}),
        ("batch_sampler", False, Pinning(exact_sizes=True), "free", set()),
    ],
)
def test_how_a_step_may_be_cut(order, drop_last, pinning, grouping, allowed):
    rules = cut_rules(Batching(order, 4, 1, 1, drop_last), pinning, grouping, has_batch_norm=False)
    assert {name for name, holds in vars(rules).items() if holds and name.startswith(("may", "takes"))} == allowed


@pytest.mark.parametrize(
    ("rules", "is_stock_step", "may_split", "source"),
    [
        (SingleBatchRules(True, True, False, False), True, True, VarianceSource.NEXT_BATCH),
        (SingleBatchRules(True, True, False, False), False, True, VarianceSource.SPLIT_STEP),
        (SingleBatchRules(True, True, True, False), True, True, VarianceSource.SPLIT_STEP),
        (SingleBatchRules(True, True, True, False), True, False, VarianceSource.NEXT_BATCH),
        (SingleBatchRules(False, True, False, True), True, True, VarianceSource.SPLIT_COPY),
        (SingleBatchRules(True, False, False, True), True, True, VarianceSource.NOWHERE),
    ],
)
def test_where_a_single_batch_gets_its_variance(rules, is_stock_step, may_split, source):
    assert rules.source(is_stock_step, may_split) is source


@pytest.mark.parametrize("name", [item.name for item in fields(RunState)])
def test_no_field_of_a_saved_state_can_be_missing_or_of_another_type(name):
    state = RunState(8, 8, 1, 100, 100, batch_size=8, cursor=Cursor(3, 24, 0, 24, 3))
    saved = json.loads(json.dumps(state.to_json()))
    assert RunState.from_json(saved) == state
    for damaged in ({key: value for key, value in saved.items() if key != name}, saved | {name: [[["?"]]]}):
        with pytest.raises(ValueError, match=f"`{name}`"):
            RunState.from_json(damaged)


def test_describing_a_refusal_does_not_raise_it_but_no_check_swallows_it():
    def refuse():
        raise unsupported("this", "Do that")

    assert "does not support this" in describe(unsupported("this", "Do that"))
    assert failure_of(lambda: 1 / 0) == "ZeroDivisionError: division by zero"
    with pytest.raises(ValueError, match="Do that"):
        failure_of(refuse)
