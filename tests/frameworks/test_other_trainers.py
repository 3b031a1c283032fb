"""What other people's Trainers, loaders and callbacks put in place is called, and sees what it would have seen."""

import json
import os
import shutil
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
import toys
import transformers as hf
from harness import assert_same_weights, make_trainer
from layouts import recorded
from plain import grows, indices, own_callback, passes, plain_trainer, run, sizes
from torch.utils.data import DataLoader, get_worker_info
from torch.utils.data._utils import fetch

from hf_adaptive_batch import AdaptiveBatchCallback


@pytest.mark.parametrize("place", ["instance", "subclass"])
def test_a_handlers_own_call_event_gets_each_event_once(place):
    def events(callbacks):
        seen, lists = [], []
        trainer = plain_trainer(
            [*callbacks, own_callback(on_step_end=lambda state, **given: lists.append(given))], max_steps=6
        )
        handler, call_event = trainer.callback_handler, type(trainer.callback_handler).call_event

        def dispatch(self, event, *args, **kwargs):
            seen.append(event)
            return call_event(self, event, *args, extra=7, **kwargs)

        if place == "instance":
            handler.call_event = own = lambda *args, **kwargs: dispatch(handler, *args, **kwargs)
        else:
            handler.__class__, own = type("Handler", (type(handler),), {"call_event": dispatch}), None
        trainer.run()
        assert vars(handler).get("call_event") is own and [given["extra"] for given in lists] == [7] * 6
        return seen

    assert events([grows(16, 8)]) == events([])


def test_a_callback_finds_the_real_list_of_callbacks_and_can_remove_itself():
    class Once(hf.TrainerCallback):
        calls = 0

        def on_step_end(self, args, state, control, **kwargs):
            self.calls += 1
            assert any(callback is self for callback in trainer.callback_handler.callbacks)
            trainer.remove_callback(self)

    trainer = plain_trainer([grows(16, 0), once := Once()])
    assert max(sizes(trainer.run())) == 16 and once.calls == 1


class ByKeys:
    def __init__(self):
        self.samples = toys.points(48)

    def __len__(self):
        return 48

    def __getitem__(self, key):
        return self.samples[int(key[0] if isinstance(key, (list, tuple)) else key)]


@pytest.mark.parametrize(
    "key", [str, lambda index: [index, 0], lambda index: (index, "view"), lambda index: index - 48]
)
@pytest.mark.parametrize("is_batch_sampler", [False, True])
def test_a_samplers_items_may_be_keys_of_any_type_also_across_a_resume(key, is_batch_sampler):
    class Keyed(hf.Trainer):
        def get_train_dataloader(self):
            keys = [key(7 * index % 48) for index in range(48)]
            how = {"sampler": keys, "batch_size": 4}
            how = {"batch_sampler": [keys[at : at + 4] for at in range(0, 48, 4)]} if is_batch_sampler else how
            return self.accelerator.prepare(DataLoader(self.train_dataset, collate_fn=toys.collate, **how))

    whole = run([grows()], data=ByKeys(), cls=Keyed, save_strategy="steps", save_steps=5)
    assert indices(whole) == [7 * index % 48 for index in range(48)] * 2 and max(sizes(whole)) == 16
    assert_same_weights(run([grows()], data=ByKeys(), cls=Keyed, resume="out/checkpoint-5").model, whole.model)


def test_a_worker_init_fn_and_the_data_set_itself_find_the_users_data_set():
    class Opened(ByKeys):
        is_open = False

        def __getitem__(self, index):
            assert self.is_open and get_worker_info().dataset is self
            return super().__getitem__(index)

    class WithWorkers(hf.Trainer):
        def get_train_dataloader(self):
            def open_file(worker):
                get_worker_info().dataset.is_open = True

            loader = DataLoader(self.train_dataset, 4, collate_fn=toys.collate, num_workers=1, worker_init_fn=open_file)
            return self.accelerator.prepare(loader)

    assert sorted(indices(run([grows()], data=Opened(), cls=WithWorkers, num_train_epochs=1))) == list(range(48))


def test_a_stream_is_collated_in_its_workers_and_resumes_with_the_same_draws():
    def collate(samples):
        assert get_worker_info() is not None
        batch = toys.collate(samples)
        return batch | {"x": batch["x"] + 0.1 * torch.randn_like(batch["x"])}

    def train(**more):
        settings = {"max_steps": 14, "dataloader_num_workers": 2, "trainer_kwargs": {"data_collator": collate}}
        return run([grows()], data=toys.Stream(toys.points(200)), **settings, **more)

    whole = train(save_strategy="steps", save_steps=10)
    assert max(sizes(whole)) == 16
    assert_same_weights(train(resume="out/checkpoint-10").model, whole.model)


@pytest.mark.parametrize("bad", [0, 50])
def test_a_training_step_may_skip_a_batch(bad):
    class Skipping(hf.Trainer):
        def training_step(self, model, inputs, *args):
            return torch.zeros(()) if bad in inputs["index"] else super().training_step(model, inputs, *args)

    trainer = run([grows(steps_as_samples=True)], data=toys.Stream(toys.points(96)), cls=Skipping, max_steps=24)
    assert sorted(indices(trainer)) == [index for index in range(96) if index // 4 != bad // 4]


def test_a_step_is_redone_beside_an_expanded_buffer():
    def run_short(model, args, kwargs):
        if 70 in kwargs["index"] and len(kwargs["index"]) > 8:
            raise torch.OutOfMemoryError("CUDA out of memory.")

    model = toys.Classifier()
    model.register_buffer("positions", torch.arange(3).expand(4, 3))
    model.register_forward_pre_hook(run_short, with_kwargs=True)
    trainer = run([grows(steps_as_samples=True)], model, toys.Stream(toys.points(96)), max_steps=24)
    assert indices(trainer) == list(range(96)) and passes(trainer)[-1] == [8, 8]


def test_only_a_number_that_is_taken_from_max_steps_is_kept_up_to_date():
    class Noting(hf.TrainerCallback):
        def on_train_begin(self, args, state, control, **kwargs):
            self.every, self.total = 50, state.max_steps

    trainer = run([grows(), noting := Noting()])
    assert (noting.every, noting.total, type(noting.total)) == (50, len(trainer.steps), int)


@pytest.mark.parametrize("options", [{"monitor_only": True}, {"schedule": "16:16"}], ids=str)
def test_a_change_of_the_accumulation_gets_one_warning_and_loses_no_sample(options, warnings):
    class Ramp(hf.TrainerCallback):
        def on_step_end(self, args, state, control, **kwargs):
            args.gradient_accumulation_steps = 1 + state.global_step // 3

    ours, plain = (run([AdaptiveBatchCallback(**options), *more]) for more in ([Ramp()], []))
    assert_same_weights(ours.model, plain.model)
    assert sum("`gradient_accumulation_steps` to" in line and "`schedule=" in line for line in warnings) == 1


@pytest.mark.parametrize("backend", ["optuna", "ray", "wandb"])
@pytest.mark.parametrize("events", [{"eval_strategy": "epoch"}, {"eval_strategy": "steps", "eval_steps": 6}], ids=str)
@pytest.mark.parametrize("options", [{}, {"lr_scaling": "none"}], ids=["unpinned", "pinned"])
def test_a_search_hears_of_its_trials_at_the_stock_runs_steps(backend, events, options):
    """Optuna and Ray are told through one method of the Trainer, and a W&B sweep reads the logs."""
    if options and backend == "wandb" and "eval_steps" in events:
        pytest.skip("a pinned run keeps its evaluations, and a sweep reads each")

    def reports(callbacks):
        found = []

        class Searched(hf.Trainer):
            def _hp_search_setup(self, trial):
                self._trial = trial

            def _get_output_dir(self, trial):
                return self.args.output_dir

            def _report_to_hp_search(self, trial, step, metrics):
                found.extend([step] * (backend != "wandb"))

        def on_log(state, logs, **_):
            found.extend([state.global_step] * (backend == "wandb" and "eval_loss" in logs))

        kwargs = {"eval_dataset": toys.points(4)}
        trainer = make_trainer(None, data=toys.points(96), cls=Searched, trainer_kwargs=kwargs, **events)
        for callback in (*callbacks, own_callback("WandbCallback", on_log=on_log)):
            trainer.add_callback(callback)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("transformers.integrations.hp_params", lambda trial: {}, raising=False)
            trainer.train(trial={"a": 1})
        return found

    ours, stock = reports([grows(8, 16, **options)]), reports([])
    assert ours == stock and len(stock) > 1


def test_a_repeat_takes_the_latest_run_in_a_folder_even_from_a_copy():
    saving = {"save_strategy": "steps", "save_steps": 4}
    run([grows(8)], **saving)
    latest = run([grows(24)], **saving)
    assert sizes(run([AdaptiveBatchCallback(schedule="out")], output_dir="other")) == sizes(latest)
    run([AdaptiveBatchCallback(schedule="16:8 100:24")], output_dir="single", **saving)
    os.utime(Path(shutil.copytree("single", "copy"), "checkpoint-4", "trainer_state.json"))
    assert max(sizes(run([AdaptiveBatchCallback(schedule="copy")], output_dir="other"))) == 24


def test_the_command_hands_on_a_relative_folder_as_an_absolute_one(monkeypatch):
    from hf_adaptive_batch import cli

    run([grows()]).save_state()
    Path("train.py").touch()
    monkeypatch.setattr(cli, "launch", lambda target, keywords, forecasts: str(keywords["schedule"]))
    assert cli.main(["run", "--schedule", "out", "train.py"]) == str(Path("out").absolute())


@pytest.mark.parametrize("dynamic", [True, False])
def test_a_compiled_loss_keeps_the_batches_whole_only_if_another_shape_compiles_again(dynamic):
    torch.compiler.reset()
    loss = torch.compile(lambda logits, labels: F.cross_entropy(logits, labels), dynamic=dynamic, backend="eager")

    class Fused(toys.Classifier):
        def forward(self, x, index, labels):
            return {"loss": loss(self.layers(x), labels)}

    assert passes(run([grows()], Fused(), toys.points(48)))[-1] == ([16] if dynamic else [4] * 4)


def test_a_librarys_trial_of_the_compiler_has_its_true_outcome():
    def no_compiler(graph, inputs):
        raise RuntimeError("no working compiler")

    compiled, outcomes = torch.compile(lambda x: x * 1, backend=no_compiler), []

    class Trying(toys.Classifier):
        def forward(self, x, index, labels):
            if not outcomes:
                try:
                    outcomes.append(compiled(x) is not None)
                except Exception:
                    outcomes.append(False)
            return super().forward(compiled(x) if outcomes[0] else x, index, labels)

    assert max(sizes(run([grows(16, 0)], Trying()))) == 16 and outcomes == [False]


def test_a_field_with_the_lengths_of_a_padding_free_row_is_made_anew():
    class Packed(toys.CountingTokenModel):
        def forward(self, input_ids, position_ids, labels, lengths, num_items_in_batch, **rest):
            texts = zip(*(field.split(lengths.tolist(), 1) for field in (input_ids, labels)), strict=True)
            return {"loss": sum(self.outputs(*text, num_items_in_batch)["loss"] for text in texts)}

    def collate(samples):
        lengths = torch.tensor([len(sample["input_ids"]) for sample in samples], dtype=torch.int32)
        return hf.DataCollatorWithFlattening()(samples) | {"lengths": lengths}

    models, settings = (Packed(), Packed()), {"gradient_accumulation_steps": 4}
    steps, _ = recorded(AdaptiveBatchCallback(regroup=True), models[0], toys.texts(32), collate, **settings)
    recorded(None, models[1], toys.texts(32), collate, **settings)
    assert len(steps[0].micro_batches) == 1
    assert_same_weights(*models, 1e-12)


@pytest.mark.parametrize(("place", "count"), [("_prepare_inputs", 1), ("before", 4), ("twice", 4)])
def test_what_prepare_inputs_changes_is_not_blamed_on_a_training_step(place, count):
    """ms-swift cuts its labels in the one, and only opens a context in the other."""

    def shifted(inputs):
        return {**inputs, "input_ids": inputs["input_ids"] % 12 + 1}

    class Preparing(hf.Trainer):
        def _prepare_inputs(self, inputs):
            return shifted(super()._prepare_inputs(inputs))

        def training_step(self, model, inputs, *args):
            change = {"before": shifted, "twice": self._prepare_inputs}.get(place, dict)
            return super().training_step(model, change(inputs), *args)

    models, settings = (toys.CountingTokenModel(), toys.CountingTokenModel()), {"gradient_accumulation_steps": 4}
    callback = AdaptiveBatchCallback(regroup=True)
    steps, _ = recorded(callback, models[0], toys.texts(32), toys.collate, Preparing, **settings)
    recorded(None, models[1], toys.texts(32), toys.collate, Preparing, **settings)
    assert len(steps[-1].micro_batches) == count
    assert_same_weights(*models, 1e-12)


def test_a_fetcher_that_a_framework_has_replaced_reads_the_samples(monkeypatch):
    """axolotl's takes a list of indices for a bin of texts, which the data set itself would refuse."""

    class Bins(fetch._MapDatasetFetcher):
        def fetch(self, keys):
            if not isinstance(keys[0], list):
                return super().fetch(keys)
            return self.collate_fn([self.dataset[key] for packed in keys for key in packed])

    class Packing(hf.Trainer):
        def get_train_dataloader(self):
            batches = [[[first, first + 1], [first + 2, first + 3]] for first in range(0, 32, 4)]
            return DataLoader(self.train_dataset, batch_sampler=batches, collate_fn=self.data_collator)

    monkeypatch.setattr(fetch, "_MapDatasetFetcher", Bins)
    steps, _ = recorded(grows(4, 2), toys.CountingTokenModel(), toys.texts(32), toys.collate, Packing)
    assert [index for step in steps for batch in step.micro_batches for index in batch["index"]] == [*range(32)]
    assert len(steps) < 8


@pytest.mark.parametrize(
    "damage",
    [
        lambda state: state["history"][0].pop("grad_variance"),
        lambda state: state["history"][0].update(batch_size=0),
        lambda state: state["resizes"].insert(0, [1, 4, 0]),
        lambda state: next(iter(state["coverage"].values())).pop("widths"),
        lambda state: next(iter(state["coverage"].values()))["most"].pop(),
        lambda state: next(iter(state["coverage"].values()))["most"].extend([1, 1]),
        lambda state: next(iter(state["fitting_sizes"].values()))[0].pop(),
        lambda state: state["paddings"].update({"multiple:attention_mask": 0}),
        lambda state: state["paddings"].update({"value:labels": "none"}),
        lambda state: state["loss_watch"].pop("mean"),
    ],
)
def test_a_damaged_inner_field_gets_the_same_error_as_an_outer_one(damage):
    def train(**settings):
        run(
            [AdaptiveBatchCallback(max_batch_size=16)], toys.CountingTokenModel(), toys.texts(), max_steps=3, **settings
        )

    train(save_strategy="steps", save_steps=2)
    path = Path("out/checkpoint-2/trainer_state.json")
    saved = json.loads(path.read_text())
    damage(saved["stateful_callbacks"]["AdaptiveBatchCallback"]["attributes"]["run_state"])
    path.write_text(json.dumps(saved))
    with pytest.raises(ValueError, match=r"Cannot resume the adaptive batch state.*damaged"):
        train(resume="out/checkpoint-2")
