"""Invariant 6: the user's own callbacks, optimizers and data keep their meaning, or the user is told."""

from itertools import accumulate

import datasets
import pytest
import torch
import toys
from harness import arguments, assert_same_weights, growing
from plain import grows, indices, own_callback, passes, plain_trainer, run, sizes
from torch.utils.data import WeightedRandomSampler
from tqdm import tqdm
from transformers import EarlyStoppingCallback, Trainer, TrainerCallback
from transformers.optimization import Adafactor, AdafactorSchedule

from hf_adaptive_batch import AdaptiveBatchCallback

EVENTS = ("on_step_begin", "on_substep_end", "on_pre_optimizer_step", "on_optimizer_step", "on_step_end")
EVENTS += ("on_epoch_begin", "on_epoch_end", "on_train_end")


def recorder(seen):
    def note(event):
        return lambda state, **_: seen.append((event, state.global_step, state.max_steps))

    return own_callback(**{event: note(event) for event in EVENTS})


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        (toys.points(102), {}),
        (toys.points(104), {"gradient_accumulation_steps": 2, "num_train_epochs": 2.3}),
        (toys.points(102), {"max_steps": 61}),
        (toys.Stream(toys.points(102)), {"max_steps": 61}),
    ],
    ids=["epochs", "accumulation", "max_steps", "stream"],
)
def test_under_all_a_callback_sees_the_stock_runs_events_across_a_resume_too(data, settings):
    stock, whole, resumed, saved = [], [], [], []
    run([recorder(stock)], data=data, **settings)
    settings = settings | {"save_strategy": "steps", "save_steps": 9}
    saving = own_callback("Saving", on_save=lambda state, **_: saved.append((state.global_step, callback.stock_step)))
    callback = grows(22, steps_as_samples="all")
    trainer = run([callback, recorder(whole), saving], data=data, **settings)
    assert whole == stock and trainer.state.global_step < stock[-1][1] / 2
    assert [row["step"] for row in trainer.state.log_history if "loss" in row] == [*range(1, len(trainer.steps) + 1)]
    assert callback.stock_step == stock[-1][1]

    step, stock_step = saved[0]
    run([grows(22, steps_as_samples="all"), recorder(resumed)], data=data, resume=f"out/checkpoint-{step}", **settings)
    assert resumed[1:] == stock[stock.index(("on_step_begin", stock_step, stock[-1][2])) :]


def test_under_all_a_smaller_batch_repeats_no_step():
    seen = []
    ends = own_callback(on_step_end=lambda state, **_: seen.append(state.global_step))
    assert len(run([grows(2, steps_as_samples="all"), ends]).steps) > 90
    assert seen == [*range(1, 51)]


def test_under_all_a_gradient_is_changed_once():
    halve = own_callback(on_pre_optimizer_step=lambda state, model, **_: [p.grad.mul_(0.5) for p in model.parameters()])
    halved = run([grows(steps_as_samples="all"), halve])
    assert_same_weights(halved.model, run([grows()], learning_rate=0.025).model, 1e-12)


def test_under_all_a_trainers_own_methods_count_stock_steps():
    class Annealing(Trainer):
        def training_step(self, model, inputs, *args):
            self.seen.append((self.state.global_step, self.state.max_steps, inputs["index"].tolist()))
            return super().training_step(model, inputs, *args)

    def seen(callbacks):
        trainer = plain_trainer(callbacks, cls=Annealing)
        trainer.seen = []
        return trainer.run().seen

    assert seen([grows(steps_as_samples="all")]) == seen([])


def test_under_all_adalora_reaches_its_rank():
    peft = pytest.importorskip("peft")
    config = peft.AdaLoraConfig(target_modules=["layers.0"], init_r=5, target_r=2, tinit=10, tfinal=9, total_step=50)
    model = peft.get_peft_model(toys.Classifier(), config)
    prune = own_callback(on_optimizer_step=lambda state, **_: model.base_model.update_and_allocate(state.global_step))
    clear = own_callback("Clear", on_step_end=lambda state, optimizer, **_: optimizer.zero_grad())
    args = arguments(optim="adamw_torch", remove_unused_columns=False)
    Trainer(model, args, toys.collate, toys.points(), callbacks=[grows(steps_as_samples="all"), prune, clear]).train()
    assert sum(int(p.ne(0).sum()) for name, p in model.named_parameters() if "lora_E" in name) == 2


def test_under_all_restarts_meet_the_schedule_where_the_stock_runs_do():
    model, restarts = toys.Classifier(), {}
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    jagged = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(1, step % 7 / 3))

    def restart(state, **_):
        if state.global_step % 7 == 0:
            restarts[state.global_step] = optimizer.param_groups[0]["lr"]

    callbacks = [grows(steps_as_samples="all"), own_callback(on_step_begin=restart)]
    run(callbacks, model, trainer_kwargs={"optimizers": (optimizer, jagged)})
    assert restarts == dict.fromkeys(range(0, 50, 7), 0)


def test_trls_reference_model_is_synchronised_as_often_as_in_the_stock_run(monkeypatch, warnings):
    trl, zoo = pytest.importorskip("trl"), pytest.importorskip("zoo")
    calls = []
    monkeypatch.setattr(trl.SyncRefModelCallback, "sync_target_model", staticmethod(lambda *args: calls.append(args)))
    texts = zoo.sentences(60)
    data = datasets.Dataset.from_dict({"prompt": texts, "chosen": texts[::-1], "rejected": texts})
    settings = {"sync_ref_model": True, "ref_model_sync_steps": 4, "num_train_epochs": 1, "bf16": False}
    trainer = trl.DPOTrainer(
        zoo.LLAMA.build(),
        zoo.LLAMA.build(),
        args=arguments(trl.DPOConfig, **settings),
        train_dataset=data,
        processing_class=zoo.tokenizer(),
        callbacks=[grows(28, 4)],
    )
    assert trainer.train().global_step == 3 and len(calls) == 15 // 4
    assert not any("global_step" in line for line in warnings)


def test_the_sparsity_weight_of_a_sparse_encoder_reaches_its_value():
    library, zoo = pytest.importorskip("sentence_transformers"), pytest.importorskip("zoo")
    import transformers
    from sentence_transformers.sparse_encoder import losses

    transformers.BertForMaskedLM(transformers.BertConfig(**zoo.TEXT)).save_pretrained("bert")
    zoo.tokenizer().save_pretrained("bert")
    model = library.SparseEncoder("bert", device="cpu")
    loss = losses.SpladeLoss(model, losses.SparseMultipleNegativesRankingLoss(model), document_regularizer_weight=0.5)
    data = datasets.Dataset.from_dict({"anchor": zoo.sentences(96), "positive": zoo.sentences(96)})
    args = arguments(library.SparseEncoderTrainingArguments, num_train_epochs=1)
    library.SparseEncoderTrainer(model, args, data, loss=loss, callbacks=[grows(32, 4)]).train()
    assert loss.document_regularizer_weight == pytest.approx(0.5)


class Annealed(Trainer):
    def compute_loss(self, *args, **kwargs):
        return super().compute_loss(*args, **kwargs) * min(self.state.global_step / 20, 1)


@pytest.mark.parametrize("callback", [grows, lambda: growing(eta=0.01)], ids=["unpinned", "pinned"])
def test_code_that_counts_steps_is_named_once_and_sees_the_real_step(callback, warnings):
    seen = []
    average = own_callback("Average", on_step_end=lambda state, **_: seen.append(vars(state)["global_step"]))
    thaw = own_callback("Thaw", on_epoch_end=lambda state, **_: state.global_step > 30)
    trainer = run([callback(), average, thaw], cls=Annealed)
    assert seen == [*range(1, len(trainer.steps) + 1)]
    named = [line.split("`")[1] for line in warnings if 'steps_as_samples="all"' in line]
    assert sorted(named) == ["Annealed.compute_loss", "Average", "Thaw"]


def test_loggers_bars_and_early_stopping_cause_no_warning_and_their_totals_stay_true(warnings):
    class Bar(TrainerCallback):
        def on_train_begin(self, args, state, control, **_):
            self.bar, self.last = tqdm(total=state.max_steps), state.max_steps

        def on_step_end(self, *args, **_):
            self.bar.update()

    class Deadline(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            control.should_training_stop |= state.epoch > 99

    logger = own_callback(on_log=lambda state, **_: state.global_step, on_epoch_end=lambda state, **_: state.epoch)
    settings = {"eval_strategy": "epoch", "metric_for_best_model": "loss", "disable_tqdm": False}
    callbacks = [grows(8, 400), bar := Bar(), Deadline(), logger, EarlyStoppingCallback(9)]
    trainer = run(callbacks, data=toys.points(400), trainer_kwargs={"eval_dataset": toys.points(4)}, **settings)
    assert bar.bar.n == bar.bar.total == bar.last == trainer.state.global_step == 150
    assert not warnings


def test_nobody_is_warned_where_the_steps_do_not_stop_short(warnings):
    run([grows(), own_callback(on_step_end=lambda state, **_: state.global_step)], max_steps=9)
    assert not any("global_step" in line for line in warnings)


class Averaging(torch.optim.SGD):
    """Has the interface of a schedule-free optimizer."""

    def train(self): ...

    def eval(self): ...


@pytest.mark.parametrize(
    "build",
    [
        lambda parameters: (found := Adafactor(parameters, warmup_init=True), AdafactorSchedule(found)),
        lambda parameters: (torch.optim.Adagrad(parameters, lr_decay=0.1), None),
        lambda parameters: (Averaging(parameters, lr=0.1), None),
    ],
)
def test_an_optimizer_with_its_own_clock_holds_the_batch_and_says_why(build, warnings):
    def train(callbacks):
        model = toys.Classifier()
        return run(callbacks, model, trainer_kwargs={"optimizers": build(model.parameters())})

    assert_same_weights(train([grows()]).model, train([]).model)
    assert ["will not grow" in line and "own count of steps" in line for line in warnings] == [True]
    assert max(sizes(train([growing(eta=0.01)]))) == 23 and "will fall behind" in warnings[1]


@pytest.mark.parametrize("data", [toys.points(102), toys.SizedStream(toys.points(102))], ids=["indexed", "stream"])
@pytest.mark.parametrize("size", [12, 20, 28, 96])
def test_epochs_are_whole_and_end_in_no_tiny_step(data, size):
    ends = []
    note = own_callback(on_epoch_end=lambda state, **_: ends.append(state.epoch))
    trainer = run([grows(size), note], data=data, num_train_epochs=3, lr_scheduler_type="constant")
    assert ends == [1, 2, 3] and {102, 204, 306} <= set(accumulate(sizes(trainer)))
    assert min(sizes(trainer)[4:]) >= size / 2 - 4
    assert trainer.state.max_steps == len(trainer.steps)
    for step in trainer.steps:
        assert step.learning_rate == pytest.approx(0.05 * min(len(step.indices) / 4, 4))


def test_the_runs_last_step_is_whole_even_near_an_epochs_end():
    assert sizes(run([grows(80)], max_steps=5)) == [4, 4, 4, 4, 80]


@pytest.mark.parametrize("workers", [0, 2])
def test_each_epoch_takes_the_sampler_as_the_callbacks_have_left_it_after_a_resume_too(workers):
    def train(resume=None):
        sampler = WeightedRandomSampler(torch.ones(90), 90)

        class Sampled(Trainer):
            def _get_train_sampler(self, *args):
                return sampler

        def reweigh(state, **_):
            sampler.weights = (torch.arange(90) // 30 == int(state.epoch)).double()

        settings = {
            "num_train_epochs": 3,
            "dataloader_num_workers": workers,
            "save_strategy": "steps",
            "save_steps": 11,
        }
        return run(
            [grows(), own_callback(on_epoch_begin=reweigh)], None, toys.points(90), Sampled, resume=resume, **settings
        )

    whole = train()
    assert [index // 30 for index in indices(whole)] == [0] * 90 + [1] * 90 + [2] * 90
    assert indices(train("out/checkpoint-11")) == [index for step in whole.steps[11:] for index in step.indices]


@pytest.mark.parametrize("callback", [AdaptiveBatchCallback, grows, lambda: grows(regroup=False)])
def test_a_data_set_may_shrink_between_epochs(callback):
    def train(callbacks):
        data = toys.points(102)
        prune = own_callback(on_epoch_end=lambda state, **_: data.__delitem__(slice(-25, None)))
        return run([*callbacks, prune], data=data, num_train_epochs=3)

    ours, stock = train([callback()]), train([])
    assert indices(ours) == indices(stock) and len(indices(ours)) == 102 + 77 + 52
    if callback is AdaptiveBatchCallback:
        assert_same_weights(ours.model, stock.model)


@pytest.mark.parametrize("callback", [AdaptiveBatchCallback, grows])
def test_a_swapped_collator_serves_from_the_next_epoch(callback):
    def marking(samples):
        return toys.collate([sample | {"index": -1} for sample in samples])

    def swap(state, train_dataloader, **_):
        train_dataloader.base_dataloader.collate_fn = marking

    trainer = run([callback(), own_callback(on_epoch_end=swap)])
    assert [index < 0 for index in indices(trainer)] == [False] * 100 + [True] * 100


@pytest.mark.parametrize("event", ["on_step_begin", "on_pre_optimizer_step", "on_optimizer_step", "on_step_end"])
def test_a_rate_that_a_callback_changes_is_scaled_once_and_logged_as_applied(event):
    model = toys.Classifier()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1000)
    decay = own_callback(
        **{event: lambda state, **_: [group.update(lr=0.9 * group["lr"]) for group in optimizer.param_groups]}
    )
    trainer = run([grows(), decay], model, toys.points(96), trainer_kwargs={"optimizers": (optimizer, scheduler)})
    first = 1 if event in ("on_step_begin", "on_pre_optimizer_step") else 0
    expected = [0.01 * 0.9**step * size / 4 for step, size in enumerate(sizes(trainer), first)]
    assert [step.learning_rate for step in trainer.steps] == pytest.approx(expected)
    assert [row["learning_rate"] for row in trainer.state.log_history[4:-1]] == pytest.approx(expected[4:])


def test_a_rebuilt_adam_is_scaled_and_starts_its_bias_correction_afresh():
    def rebuild(state, **_):
        trainer.optimizer = trainer.lr_scheduler = None
        trainer.create_optimizer_and_scheduler(24)

    settings = {"optim": "adamw_torch", "learning_rate": 0.01, "lr_scheduler_type": "constant"}
    trainer = plain_trainer([grows(), own_callback(on_epoch_end=rebuild)], data=toys.points(96), **settings)
    before, after = trainer.run().steps[9:11]
    moves = torch.cat([(after.weights[name] - value).flatten() for name, value in before.weights.items()])
    torch.testing.assert_close(moves, -0.02 * before.gradient.sign(), rtol=1e-3, atol=0)  # as Adam's first step is


@pytest.mark.parametrize("where", ["neftune_noise_alpha", "the model"])
def test_noise_that_depends_on_the_padding_keeps_the_batches_whole(where, messages):
    class Noisy(toys.CountingTokenModel):
        def get_input_embeddings(self):
            return self.embedding

    model, settings = Noisy(), {"neftune_noise_alpha": 5}
    if where == "the model":
        settings = {}
        model.mix.register_forward_hook(lambda layer, _, x: x + layer.training * torch.randn_like(x) / x.shape[1])
    assert max(map(max, passes(run([grows()], model, toys.texts(), **settings)))) == 4
    assert any("may depend on their padding" in line for line in messages)
    assert max(map(max, passes(run([grows(32)], Noisy(dropout=0.2), toys.texts())))) > 4
