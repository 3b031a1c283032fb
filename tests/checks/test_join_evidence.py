"""What the check of joined passes has to find, what it must let through, and what a resume makes of it."""

import random
from unittest import mock

import grouping
import pytest
import torch
import torch.nn.functional as F
import toys
import transformers as hf
from accelerate.state import AcceleratorState
from harness import assert_same_weights
from layouts import recorded
from plain import grows
from torch import nn

from hf_adaptive_batch import AdaptiveBatchCallback


def against_whole_batches(make, data, collate, size=32, tolerance=1e-9, **settings):
    """The steps of a run that may regroup, once it has trained the model of one that may not."""
    models = make(), make()
    steps, _ = recorded(grows(size, 1), models[0], data, collate, **settings)
    recorded(grows(size, 1, regroup=False), models[1], data, collate, **settings)
    assert_same_weights(*models, tolerance)
    return steps


def counts(steps):
    return [len(step.micro_batches) for step in steps]


def test_a_collator_that_crops_to_the_shortest_clip_loses_no_frame():
    class Pooled(toys.Classifier):
        def forward(self, x, labels):
            return super().forward(x.mean(1), labels=labels)

    def crop(batch):
        frames = min(len(row["x"]) for row in batch)
        return hf.default_data_collator([{"x": row["x"][:frames], "labels": row["labels"]} for row in batch])

    draw = random.Random(0)
    data = [row | {"x": row["x"].repeat(draw.randint(2, 5), 1).cumsum(0)} for row in toys.points(100)]
    assert sum(counts(against_whole_batches(Pooled, data, crop))) < 20


def test_batches_with_other_fields_are_never_mixed():
    class Optional(toys.CountingTokenModel):
        def forward(self, image=None, **batch):
            assert image is None or len(image) == len(batch["input_ids"])
            return super().forward(**batch) if image is None else {"loss": 2 * super().forward(**batch)["loss"]}

    def collate(batch):
        (row,) = batch
        return toys.collate(batch) | ({"image": torch.ones(1, 2, 2)} if row["index"] % 9 else {})

    steps = against_whole_batches(Optional, toys.texts(49), collate, 16, per_device_train_batch_size=1)
    assert max(counts(steps)) < 16


@pytest.mark.parametrize("rare", ["label", "weight", "token labels"])
def test_a_field_that_first_varies_late_is_checked_before_it_is_joined(rare, warnings):
    class SecondTask(toys.Classifier):
        def forward(self, x, labels, extra, index):
            output = super().forward(x, labels=labels)
            is_labelled = extra.reshape(len(x), -1).ne(usual).any(1)
            return {
                "loss": output["loss"] + (output["logits"][is_labelled].square().mean() if is_labelled.any() else 0)
            }

    usual, other = {"label": (-100, 1), "weight": (0.0, 0.5), "token labels": ([-100] * 3, [-100, 2, -100])}[rare]
    data = [row | {"extra": other if row["index"] == 150 else usual} for row in toys.points(196)]
    usual = torch.tensor(usual)
    steps = against_whole_batches(SecondTask, toys.Stream(data), toys.collate, max_steps=7)
    assert counts(steps)[:5] == [1] * 5 and counts(steps)[5] > 1
    assert not warnings


def test_a_rare_term_that_the_count_does_not_divide_is_found_from_one_sample():
    class SecondTask(toys.CountingTokenModel):
        def forward(self, extra, **batch):
            term = self.embedding(extra[extra >= 0]).square().mean() if extra.max() >= 0 else 0
            return {"loss": super().forward(**batch)["loss"] + term}

    def collate(samples):
        return toys.collate(samples) | {"extra": torch.tensor([rare.get(row["index"], -100) for row in samples])}

    rare = {20: 1, 70: 1, 80: 2}
    assert counts(against_whole_batches(SecondTask, toys.Stream(toys.texts()), collate, max_steps=4))[1:] == [8] * 3


def test_a_loss_that_writes_to_its_batch_finds_it_as_the_collator_made_it():
    class Shifting(toys.Classifier):
        def forward(self, x, labels, index):
            return super().forward(x.add_(1), labels=labels)

    models = Shifting(), Shifting()
    for model, callback in zip(models, (AdaptiveBatchCallback(regroup=True), None), strict=True):
        steps, _ = recorded(callback, model, toys.points(64), toys.collate, gradient_accumulation_steps=4)
        assert counts(steps) == [1 if callback else 4] * 4
    assert_same_weights(*models, 1e-12)


def test_a_gradient_that_is_off_is_found_while_the_loss_agrees():
    class Hidden(toys.Classifier):
        def forward(self, x, labels, index):
            term = self.layers[0](x).mean(0).square().sum()
            return {"loss": super().forward(x, labels=labels)["loss"] + 1e-2 * (term - term.detach())}

    assert counts(against_whole_batches(Hidden, toys.points(68), toys.collate)) == [1, 8, 8]
    pinned, _ = recorded(grows(32, 1, lr_scaling="none"), Hidden(), toys.points(68), toys.collate)
    assert counts(pinned) == [1, 8, 8]


def causal(samples):
    return {name: value for name, value in toys.collate(samples).items() if name != "index"}


def decoder(config=hf.LlamaConfig, **more):
    torch.manual_seed(0)
    shape = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    return hf.AutoModelForCausalLM.from_config(config(vocab_size=13, use_cache=False, **shape | more))


@pytest.fixture
def any_precision():
    with mock.patch.dict("os.environ"):
        AcceleratorState._reset_state(True)
        yield
    AcceleratorState._reset_state(True)


@pytest.mark.parametrize("bf16", [False, True])
def test_a_routers_balance_keeps_the_batches_whole_however_small(bf16, any_precision, messages):
    router = {"num_local_experts": 4, "output_router_logits": True, "router_aux_loss_coef": 1e-4}
    model = decoder(hf.MixtralConfig, num_key_value_heads=2, **router)
    assert counts(recorded(grows(16, 1), model, toys.texts(20), causal, bf16=bf16)[0]) == [1, 4]
    assert any("such as a router's balance" in line for line in messages)


@pytest.mark.parametrize("seed", range(3))
def test_bfloat16_rounding_of_short_answers_is_no_mismatch(seed, any_precision):
    def last_token_only(samples):
        batch = causal(samples)
        is_last = batch["attention_mask"].cumsum(1).eq(batch["attention_mask"].sum(1, keepdim=True))
        return batch | {"labels": batch["labels"].masked_fill(~is_last, -100)}

    model = decoder(num_hidden_layers=3, initializer_range=0.5)
    steps, _ = recorded(grows(32, 0), model, toys.texts(32), last_token_only, bf16=True, seed=seed)
    assert counts(steps)[0] < 8


def test_weights_in_bfloat16_keep_merging_through_every_renewal_of_the_check():
    def collate(samples):
        return causal(samples) | {"labels": torch.tensor([row["input_ids"][0] % 2 for row in samples])}

    torch.manual_seed(0)
    shape = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
    model = hf.BertForSequenceClassification(hf.BertConfig(vocab_size=13, initializer_range=0.1, **shape)).bfloat16()
    settings = {"per_device_train_batch_size": 8, "optim": "adamw_torch", "learning_rate": 3e-3}
    assert max(counts(recorded(grows(24, 0), model, toys.texts(432), collate, **settings)[0])) < 3


def test_an_in_batch_term_is_still_found_in_bfloat16(any_precision):
    class InBatch(toys.Classifier):
        def forward(self, x, labels, index):
            output = super().forward(x.float(), labels=labels)
            return {"loss": output["loss"] + output["logits"].mean(0).square().sum()}

    assert counts(recorded(grows(32, 0), InBatch().float(), toys.points(32), toys.collate, bf16=True)[0]) == [8]


@pytest.mark.parametrize("options", [{}, {"lr_scaling": "none"}], ids=["unpinned", "pinned"])
def test_neftune_keeps_the_batches_whole_behind_a_collator_that_tokenises(options, messages):
    def tokenising(samples):
        return causal([{"input_ids": list(row["text"]), "index": 0} for row in samples])

    data = [{"text": bytes(row["input_ids"])} for row in toys.texts(36)]
    assert counts(recorded(grows(16, 1, **options), decoder(), data, tokenising, neftune_noise_alpha=5)[0]) == [1, 4, 4]
    assert any("as NEFTune's does" in line for line in messages)


def test_left_padding_that_predicts_a_first_label_stays_as_it_is():
    def on_the_left(samples):
        flipped = causal([row | {"input_ids": row["input_ids"][::-1]} for row in samples])
        return {name: value.flip(1) for name, value in flipped.items()}

    assert counts(against_whole_batches(decoder, toys.texts(36), on_the_left, tolerance=1e-6)) == [1, 8]


def test_a_term_that_starts_later_ends_the_regrouping_with_a_warning(warnings):
    class Later(hf.Trainer):
        def compute_loss(self, model, inputs, **kwargs):
            model.loss = "sample mean" if self.state.global_step < 3 else "in-batch term"
            return super().compute_loss(model, inputs, **kwargs)

    model, data = grouping.Tagger("sample mean"), grouping.tagged_texts(196)
    found = counts(recorded(grows(16, 1), model, data, grouping.collate, Later)[0])
    assert found[1] < 4 and found[-3:] == [4] * 3
    assert sum("train again with `regroup=False`" in line for line in warnings) == 1


SAVING = {"save_strategy": "steps", "save_steps": 2}


def test_a_resume_works_vetoes_out_again_and_keeps_evidence_with_its_reason(messages):
    def passes(loss, resume=None, batch_norm=False, **options):
        model = toys.Classifier(batch_norm=True) if batch_norm else grouping.Tagger(loss)
        data, collate = (toys.points(68), toys.collate) if batch_norm else (grouping.tagged_texts(68), grouping.collate)
        checkpoint = resume and "out/checkpoint-2"
        return counts(recorded(grows(16, 1, **options), model, data, collate, resume=checkpoint, **SAVING)[0])[-1]

    assert passes("sample mean", regroup=False) == 4 > passes("sample mean", resume=True)
    pinned = {"batch_norm": True, "lr_scaling": "none"}
    assert (passes(None, **pinned), passes(None, resume=True, max_micro_batch_size=8, **pinned)) == (4, 2)
    assert passes("in-batch term") == 4
    messages.clear()
    assert passes("in-batch term", resume=True) == 4
    assert sum("because the gradient depends on which samples share a batch" in line for line in messages) == 1


def test_one_line_says_how_steps_run_even_where_a_streams_last_batch_is_short(messages):
    callback = AdaptiveBatchCallback(eta=0.01, max_batch_size=16, steps_as_samples=True)
    recorded(callback, toys.Classifier(), toys.Stream(toys.points(43)), toys.collate, max_steps=44)
    assert sum("grown steps" in line for line in messages) == 1


class Normalised(nn.Module):
    """`shared` sees two views in each pass, and `fused` has its activation inside, as timm's layers do."""

    class Fused(nn.BatchNorm1d):
        def forward(self, x):
            return super().forward(x).relu()

    def __init__(self, way):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.head, self.way = nn.Linear(5, 6), nn.Linear(6, 3), way
        self.norm = {"fused": self.Fused, "synchronised": nn.SyncBatchNorm}.get(way, nn.BatchNorm1d)(6)
        self.norm.momentum = None if way == "cumulative" else 0.1
        self.double()

    def forward(self, x, labels, index):
        hidden = self.first(x)
        if self.way == "checkpointed":
            hidden = torch.utils.checkpoint.checkpoint(self.norm, hidden, use_reentrant=False)
        elif self.way == "stacked views":
            hidden = sum(self.norm(torch.cat([hidden, hidden.square()])).chunk(2))
        else:
            hidden = self.norm(hidden) + (self.norm(hidden.square()) if self.way == "shared" else 0)
        return {"loss": F.cross_entropy(self.head(hidden), labels)}


@pytest.mark.parametrize(
    "way", ["plain", "fused", "shared", "cumulative", "checkpointed", "stacked views", "synchronised"]
)
def test_under_batch_norm_batches_share_a_pass_and_train_as_in_accumulation(way):
    steps = against_whole_batches(lambda: Normalised(way), toys.points(98), toys.collate)
    assert counts(steps)[1] == (8 if way in ("stacked views", "synchronised") else 1)
