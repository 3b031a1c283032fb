"""What changes with a pass's size, its width, the model's mode or the time must not reach a joined step."""

import gc
import json
import random
import re
import signal
import weakref
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
import toys
import transformers as hf
from harness import assert_same_weights, make_trainer
from layouts import recorded
from plain import grows
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from hf_adaptive_batch import AdaptiveBatchCallback
from hf_adaptive_batch.checks import evidence
from hf_adaptive_batch.checks.bounds import BoundsChecks, StrayIndex
from hf_adaptive_batch.checks.constant_draws import ConstantDraws

ONE_BY_EIGHT = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 8}


def texts(lengths):
    draw = random.Random(0)
    return [{"input_ids": draw.choices(range(1, 13), k=length), "index": at} for at, length in enumerate(lengths)]


def against_stock(make, data, collate=toys.collate, cls=hf.Trainer, tolerance=1e-9, **settings):
    """The passes in each step of a regrouped run, once it has trained the stock run's model."""
    models, settings = (make(), make()), ONE_BY_EIGHT | {"max_steps": len(data) // 8} | settings
    callback = AdaptiveBatchCallback(regroup=True, schedule="1M:16")
    steps, _ = recorded(callback, models[0], toys.Stream(data), collate, cls, **settings)
    recorded(None, models[1], toys.Stream(data), collate, cls, **settings)
    assert_same_weights(*models, tolerance)
    return [len(step.micro_batches) for step in steps]


class Switching(toys.CountingTokenModel):
    def __init__(self, is_switched):
        super().__init__()
        self.is_switched = is_switched

    def outputs(self, input_ids, labels, count):
        return {"loss": super().outputs(input_ids, labels, count)["loss"] * (1.5 if self.is_switched(input_ids) else 1)}


@pytest.mark.parametrize(
    ("is_switched", "later_lengths"),
    [
        (lambda ids: ids.shape[1] > 12, [8, 9, 10, 8, 9, 10, 9, 14]),
        # The widest passes hold only long texts at first, and agree with their batches.
        (lambda ids: ids.shape[1] > 12, [8, 9, 10, 9, 90, 91, 92, 93, 12, 12, 12, 12, 13, 13, 13, 13]),
        (lambda ids: ids.shape[1] < 5, [8, 9, 10, 8, 9, 10, 9, 4]),
        (lambda ids: ids.numel() > 80 and len(ids) > 1, [12] * 8),
    ],
    ids=["wide", "wide among wide", "narrow", "full"],
)
def test_a_model_that_changes_its_ways_beyond_the_checked_range_keeps_its_gradient(
    is_switched, later_lengths, warnings
):
    data = texts([8, 9, 10, 8, 9, 10, 8, 9] * 2 + later_lengths * 2)
    assert against_stock(lambda: Switching(is_switched), data)[:2] == [1, 1]
    assert not [line for line in warnings if "wrong gradient" in line]


def test_a_padding_free_text_is_as_wide_as_the_longest_in_its_row():
    class ByLongest(toys.CountingTokenModel):
        def forward(self, input_ids, position_ids, labels, num_items_in_batch, **rest):
            states = self.embedding(input_ids) * (1.5 if position_ids.max() > 12 else 1)
            loss = F.cross_entropy((states @ self.embedding.weight.T)[0], labels[0], reduction="sum")
            return {"loss": loss / num_items_in_batch}

    data = texts([8, 9, 10, 8, 9, 10, 8, 9] + [8, 9, 10, 8, 9, 10, 8, 15] * 2)
    assert against_stock(ByLongest, data, hf.DataCollatorWithFlattening()) == [1, 8, 8]


def test_a_pass_that_switches_the_model_for_good_cannot_hide_it():
    class Sticky(toys.CountingTokenModel):
        """As a dynamic rotary table does, it keeps the longest width that it has met."""

        def outputs(self, input_ids, labels, count):
            self.longest = max(getattr(self, "longest", 0), input_ids.shape[1])
            return {"loss": super().outputs(input_ids, labels, count)["loss"] * (1.5 if self.longest > 12 else 1)}

    assert against_stock(Sticky, texts([8, 9, 14, 8, 9, 10, 8, 9] * 2)) == [8, 8]


class NoisyBalance(nn.Module):
    """It has no parameter, and does nothing in evaluation mode."""

    def forward(self, logits):
        return (logits + 1e-13 * torch.randn_like(logits)).softmax(1).mean(0).square().sum() if self.training else 0


def test_a_term_that_exists_only_in_training_mode_keeps_the_batches_whole():
    class Routed(toys.Classifier):
        def __init__(self):
            super().__init__()
            self.balance = NoisyBalance()

        def forward(self, x, index, labels):
            output = super().forward(x, labels=labels)
            return {"loss": output["loss"] + self.balance(output["logits"])}

    assert against_stock(Routed, toys.points(16)) == [8, 8]


@pytest.mark.parametrize(
    ("draw", "is_joined"),
    [
        (lambda x: F.dropout(x, 0.3), True),
        (lambda x: x * (torch.rand(len(x), 1) > 0.2), True),
        (lambda x: x + torch.normal(0.0, 0.1, x.shape), True),
        (lambda x: F.scaled_dot_product_attention(*[x[:, None, None]] * 3, dropout_p=0.2)[:, 0, 0], True),
        (lambda x: torch.utils.checkpoint.checkpoint(F.dropout, x.requires_grad_(), 0.3, use_reentrant=False), True),
        (lambda x: x + 0 * x[torch.randperm(len(x))], False),
        (lambda x: x * (random.random() < 2), False),
    ],
    ids=["dropout", "drop path", "noise", "attention", "checkpointed", "randperm", "python"],
)
def test_random_draws_are_held_still_or_keep_the_batches_whole(draw, is_joined):
    class Random(toys.Classifier):
        def forward(self, x, index, labels):
            return super().forward(draw(x), labels=labels)

    steps, _ = recorded(grows(16, 0), Random(), toys.points(16), toys.collate)
    assert len(steps[0].micro_batches) == (1 if is_joined else 4)


def test_a_gpus_own_dropout_kernel_is_held_still_too():
    with ConstantDraws():
        output, mask = torch.native_dropout(torch.ones(50), 0.5, True)
    assert output.eq(2).all() and mask.all()


class Staged(hf.Trainer):
    has_term = staticmethod(lambda state: state.epoch >= 2)

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        output = model(**inputs)
        return output["loss"] + (output["logits"].mean(0).square().sum() if self.has_term(self.state) else 0)


def test_a_term_that_starts_with_an_epoch_is_found_before_its_first_step():
    models = toys.Classifier(), toys.Classifier()
    for model, callback in zip(models, (AdaptiveBatchCallback(regroup=True), None), strict=True):
        steps, _ = recorded(callback, model, toys.points(24), toys.collate, Staged, num_train_epochs=3, **ONE_BY_EIGHT)
        assert [len(step.micro_batches) for step in steps] == ([1] * 6 + [8] * 3 if callback else [8] * 9)
    assert_same_weights(*models, 1e-12)


def test_a_late_mismatch_names_the_steps_that_it_may_have_touched(warnings):
    cls = type("Later", (Staged,), {"has_term": staticmethod(lambda state: state.global_step >= 160)})
    callback = AdaptiveBatchCallback(regroup=True, schedule="1M:16")
    settings = ONE_BY_EIGHT | {"gradient_accumulation_steps": 2}
    steps, _ = recorded(callback, toys.Classifier(), toys.points(600), toys.collate, cls, **settings)
    wrong = [number for number, step in enumerate(steps, 1) if number > 160 and len(step.micro_batches) == 1]
    ((first, last),) = re.findall(r"steps (\d+) to (\d+) were cut", " ".join(warnings))
    assert 60 < int(first) <= wrong[0] and wrong[-1] == int(last) <= 260


@pytest.mark.parametrize("backward_passes", [0, 2])
def test_a_training_step_that_later_skips_or_repeats_its_backward_pass_gets_the_users_batches(backward_passes):
    class Irregular(hf.Trainer):
        def training_step(self, model, inputs, *args):
            step, loss = super().training_step, torch.zeros(())
            for _ in range(backward_passes if 43 in inputs["index"] else 1):
                loss = step(model, inputs, *args)
            return loss

    models = toys.Classifier(), toys.Classifier()
    for model, callback in zip(models, (AdaptiveBatchCallback(regroup=True), None), strict=True):
        recorded(callback, model, toys.Stream(toys.points(64)), toys.collate, Irregular, max_steps=8, **ONE_BY_EIGHT)
    assert_same_weights(*models, 1e-12)


def test_in_bfloat16_the_loss_does_not_inherit_the_gradients_noise():
    class Chaotic(toys.CountingTokenModel):
        """Rounding moves its gradient by far more than its loss, which counts a sixth of the padding."""

        def outputs(self, input_ids, labels, count):
            states = self.mix(self.embedding(input_ids))
            noisy = (40 * states).sin()
            losses = (2 + noisy - noisy.detach()).mean(2).float() * labels.ne(-100)
            return {"loss": losses.sum() / count * (1 - labels.eq(-100).float().mean() / 6)}

    steps, _ = recorded(
        grows(8, 0), Chaotic().bfloat16(), texts([4, 9, 6, 12] * 4), toys.collate, per_device_train_batch_size=1
    )
    assert [len(step.micro_batches) for step in steps] == [8, 8]


def test_lora_in_bfloat16_with_its_usual_loss_is_joined():
    peft = pytest.importorskip("peft")
    torch.manual_seed(0)
    shape = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 6, "num_attention_heads": 2}
    model = hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=13, use_cache=False, initializer_range=0.2, **shape))
    model = peft.get_peft_model(model.bfloat16(), peft.LoraConfig(target_modules="all-linear", init_lora_weights=False))
    callback = AdaptiveBatchCallback(regroup=True, schedule="1M:16")
    collate = hf.DataCollatorForSeq2Seq(pytest.importorskip("zoo").tokenizer())
    data = [{"input_ids": row["input_ids"], "labels": row["input_ids"]} for row in toys.texts(32)]
    steps, _ = recorded(callback, model, data, collate, learning_rate=1e-3, **ONE_BY_EIGHT)
    assert max(len(step.micro_batches) for step in steps) <= 3


class Fatal(BaseException):
    """As a failed assertion on a GPU is."""


def test_a_loss_that_indexes_by_its_labels_never_meets_a_guess_and_is_still_joined():
    class Transitions(toys.CountingTokenModel):
        def forward(self, input_ids, attention_mask, labels, index, num_items_in_batch, **rest):
            if labels.min() < 0:
                raise Fatal
            scores = (self.embedding(input_ids) * self.embedding.weight[labels]).sum(2)
            return {"loss": (scores.square() * attention_mask).sum() / num_items_in_batch}

    assert against_stock(Transitions, texts([4, 9, 6, 7] * 4), learning_rate=1e-3) == [1, 1]


@pytest.mark.parametrize(("divisor", "passes"), [(torch.sum, 4), (torch.numel, 8)], ids=["tokens", "padded size"])
def test_padding_that_a_mask_hides_is_not_counted_among_the_labels(divisor, passes):
    """Such a loss has its labels padded with a real one. Only texts of one length weigh the same in it."""

    class Masking(hf.Trainer):
        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            logits = model(input_ids=inputs["input_ids"], labels=inputs["input_ids"])["logits"].transpose(1, 2)
            losses = F.cross_entropy(logits, inputs["labels"], reduction="none")
            return (losses * inputs["attention_mask"]).sum() / divisor(inputs["attention_mask"])

    assert against_stock(toys.TokenModel, texts([4, 9, 6, 7] * 4), cls=Masking) == [passes, passes]


class AsOnAGpu(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        try:
            return func(*args, **(kwargs or {}))
        except (IndexError, RuntimeError) as error:
            raise Fatal(func) from error


def test_a_guessed_label_never_reaches_a_kernel_that_does_not_ignore_it(messages):
    class IgnoringNothing(toys.CountingTokenModel):
        def outputs(self, input_ids, labels, count):
            logits = (self.embedding(input_ids) @ self.embedding.weight.T).transpose(1, 2)
            return {"loss": F.cross_entropy(logits, labels, ignore_index=-1, reduction="sum") / count}

    with AsOnAGpu():
        assert against_stock(IgnoringNothing, texts([4, 9, 6, 7] * 2)) == [8]
    assert any("takes a padded label for a class" in line for line in messages)


@pytest.mark.parametrize(
    "operation",
    [
        lambda x, index: x[index],
        lambda x, index: x[:, index],
        lambda x, index: x.gather(1, index[None]),
        lambda x, index: x.scatter(1, index[None], 1.0),
        lambda x, index: x.index_select(0, index),
        lambda x, index: x.index_put((index,), torch.zeros(())),
        lambda x, index: x.take(index),
        lambda x, index: F.embedding(index, x),
        lambda x, index: F.nll_loss(x[:1], index, ignore_index=-1),
    ],
)
def test_every_way_of_indexing_is_checked_before_its_kernel(operation):
    with AsOnAGpu(), BoundsChecks():
        operation(torch.ones(3, 3), torch.tensor([2]))
        for stray in (-100, 9):
            with pytest.raises(StrayIndex):
                operation(torch.ones(3, 3), torch.tensor([stray]))


def test_a_pad_token_that_the_embedding_lacks_is_not_used():
    def make():
        model = toys.CountingTokenModel()
        model.config = hf.PretrainedConfig(pad_token_id=toys.VOCABULARY)
        return model

    with AsOnAGpu():
        assert against_stock(make, texts([4, 9, 6, 7] * 2)) == [1]


def test_a_joined_pass_that_raises_is_redone_with_the_users_batches(warnings):
    class Particular(toys.Classifier):
        def forward(self, x, index, labels):
            self.seen = [*getattr(self, "seen", []), *index.tolist()]
            if 19 in index and len(index) > 1:
                raise ValueError("private text")
            return super().forward(x, labels=labels)

    models, callback = (Particular(), Particular()), AdaptiveBatchCallback(regroup=True)
    for model, own in zip(models, (callback, None), strict=True):
        recorded(own, model, toys.Stream(toys.points(32)), toys.collate, max_steps=4, **ONE_BY_EIGHT)
    assert_same_weights(*models, 1e-12)
    assert models[0].seen == list(range(32))
    assert sum("step 3 failed on a pass that joins" in line for line in warnings) == 1
    assert "private" not in json.dumps(callback.state())


def test_a_check_that_runs_out_of_memory_lets_go_of_its_activations():
    held, alive = [], []

    class Tight(toys.Classifier):
        def forward(self, x, index, labels):
            if len(x) > 4:
                activation = x.clone()
                held.append(weakref.ref(activation))
                raise torch.OutOfMemoryError("CUDA out of memory.")
            alive.extend(tensor for tensor in held if tensor() is not None)
            return super().forward(x, labels=labels)

    gc.disable()
    try:
        recorded(grows(16, 0), Tight(), toys.points(16), toys.collate)
    finally:
        gc.enable()
    assert held and not alive


def test_no_string_of_the_data_is_saved():
    class Noted(toys.Classifier):
        def forward(self, x, index, labels, note, source):
            return super().forward(x, labels=labels)

    def collate(samples):
        return toys.collate(samples) | {"note": [f"secret {row['index'] % 2}" for row in samples], "source": "secret"}

    steps, _ = recorded(callback := grows(16, 0), Noted(), toys.points(16), collate)
    assert len(steps[0].micro_batches) == 1 and "secret" not in json.dumps(callback.state())


@pytest.mark.parametrize("records", [100, 10_000])
def test_data_that_the_trainer_holds_is_hardly_walked(records):
    visited = []

    class Record(dict):
        def items(self):
            visited.append(None)
            return super().items()

    trainer = make_trainer(grows(16, 0), data=toys.points(16), cls=hf.Trainer, num_train_epochs=1)
    trainer.answers = {question: [Record(at=at) for at in range(records // 100)] for question in range(1000)}
    trainer.train()
    assert len(visited) < 10_000


def test_a_signals_handler_is_not_undone_by_a_check():
    def is_heeded(at):
        trainer, calls = make_trainer(grows(16, 0), data=toys.points(64), cls=hf.Trainer), iter(range(999))

        def preempt(*_):
            trainer.was_preempted = trainer.control.should_training_stop = True

        trainer.model.register_forward_pre_hook(
            lambda *_: signal.raise_signal(signal.SIGTERM) if next(calls) == at else None
        )
        before = signal.signal(signal.SIGTERM, preempt)
        try:
            return trainer.train().global_step <= 2 and trainer.was_preempted
        finally:
            assert signal.signal(signal.SIGTERM, before) is preempt

    assert all(map(is_heeded, range(0, 14, 2)))


def test_checks_take_a_bounded_part_of_a_run_whose_every_step_shows_something_new():
    class Tolerant(toys.Classifier):
        def forward(self, x, labels, **rest):
            return super().forward(x, labels=labels)

    def collate(samples):
        return toys.collate(samples) | {f"field {samples[0]['index'] // 8}": True}

    with mock.patch.object(evidence, "compare", wraps=evidence.compare) as compare:
        recorded(grows(8, 0), Tolerant(), toys.Stream(toys.points(8 * 64)), collate, max_steps=64)
    assert 1 <= sum(call.args[1].is_joined for call in compare.call_args_list) <= 4
