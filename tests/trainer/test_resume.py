import json
import shutil
from pathlib import Path

import pytest
import torch
import toys
from harness import LENGTH_GROUPED, WatchedTrainer, Way, assert_same_weights, growing, make_trainer, train
from transformers import TrainerCallback

from hf_adaptive_batch import AdaptiveBatchCallback

pytestmark = pytest.mark.usefixtures("both_ways")

SAVING = {"save_strategy": "steps", "save_steps": 1, "optim": "adamw_torch", "learning_rate": 0.01}
RESTORING = {"restore_callback_states_from_checkpoint": True}
STORED = Path(__file__).parents[1] / "checkpoints" / "format_1"

TURNING_POINTS = (2, 6, 7, 8, 9, -1)  # mid-epoch, an epoch's end, around the first resize, and the last step but one


def late_grower(**options):
    """Stays small for the whole first epoch of 22 samples, and then grows in several steps."""
    return growing(**{"eta": 0.9, "test_every": 7, "max_micro_batch_size": 5, "lr_scaling": "sqrt"} | options)


class WeightedTrainer(WatchedTrainer):
    def _get_train_sampler(self, *args):
        return torch.utils.data.WeightedRandomSampler([1] * 22, 22, generator=torch.Generator().manual_seed(5))


def classifier(data=lambda: toys.points(22), **overrides):
    return lambda: {"model": toys.Classifier(dropout=0.3), "data": data(), **overrides}


SETUPS = {
    "plain": classifier(),
    "restoring callbacks": classifier(**RESTORING),
    "accumulating": classifier(gradient_accumulation_steps=2, per_device_train_batch_size=2),
    "workers": classifier(dataloader_num_workers=1),
    "persistent workers": classifier(dataloader_num_workers=1, dataloader_persistent_workers=True),
    "evaluating each epoch": classifier(eval_strategy="epoch", trainer_kwargs={"eval_dataset": toys.points(4)}),
    "unseeded sampler": classifier(accelerator_config={"use_seedable_sampler": False}),
    "sampler with a generator": classifier(cls=WeightedTrainer),
    "stream": classifier(lambda: toys.Stream(toys.points(22)), max_steps=16),
    "length-grouped": lambda: {"model": toys.CountingTokenModel(dropout=0.3), "data": toys.texts(22), **LENGTH_GROUPED},
}


def assert_resumes_exactly(setup, make_callback, steps=None):
    callback = make_callback()
    whole = train(callback, num_train_epochs=5, **SAVING, **setup())
    assert callback.batch_size > 4
    for step in steps or range(1, len(whole.steps) + 1):
        step, again = step if step > 0 else len(whole.steps) + step, make_callback()
        settings = SAVING | {"save_strategy": "no", "num_train_epochs": 5}
        resumed = train(again, resume=f"out/checkpoint-{step}", **settings, **setup())
        assert [s.micro_batches for s in resumed.steps] == [s.micro_batches for s in whole.steps[step:]], step
        assert_same_weights(resumed.model, whole.model)
        assert resumed.rows == whole.rows
        assert (again.history, again.batch_size) == (callback.history, callback.batch_size)
        assert resumed.watcher.steps_of("epoch_end") == [
            end for end in whole.watcher.steps_of("epoch_end") if end > step
        ]
        assert again in resumed.callback_handler.callbacks


@pytest.mark.parametrize("name", SETUPS)
def test_a_resume_from_any_step_is_bit_identical(name):
    assert_resumes_exactly(SETUPS[name], late_grower, steps=None if name in ("plain", "stream") else TURNING_POINTS)


@pytest.mark.parametrize("options", [{"estimator": "microbatch"}, {"theta": 0.3, "eta": None}], ids=str)
def test_other_estimators_and_rules_resume_exactly(options):
    assert_resumes_exactly(classifier(), lambda: late_grower(**options), steps=TURNING_POINTS)


@pytest.mark.parametrize("overrides", [{}, RESTORING])
def test_a_schedule_resumes_exactly(overrides):
    assert_resumes_exactly(classifier(**overrides), lambda: growing(schedule=lambda seen: 4 + seen // 20))


@pytest.mark.parametrize("workers", [0, 2])
def test_once_grown_random_augmentation_resumes_exactly(workers):
    setup = classifier(lambda: toys.Noisy(toys.points(22)), dataloader_num_workers=workers)
    assert_resumes_exactly(setup, late_grower, steps=(7, 10))


@pytest.mark.parametrize("step", [3, 9])
def test_another_device_batch_keeps_the_global_batch_and_the_position(step):
    whole = train(late_grower(), **SAVING)
    other = SAVING | {"per_device_train_batch_size": 3, "gradient_accumulation_steps": 5, "save_strategy": "no"}
    resumed = train(late_grower(max_micro_batch_size=2), resume=f"out/checkpoint-{step}", **other)
    assert resumed.indices == whole.indices[sum(whole.sizes[:step]) :]
    assert resumed.sizes[:3] == whole.sizes[step:][:3]
    if Way.is_pinned:  # otherwise later sizes are rounded to the new device batch
        assert resumed.sizes == whole.sizes[step:]
        assert_same_weights(resumed.model, whole.model, 1e-9)


def test_a_checkpoint_from_the_middle_of_a_step_holds_no_learning_rate_gain():
    class Preempted(TrainerCallback):
        """Saves as `enable_jit_checkpoint` does."""

        def on_pre_optimizer_step(self, args, state, control, model, **kwargs):
            if state.global_step == 3:
                whole._save_checkpoint(model, trial=None)

    def build():
        model = toys.Classifier()
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        kwargs = {"optimizers": (optimizer, torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.95))}
        return make_trainer(growing(eta=0.01, lr_scaling="sqrt"), model, trainer_kwargs=kwargs)

    whole, resumed = build(), build()
    whole.add_callback(Preempted)
    whole.train()
    resumed.train(resume_from_checkpoint="out/checkpoint-3")
    assert_same_weights(resumed.model, whole.model)


def test_more_epochs_extend_a_finished_run():
    first = train(growing(), **SAVING)
    more = train(growing(), resume=True, num_train_epochs=3, **SAVING)
    assert first.indices + more.indices == train(None, num_train_epochs=3).indices
    gain = 1 if Way.is_pinned else (more.sizes[0] / 4) ** 0.5
    assert more.steps[0].learning_rate == pytest.approx(gain * 0.01 / 3, rel=1e-6 if Way.is_pinned else 0.2)


@pytest.mark.parametrize("overrides", [{}, RESTORING | {"gradient_accumulation_steps": 3}])
def test_a_stock_checkpoint_resumes_with_the_callback_added(overrides):
    stock = train(None, toys.Classifier(dropout=0.3), **SAVING, **overrides)
    settings = {"resume": "out/checkpoint-11", "output_dir": "again", **SAVING, **overrides}
    assert_same_weights(train(growing(eta=1e3), toys.Classifier(dropout=0.3), **settings).model, stock.model)
    grown = train(growing(eta=0.01), toys.Classifier(dropout=0.3), **settings)
    assert max(grown.sizes) == 23
    assert grown.indices == [index for step in stock.steps[11:] for index in step.indices]


def test_a_stock_checkpoint_of_another_batch_size_is_refused():
    train(None, **SAVING)
    with pytest.raises(ValueError, match="global batch or data set differs"):
        train(growing(), resume="out/checkpoint-11", gradient_accumulation_steps=2, **SAVING)


def saved_state(trainer_state):
    return trainer_state["stateful_callbacks"]["AdaptiveBatchCallback"]["attributes"]["run_state"]


@pytest.mark.parametrize("overrides", [{}, RESTORING])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda state: saved_state(state).update(format_version=6), "version 6.*newer.*upgrade"),
        (lambda state: saved_state(state).pop("format_version"), "damaged"),
        (lambda state: saved_state(state).pop("batch_size"), "`batch_size` is missing"),
        (lambda state: saved_state(state).update(batch_size="many"), "`batch_size` is 'many'"),
        (lambda state: saved_state(state).update(batch_size=4), "does not follow"),
        (lambda state: saved_state(state)["cursor"].update(step=1), "from step 1"),
        (lambda state: saved_state(state)["order"].pop("checksum"), "order is damaged"),
        (lambda state: state["stateful_callbacks"].update(AdaptiveBatchCallback=[]), "damaged"),
        (lambda state: state["stateful_callbacks"].pop("AdaptiveBatchCallback"), "missing"),
    ],
)
def test_a_damaged_or_newer_state_is_refused(damage, message, overrides):
    train(growing(eta=0.01), max_steps=3, **SAVING)
    path = Path("out/checkpoint-2/trainer_state.json")
    state = json.loads(path.read_text())
    damage(state)
    path.write_text(json.dumps(state))
    with pytest.raises(ValueError, match=message):
        train(growing(eta=0.01), resume="out/checkpoint-2", **SAVING, **overrides)


@pytest.mark.parametrize("change", [{"data_seed": 1}, {"data": toys.points(90)}], ids=["seed", "data"])
def test_another_order_is_refused_until_the_user_accepts_it(change):
    train(growing(eta=0.01), max_steps=3, **SAVING)
    with pytest.raises(ValueError, match="ignore_data_skip=True"):
        train(growing(eta=0.01), resume="out/checkpoint-2", **SAVING, **change)
    resumed = train(growing(eta=0.01), resume="out/checkpoint-2", ignore_data_skip=True, **SAVING, **change)
    assert resumed.sizes[0] == 23
    assert resumed.indices[:90] == train(None, **change).indices[:90]


def test_the_state_is_plain_json_and_builds_a_callback():
    callback = growing()
    train(callback)
    copy = AdaptiveBatchCallback.from_state(json.loads(json.dumps(callback.state(), allow_nan=False)))
    assert (copy.state(), copy.batch_size, copy.history) == (callback.state(), callback.batch_size, callback.history)


def stored_run(**overrides):
    callback = growing(eta=0.9, test_every=3, max_micro_batch_size=5, lr_scaling="sqrt")
    return callback, train(callback, toys.CountingTokenModel(), toys.texts(40), **SAVING | overrides, **LENGTH_GROUPED)


@pytest.mark.skipif("group_by_length" in LENGTH_GROUPED, reason="the Trainer's own files are from a later version")
def test_the_stored_checkpoint_of_format_1_still_resumes(pinned):
    shutil.copytree(STORED, "stored")
    expected = json.loads(Path("stored/expected.json").read_text())
    callback, trainer = stored_run(resume="stored")
    assert [step.micro_batches for step in trainer.steps] == expected["micro_batches"]
    assert [step.learning_rate for step in trainer.steps] == pytest.approx(expected["learning_rates"])
    assert callback.history == [pytest.approx(test) for test in expected["history"]]
