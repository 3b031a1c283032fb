"""Invariant 6: what callbacks read from the Trainer's state, write to it and do with it keeps its meaning."""

import copy
import pickle

import pytest
import toys
from plain import grows, own_callback, run, sizes
from transformers import TrainerState

from hf_adaptive_batch import AdaptiveBatchCallback

EVENTS = ("on_epoch_begin", "on_step_begin", "on_pre_optimizer_step", "on_step_end", "on_log", "on_epoch_end")


@pytest.mark.parametrize("accumulation", [1, 3])
@pytest.mark.parametrize("is_stream", [False, True])
def test_replayed_steps_show_the_stock_runs_epoch(accumulation, is_stream):
    def epochs(*callbacks):
        seen = []

        def note(state, **given):
            seen.append((state.global_step, round(state.epoch, 9)))

        reader = own_callback(on_step_begin=note, on_pre_optimizer_step=note, on_step_end=note)
        data, limit = (toys.Stream(toys.points(200)), {"max_steps": 14}) if is_stream else (toys.points(86), {})
        trainer = run([*callbacks, reader], data=data, gradient_accumulation_steps=accumulation, **limit)
        return seen, len(trainer.steps)

    (stock, stock_steps), (ours, steps) = epochs(), epochs(grows(36, 12, steps_as_samples="all"))
    assert steps < stock_steps
    assert ours == stock


@pytest.mark.parametrize("name", ["logging_steps", "eval_steps", "save_steps"])
def test_an_interval_that_a_callback_sets_counts_after_growth(name):
    fired = []

    def shorten(state, **given):
        if state.epoch >= 1:
            setattr(state, name, 1)

    event = {"logging_steps": "on_log", "eval_steps": "on_evaluate", "save_steps": "on_save"}[name]
    callback = own_callback(on_step_begin=shorten, **{event: lambda state, **given: fired.append(state.global_step)})
    rarely = dict.fromkeys(["logging_steps", "eval_steps", "save_steps"], 1000)
    strategies = {"eval_strategy": "steps", "save_strategy": "steps"}
    evaluation = {"eval_dataset": toys.points(4)}
    trainer = run([grows(), callback], data=toys.points(48), trainer_kwargs=evaluation, **rarely, **strategies)
    assert sizes(trainer) == [4] * 4 + [16] * 5
    assert sorted(set(fired)) == [7, 8, 9]


@pytest.mark.parametrize("steps_as_samples", [False, "all"])
def test_a_callback_can_pickle_and_copy_what_it_is_given(steps_as_samples):
    copies = []

    def keep(state, optimizer, lr_scheduler, **given):
        data = pickle.dumps([state, optimizer.state_dict(), lr_scheduler.state_dict()])
        assert b"hf_adaptive_batch" not in data
        copies.extend([(pickle.loads(data)[0], vars(state)["global_step"]), (copy.deepcopy(state), state.global_step)])

    callback = AdaptiveBatchCallback(schedule={8: 16}, steps_as_samples=steps_as_samples)
    run([callback, own_callback(**dict.fromkeys(EVENTS, keep))], data=toys.points(24))
    assert {type(state) for state, _ in copies} == {TrainerState}
    assert all(state.global_step == step for state, step in copies)
