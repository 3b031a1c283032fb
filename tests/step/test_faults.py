"""Memory that runs out, numbers that are not finite, interruptions, and set-ups that cannot work."""

import functools
import gc
import json
import math
import multiprocessing
from pkgutil import resolve_name

import pytest
import torch
import toys
from harness import WatchedTrainer, Way, assert_left_clean, assert_same_weights, growing, make_trainer, train
from transformers import Trainer, TrainerCallback

pytestmark = pytest.mark.usefixtures("both_ways")


def out_of_memory(*_):
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")


class Cramped(toys.CountingTokenModel):
    """Has room for `room` rows, and counts its training passes in a buffer."""

    def __init__(self, room=math.inf, where="forward"):
        super().__init__()
        self.room, self.where = room, where
        self.register_buffer("rows_seen", torch.zeros(()))

    def outputs(self, input_ids, labels, count):
        self.rows_seen += len(input_ids)
        outputs = super().outputs(input_ids, labels, count)
        if len(input_ids) > self.room and self.where == "forward":
            out_of_memory()
        if len(input_ids) > self.room and outputs["loss"].requires_grad:
            outputs["logits"].register_hook(out_of_memory)
        return outputs


def assert_same_run(ours, undisturbed):
    assert_same_weights(ours.model, undisturbed.model, 1e-10)
    for row, expected in zip(ours.rows, undisturbed.rows, strict=True):
        timings = {key: row[key] for key in ("train_runtime", "train_tokens_per_second") if key in row}
        assert row == pytest.approx(expected | timings, rel=1e-5)
    assert ours.state.num_input_tokens_seen == undisturbed.state.num_input_tokens_seen
    assert_left_clean(ours)


@pytest.mark.parametrize("where", ["forward", "backward"])
@pytest.mark.parametrize("overrides", [{}, {"gradient_accumulation_steps": 2}, {"auto_find_batch_size": True}], ids=str)
def test_a_grown_step_that_runs_out_of_memory_is_redone(where, overrides, messages):
    def run(model):
        callback = growing(eta=0.5, max_micro_batch_size=23)
        return train(callback, model, toys.texts(), include_num_input_tokens_seen="non_padding", **overrides)

    ours = run(Cramped(5, where))
    # Unless the run is pinned, a check meets the shortage before any step does.
    assert any("ran out of memory" in line for line in messages) == Way.is_pinned
    assert ours.model.rows_seen == 200
    assert_same_run(ours, run(Cramped()))


def run_with_tests(estimator):
    callback = growing(eta=1e3, estimator=estimator)
    settings = {"gradient_accumulation_steps": 2, "num_train_epochs": 3}
    return callback, train(callback, toys.CountingTokenModel(dropout=0.2), toys.texts(), **settings)


undisturbed_run = functools.cache(run_with_tests)


@pytest.mark.parametrize("failing_call", [1, 2, 4, 9, 60])
@pytest.mark.parametrize(
    ("estimator", "place"),
    [
        ("func", "func.row_squared_norms"),
        ("func", "func.FuncEstimator._vectorised"),
        ("layerwise", "layerwise.ledger.squared_norms_of_sum"),
        ("layerwise", "sums.GradientSums.add_norms"),
        ("microbatch", "microbatch.squared_norm"),
    ],
)
def test_a_shortage_in_a_test_costs_at_most_that_test(estimator, place, failing_call, monkeypatch):
    (expected, undisturbed), target, calls = undisturbed_run(estimator), f"hf_adaptive_batch.estimators.{place}", []
    original = resolve_name(target)

    def failing(*args):
        calls.append(None)
        return out_of_memory() if len(calls) == failing_call else original(*args)

    monkeypatch.setattr(target, failing)
    callback, trainer = run_with_tests(estimator)
    assert len(calls) >= failing_call
    assert_same_weights(trainer.model, undisturbed.model)
    assert [step.micro_batches for step in trainer.steps] == [step.micro_batches for step in undisturbed.steps]
    assert len(callback.history) >= len(expected.history) - 1 > 30
    assert_left_clean(trainer)


def test_a_test_that_never_fits_is_dropped(monkeypatch, messages):
    monkeypatch.setattr("hf_adaptive_batch.estimators.sums.GradientSums.add_norms", out_of_memory)
    assert_same_weights(train(growing(), max_steps=2).model, train(None, max_steps=2).model, 1e-12)
    assert any("without its test" in line for line in messages)


def test_auto_find_batch_size_still_finds_the_first_batch():
    callback = growing(eta=0.01)
    trainer = train(callback, Cramped(6), toys.texts(), per_device_train_batch_size=8, auto_find_batch_size=True)
    assert callback.history[0]["batch_size"] <= 6
    assert (callback.batch_size, callback.samples_seen, trainer.state.epoch) == (23, 200, 2)


def test_a_single_sample_that_does_not_fit_ends_the_run_instead_of_restarting_it():
    class Shrinking(WatchedTrainer):
        def training_step(self, model, *args):
            model.room = 0 if self.state.global_step == 2 else math.inf
            return super().training_step(model, *args)

    with pytest.raises(RuntimeError, match="Step 3 ran out of memory with micro-batches of 1"):
        train(growing(eta=0.01), Cramped(), toys.texts(), Shrinking, auto_find_batch_size=True)


@pytest.mark.parametrize("estimator", ["auto", "layerwise", "func", "microbatch"])
@pytest.mark.parametrize("bad_steps", [(0, 1), (2, 3)])
def test_a_nan_batch_neither_ends_the_run_nor_resizes_the_batch(estimator, bad_steps, messages):
    class Poisoned(WatchedTrainer):
        """Skips the update of a bad step, as a gradient scaler would."""

        def compute_loss(self, model, inputs, **kwargs):
            factor = math.nan if self.state.global_step in bad_steps else 1
            return super().compute_loss(model, inputs | {"x": inputs["x"] * factor}, **kwargs)

        def create_optimizer(self, *args):
            optimizer = super().create_optimizer()
            optimizer.register_step_pre_hook(
                lambda *_: self.model.zero_grad() if self.state.global_step in bad_steps else None
            )
            return optimizer

    callback = growing(eta=1.5, estimator=estimator, max_batch_size=100)
    trainer = train(callback, cls=Poisoned, max_steps=6)
    assert [test["step"] - 1 for test in callback.history] == [step for step in range(6) if step not in bad_steps]
    assert len(set(trainer.sizes[bad_steps[0] : bad_steps[1] + 2])) == 1
    assert sum("not finite" in line for line in messages) == 1
    json.dumps(callback.state(), allow_nan=False)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("estimator", ["layerwise", "microbatch"])
def test_an_interruption_leaves_no_hook_and_no_worker(error, estimator):
    class Interrupted(WatchedTrainer):
        def compute_loss(self, model, inputs, **kwargs):
            loss = super().compute_loss(model, inputs, **kwargs)
            if self.state.global_step == 2:
                raise error
            return loss

    callback = growing(eta=0.5, max_batch_size=100, estimator=estimator, lr_scaling="linear")
    settings = {"dataloader_num_workers": 2, "dataloader_persistent_workers": True, "lr_scheduler_type": "constant"}
    trainer = make_trainer(callback, cls=Interrupted, **settings)
    before = set(multiprocessing.active_children())
    with pytest.raises(error):
        trainer.train()
    assert_left_clean(trainer)
    assert set(multiprocessing.active_children()) <= before
    assert trainer.optimizer.param_groups[0]["lr"] == 0.05


@pytest.mark.parametrize("estimator", ["func", "layerwise", "microbatch"])
def test_no_step_leaves_tensors_for_the_garbage_collector(estimator):
    class Counting(TrainerCallback):
        def on_step_end(self, *args, **kwargs):
            counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))

    counts, callback = [], growing(theta=1e3, estimator=estimator, max_micro_batch_size=2)
    trainer = make_trainer(callback, toys.CountingTokenModel(), toys.texts(), Trainer, max_steps=8)
    trainer.add_callback(Counting)
    gc.disable()
    try:
        trainer.train()
    finally:
        gc.enable()
    assert counts[-1] == counts[2]


class OwnLoader(WatchedTrainer):
    def get_train_dataloader(self):
        return [toys.collate(self.train_dataset[:4])]


@pytest.mark.parametrize(
    ("cls", "change", "message"),
    [
        (OwnLoader, lambda trainer: None, "OwnLoader.get_train_dataloader.*_get_train_sampler"),
        (WatchedTrainer, lambda trainer: setattr(trainer.model, "tp_size", 2), "tensor parallelism.*FSDP2"),
        (WatchedTrainer, lambda trainer: setattr(trainer, "get_cp_size", lambda: 2), "context parallelism"),
        (WatchedTrainer, lambda trainer: setattr(trainer.args, "optim", "adalomo"), "adalomo"),
    ],
)
def test_a_set_up_that_cannot_work_is_refused_by_name(cls, change, message):
    trainer = make_trainer(growing(), cls=cls)
    change(trainer)
    with pytest.raises(ValueError, match=message):
        trainer.train()
    assert not trainer.steps


def test_xla_is_refused(monkeypatch):
    trainer = make_trainer(growing())
    monkeypatch.setattr(type(trainer.accelerator), "distributed_type", "XLA")
    with pytest.raises(ValueError, match="XLA"):
        trainer.train()


def test_an_unknown_version_is_named(monkeypatch):
    from hf_adaptive_batch.utils.internals import transformers as compat

    monkeypatch.setattr(compat.transformers, "__version__", "6.1.0")
    with pytest.raises(ValueError, match=r"transformers 6\.1\.0"):
        make_trainer(growing())


def test_the_next_version_runs_with_one_warning(monkeypatch, messages):
    from hf_adaptive_batch.utils.internals import transformers as compat

    monkeypatch.setattr(compat.transformers, "__version__", "5.99.0")
    assert max(train(growing()).sizes) > 4
    assert sum("5.99.0 is untested" in line for line in messages) == 1
