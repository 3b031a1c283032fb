"""Invariants 2 and 7: passes hold exactly what the user's collator made, and their gradient is accumulation's."""

from collections import Counter
from functools import partial
from itertools import islice

import grouping
import layouts
import pytest
import torch
import toys
import transformers as hf
from harness import arguments, assert_same_weights, gradient_at
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from layouts import LAYOUTS, Reader, contents, recorded
from limited_device import simulated_device
from plain import grows

from hf_adaptive_batch import AdaptiveBatchCallback


def count_tokens(batch):
    has_decoder = batch["labels"].shape != batch["input_ids"].shape or not batch["labels"][:, 0].eq(-100).all()
    return batch["input_ids"].numel() + (batch["labels"].numel() if has_decoder else 0)


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=8, phases=[Phase.generate])  # shrinking a failure would take many minutes
@given(
    mean=st.sampled_from(["items", "labels", "samples"]),
    longest=st.integers(4, 30),
    device_batch=st.integers(1, 5),
    accumulation=st.integers(1, 3),
    batches=st.integers(4, 10),
    extra=st.integers(0, 9),
    tokens=st.sampled_from([None, None, 25, 70]),
    is_stream=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_a_steps_passes_hold_the_users_batches_and_have_their_gradient(
    layout, mean, longest, device_batch, accumulation, batches, extra, tokens, is_stream, seed
):
    mean, first, size = "samples" if layout == "pairs" else mean, device_batch * accumulation, device_batch * batches
    data, collate = layouts.samples(first + 2 * size + extra, longest, seed, layout), partial(layouts.collate, layout)
    batching = {"per_device_train_batch_size": device_batch, "gradient_accumulation_steps": accumulation, "seed": seed}
    source = toys.SizedStream(data) if is_stream else data
    _, own_batches = recorded(None, Reader(layout, mean), source, collate, **batching)
    model, callback = Reader(layout, mean), grows(size, first, max_micro_batch_tokens=tokens)
    steps, calls = recorded(callback, model, source, collate, **batching)
    assert all(any(all(sample in own for sample in call) for own in own_batches) for call in calls)
    remaining = iter(own_batches)
    for number, step in enumerate(steps):
        found = [row for batch in step.micro_batches for row in contents(layout, batch)]
        own = [contents(layout, collate(batch)) for batch in islice(remaining, -(-len(found) // device_batch))]
        rows = [row for batch in own for row in batch]
        assert Counter(found) == Counter(rows)
        if tokens and number:  # only a sample that is too long by itself may exceed it
            assert all(
                count_tokens(batch) <= tokens or len(contents(layout, batch)) == 1 for batch in step.micro_batches
            )
        if tokens is None or all(count_tokens(collate(batch)) <= tokens for batch in own_batches):
            assert len(step.micro_batches) <= len(own)
        one_pass = gradient_at(model, step.weights, lambda model, rows=rows: model.loss_of(rows))[1]
        # Before the growth, a mean over each batch's own labels is accumulated as the stock Trainer does it.
        plain = gradient_at(model, step.weights, lambda model, own=own: sum(map(model.loss_of, own)) / len(own))[1]
        expected = plain if mean == "labels" and not number else one_pass
        assert (step.gradient - expected).norm() / expected.norm() < 1e-7
    assert next(remaining, None) is None
    has_room_for_two = tokens is None or tokens >= 2 * max(count_tokens(collate(batch)) for batch in own_batches)
    assert len(steps[1].micro_batches) < batches or not has_room_for_two


def texts(count, seed=0):
    return [{"input_ids": [token + 1 for token in row["text"]]} for row in layouts.samples(count, 40, seed, "right")]


def padded(rows, multiple=1):
    width = -(-max(len(row["input_ids"]) for row in rows) // multiple) * multiple
    ids = torch.tensor([row["input_ids"] + [0] * (width - len(row["input_ids"])) for row in rows])
    return {"input_ids": ids, "attention_mask": ids.ne(0).long(), "labels": ids.masked_fill(ids == 0, -100)}


def llama(head=hf.LlamaForCausalLM):
    torch.manual_seed(0)
    shape = {"hidden_size": 16, "intermediate_size": 48, "num_hidden_layers": 1, "num_attention_heads": 2}
    return head(hf.LlamaConfig(vocab_size=13, use_cache=False, pad_token_id=0, **shape)).double()


def t5():
    torch.manual_seed(0)
    shape = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2, "dropout_rate": 0.0}
    return hf.T5ForConditionalGeneration(hf.T5Config(vocab_size=13, decoder_start_token_id=0, **shape)).double()


def translations(rows):
    """Each has three labels, so that the stock run's mean over each batch's labels is one over the step's."""
    return padded(rows) | {"labels": torch.tensor([(row["input_ids"] * 2)[:3] for row in rows])}


def classes(rows):
    return padded(rows) | {"labels": torch.tensor([row["input_ids"][0] % 2 for row in rows])}


SETUPS = {
    "decoder": (llama, padded),
    "padding-free": (llama, hf.DataCollatorWithFlattening()),
    "encoder-decoder": (t5, translations),
    "classifier": (partial(llama, hf.LlamaForSequenceClassification), classes),
}


@pytest.mark.parametrize("device_batch", [1, 3])
@pytest.mark.parametrize("setup", SETUPS)
def test_regroup_trains_the_stock_runs_model_in_fewer_passes(setup, device_batch):
    make, collate = SETUPS[setup]
    models, batching = (make(), make()), {"per_device_train_batch_size": device_batch, "gradient_accumulation_steps": 6}
    data = texts(20 * device_batch + 1)
    stock, own_batches = recorded(None, models[0], data, collate, **batching)
    steps, calls = recorded(
        AdaptiveBatchCallback(regroup=True, monitor_only=True, test_every=2), models[1], data, collate, **batching
    )
    assert all(call in own_batches for call in calls)
    assert sum(len(step.micro_batches) for step in steps) <= sum(len(step.micro_batches) for step in stock) * 0.6
    assert_same_weights(*models, 1e-6)


@pytest.mark.parametrize("options", [{}, {"lr_scaling": "none"}], ids=["unpinned", "pinned"])
def test_regroup_false_keeps_the_batches_whole_in_every_step(options, messages):
    steps, calls = recorded(grows(22, 4, regroup=False, **options), llama(), texts(52), padded)
    assert [len(step.micro_batches) for step in steps] == [1, 6, 6]
    assert {len(batch["input_ids"]) for step in steps for batch in step.micro_batches} == {4} == set(map(len, calls))
    assert sum("whole, because you have set `regroup=False`" in line for line in messages) == 1


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"regroup": "sometimes"}, "`regroup` must be true or false"),
        ({"max_micro_batch_tokens": 0}, "must be a whole number"),
        ({"regroup": False, "max_micro_batch_tokens": 100}, "Remove one"),
        ({"regroup": False, "max_micro_batch_size": 2}, "would split your batches of 4"),
    ],
)
def test_bad_values_are_refused_before_step_1(options, complaint):
    model = llama()
    with pytest.raises(ValueError, match=complaint):
        recorded(AdaptiveBatchCallback(**options), model, texts(8), padded)
    assert_same_weights(model, llama())


def shapes(steps):
    return [tuple(batch["input_ids"].shape) for step in steps for batch in step.micro_batches]


def test_a_named_budget_bounds_every_pass_and_a_longer_text_goes_alone():
    steps, _ = recorded(grows(32, 4, max_micro_batch_tokens=30), llama(), texts(100), padded)
    assert all(rows * width <= 30 or rows == 1 for rows, width in shapes(steps[1:]))
    assert (1, 40) in shapes(steps[1:]) and max(shapes(steps[1:]))[0] > 4


def test_pad_to_multiple_of_keeps_its_effect():
    steps, _ = recorded(grows(32, 4), llama(), texts(100), partial(padded, multiple=8))
    assert {width % 8 for _, width in shapes(steps)} == {0} and max(shapes(steps))[0] > 4


def test_a_compiled_model_gets_no_shape_that_the_stock_run_does_not_have(messages):
    def compilations(callback):
        graphs, model = [], toys.Classifier()
        torch.compiler.reset()
        model.layers.compile(backend=lambda graph, inputs: graphs.append(graph) or graph)
        recorded(callback, model, toys.points(68), toys.collate)
        return len(graphs)

    assert compilations(grows(32, 4)) == compilations(None)
    assert any("would be compiled again" in line for line in messages)


@pytest.mark.parametrize("order", ["sampler", "batch sampler"])
def test_the_users_own_samplers_are_regrouped_only_when_asked(order, messages):
    def run(**options):
        model, cls = grouping.Tagger("counted tokens"), type("Plain", (hf.Trainer,), overrides)
        return model, recorded(grows(16, 4, **options), model, grouping.tagged_texts(64), grouping.collate, cls)[0]

    methods = ("_get_train_sampler", "get_train_dataloader", "batches")
    overrides = {name: value for name, value in vars(grouping.TRAINERS[order]).items() if name in methods}
    (whole, whole_steps), (regrouped, steps) = run(), run(regroup=True)
    assert len(whole_steps[2].micro_batches) == 4 > len(steps[2].micro_batches)
    assert_same_weights(whole, regrouped, 1e-12)
    assert any(f"your own {order} chooses them (`regroup=True`" in line for line in messages)


@pytest.mark.parametrize(("collate", "device_batch"), [(padded, 1), (padded, 2), (hf.DataCollatorWithFlattening(), 2)])
def test_on_a_full_device_passes_fill_up_to_what_has_fitted(collate, device_batch):
    def note_pass(model, step):
        if torch.is_grad_enabled() and isinstance(model.lm_head.weight, torch.nn.Parameter):  # and no stand-in
            passes.append(step)

    def run(callback, capacity=None):
        batching = {"per_device_train_batch_size": device_batch, "gradient_accumulation_steps": 2}
        with simulated_device(capacity) as usage:
            trainer = hf.Trainer(llama().float(), arguments(num_train_epochs=1, **batching), collate, data)
            trainer.model.register_forward_hook(lambda model, *_: note_pass(model, trainer.state.global_step))
            trainer.remove_callback(hf.PrinterCallback)
            if callback:
                trainer.add_callback(callback)
            trainer.train()
        return usage

    data, passes = [{"input_ids": row["input_ids"] * 6} for row in texts(24 * 2 + 2 * device_batch, seed=1)], []
    stock = run(None)
    passes.clear()
    assert run(grows(24, 1), 1.15 * stock.peak).shortages == 0
    assert passes.count(2) <= 0.8 * 24 / device_batch


@pytest.mark.parametrize(
    "error",
    [
        "CUDA error: out of memory\nCUDA kernel errors might be asynchronously reported",
        "Triton Error [CUDA]: out of memory",
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
        "HIP error: out of memory",
    ],
    ids=["driver", "Triton", "cuBLAS", "HIP"],
)
def test_a_shortage_in_any_wording_costs_only_the_size_of_the_passes(error):
    def on_device(module, args, kwargs):
        if len(kwargs["x"]) > 12:
            raise RuntimeError(error)

    models = toys.Classifier(), toys.Classifier()
    models[0].register_forward_pre_hook(on_device, with_kwargs=True)
    steps, _ = recorded(grows(32, 4), models[0], toys.points(), toys.collate)
    recorded(grows(32, 4, regroup=False), models[1], toys.points(), toys.collate)
    assert [len(batch["x"]) for batch in steps[-1].micro_batches] == [8] * 4
    assert_same_weights(*models, 1e-12)


def test_one_long_outlier_does_not_halve_the_passes_of_the_rest():
    def on_device(module, args, kwargs):
        if kwargs["input_ids"].numel() > 500:
            raise torch.OutOfMemoryError("CUDA out of memory.")

    data, model = texts(100), llama()
    data[10] = {"input_ids": [5] * 300}
    model.register_forward_pre_hook(on_device, with_kwargs=True)
    steps, _ = recorded(grows(32, 4), model, toys.Stream(data), padded, max_steps=4)
    assert (1, 300) in shapes(steps[1:2]) and len(steps[-1].micro_batches) <= 4


def test_a_step_of_several_lots_resumes_exactly_and_replays_its_passes_for_a_test(monkeypatch):
    def run(folder, resume=None):
        callback = AdaptiveBatchCallback(theta=0.3, max_batch_size=128, test_every=1)
        model, saving = toys.CountingTokenModel(dropout=0.1), {"save_strategy": "steps", "save_steps": 2}
        recorded(callback, model, toys.texts(256), toys.collate, output_dir=folder, resume=resume, **saving)
        return model, callback.history

    monkeypatch.setattr("hf_adaptive_batch.step.regrouping._LOT_SAMPLES", 12)
    held, held_history = run("held")
    monkeypatch.setattr("hf_adaptive_batch.estimators.measurement._HELD_INPUT_BYTES", 0)
    for model, history in (run("whole"), run("resumed", "whole/checkpoint-2")):
        assert history == held_history and len(history) > 2 and history[2]["batch_size"] > 12
        assert_same_weights(model, held)
