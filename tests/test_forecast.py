"""What a forecast makes of its steps' times."""

import math
import re
from types import SimpleNamespace

import pytest
import torch
import zoo
from harness import arguments
from transformers import DataCollatorForLanguageModeling, Trainer

from hf_adaptive_batch import forecast
from hf_adaptive_batch.forecast_report import Regrouped, describe


def times(per_step, *slowdowns):
    """Of a job that spends this share of a stock step on the step itself. A slowdown is the machine's in a round."""
    return {k: [(per_step + (1 - per_step) * k) * slowdown for slowdown in slowdowns or [1] * 5] for k in (1, 2, 4, 8)}


@pytest.mark.parametrize(
    ("per_step", "steps", "verdict"),
    [
        (0.8, 9000, r"is worth adding.* 0\.39 of the time.* would pay"),
        (0.05, 9000, r"not worth adding.* 0\.98 of the time.* would gain little"),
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
    said = describe(times(0.8), 8, steps, None, Regrouped(regrouped))
    assert re.search(advice, said)
    assert ("Set `regroup" in said) == (max(regrouped) < 0.9)


class Shuffling(Trainer):
    def _get_train_sampler(self, *args):
        return torch.randperm(len(self.train_dataset)).tolist()


@pytest.mark.parametrize(("cls", "keywords"), [(Trainer, {}), (Shuffling, {}), (Trainer, {"regroup": False})])
def test_a_forecast_sets_regrouped_steps_against_the_users_own_passes(cls, keywords, monkeypatch, capsys):
    """By this clock, every forward pass takes a second."""
    model, passes = zoo.LLAMA.build(), []
    model.get_input_embeddings().register_forward_pre_hook(lambda _, inputs: passes.append(len(inputs[0])))
    monkeypatch.setattr(forecast, "time", SimpleNamespace(perf_counter=lambda: float(len(passes))))
    monkeypatch.setattr("hf_adaptive_batch.sizing.timer.perf_counter", lambda: float(len(passes)))
    monkeypatch.setattr(forecast.logger, "setLevel", lambda level: None)
    if cls is Shuffling or keywords:  # the first case takes all steps, among which checks fall due
        monkeypatch.setattr(forecast, "_ROUND", dict.fromkeys(list(forecast._ROUND)[:4], 1))
    texts = [{"input_ids": zoo.tokens(5 + index % 4).tolist()} for index in range(400)]
    args = arguments(per_device_train_batch_size=1, gradient_accumulation_steps=4, num_train_epochs=20)
    trainer = cls(model, args, DataCollatorForLanguageModeling(zoo.tokenizer(), mlm=False), texts)
    forecast.print_forecast(trainer, Trainer.train, keywords)
    said = capsys.readouterr().out
    assert re.search(r"\n1× +1\.0 +1\.00\n", said) and re.search(r"\n1/4× +1\.0 +1\.00\n", said), said
    if keywords:
        assert "`regroup" not in said and re.search(r"\n2× +1\.0 +1\.00\n", said), said
    else:
        assert re.search(r"\n1× regrouped +4\.0 +0\.25\n2× +8\.0 +0\.12\n", said) and "Set `regroup=True`" in said, said
    assert ("hold only with `regroup=True`" in said) == (cls is Shuffling)


@pytest.mark.parametrize(("steps", "is_too_short"), [(20, True), (9000, False)])
def test_a_run_that_cannot_earn_its_checks_back_is_told_so(steps, is_too_short):
    said = describe(times(0.8), 8, steps, None, Regrouped([0.5] * 5, None, False, 30.0))
    assert ("Set `regroup=True`" not in said) == ("earn" in said and is_too_short) == is_too_short


def test_batches_that_cannot_share_a_pass_get_the_reason():
    said = describe(times(0.8), 8, 9000, None, Regrouped([0.5] * 5, "the loss compares their samples"))
    assert "because the loss compares their samples" in said and "Set `regroup" not in said
