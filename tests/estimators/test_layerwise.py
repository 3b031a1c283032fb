"""Kinds of layer, and kinds of trap, that no architecture in the zoo is sure to have."""

import pytest
import torch
import torch.nn.functional as F
import toys
from harness import assert_same_weights, gradient_at, growing, train
from torch import nn
from torch.utils.checkpoint import checkpoint
from transformers import default_data_collator

ROWS = 4


class Net(nn.Module):
    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, nn.Parameter(part) if isinstance(part, torch.Tensor) else part)
        self.double()

    def forward(self, x):
        return {"loss": self.function(self, x).sin().mean()}


def layer(module, *shape):
    return lambda: (Net(lambda net, x: net.layer(x), layer=module()), shape)


def net(function, shape, **parts):
    return lambda: (Net(function, **{name: part() for name, part in parts.items()}), shape)


def linear():
    return nn.Linear(6, 6)


def ids(x):
    return (3 * x).abs().long() % 9


def frozen_weight():
    module = linear()
    module.weight.requires_grad_(False)
    return module


def wide():
    return nn.Embedding(9, 40, padding_idx=1)


EXACT = {
    "conv1d, same padding": layer(lambda: nn.Conv1d(8, 4, 4, padding="same", dilation=3), 8, 11),
    "conv2d, strided and dilated": layer(lambda: nn.Conv2d(8, 4, (3, 2), (2, 1), (1, 2), (1, 2)), 8, 9, 7),
    "conv2d, by Gram matrices": layer(lambda: nn.Conv2d(24, 32, (3, 2), (2, 1), (1, 2), (1, 2)), 24, 4, 3),
    "conv2d, few channels": layer(lambda: nn.Conv2d(2, 4, 3, 2, 1, padding_mode="reflect"), 2, 7, 7),
    "conv2d, grouped": layer(lambda: nn.Conv2d(4, 6, 3, groups=2), 4, 5, 5),
    "conv2d, depthwise": layer(lambda: nn.Conv2d(4, 8, 3, groups=4), 4, 5, 5),
    "conv3d": layer(lambda: nn.Conv3d(8, 3, 2, padding=1), 8, 3, 4, 3),
    "transposed convolution": layer(lambda: nn.ConvTranspose2d(2, 3, 3, 2), 2, 4, 4),
    "group norm": layer(lambda: nn.GroupNorm(2, 4), 4, 5),
    "instance norm": layer(lambda: nn.InstanceNorm1d(4, affine=True), 4, 5),
    "layer norm over two axes": layer(lambda: nn.LayerNorm((3, 4)), 2, 3, 4),
    "rms norm": layer(lambda: nn.RMSNorm(4), 3, 4),
    "prelu": layer(lambda: nn.PReLU(3), 3, 4),
    "weight norm": layer(lambda: nn.utils.parametrizations.weight_norm(linear()), 3, 6),
    "frozen weight": layer(frozen_weight, 3, 6),
    "long sequence, Gram strips": layer(lambda: nn.Linear(250, 250), 130, 250),
    "in-place activation": layer(lambda: nn.Sequential(linear(), nn.ReLU(inplace=True), linear()), 3, 6),
    "reused weight": net(lambda n, x: n.a(n.a(x).tanh()), (3, 6), a=linear),
    "reused wide weight": net(lambda n, x: n.a(n.a(x).tanh()), (2, 30), a=lambda: nn.Linear(30, 30)),
    "table used twice and tied": net(lambda n, x: (n.e(ids(x)) * n.e(ids(x + 1))) @ n.e.weight.T, (2,), e=wide),
    "tied table, long sequence": net(lambda n, x: n.e(ids(x)).tanh() @ n.e.weight.T, (12,), e=wide),
    "a scalar of the weights": net(lambda n, x: n.a(x) + n.a.weight.square().sum(), (6,), a=linear),
    "unused branch": net(lambda n, x: (n.a(x), n.b(x), n.a(x + 1))[0], (6,), a=linear, b=linear),
    "folded tokens": net(lambda n, x: n.a(x.flatten(0, 1)), (5, 6), a=linear),
    "folded frames": net(lambda n, x: n.c(x.flatten(0, 1)), (2, 8, 4, 4), c=lambda: nn.Conv2d(8, 3, 3)),
    "positions as many as samples": net(lambda n, x: x + n.e(torch.arange(ROWS)), (ROWS, 40), e=wide),
    "added in place": net(lambda n, x: n.a(x).add_(n.p), (3, 6), a=linear, p=lambda: torch.randn(3, 6)),
    "class token": net(
        lambda n, x: torch.cat([n.p.expand(len(x), -1, -1), x], 1).cumsum(1), (3, 6), p=lambda: torch.randn(1, 1, 6)
    ),
    "temperature": net(lambda n, x: x / n.p.exp(), (3,), p=lambda: torch.tensor(0.3)),
    "einsum": net(lambda n, x: torch.einsum("btd,hde->bthe", x, n.p), (3, 6), p=lambda: torch.randn(2, 6, 2)),
    "weight used outside its module": net(lambda n, x: F.linear(n.a(x), n.a.weight[:2]), (3, 6), a=linear),
}


FALLING_BACK = {
    "sequence first": net(lambda n, x: n.a(x.transpose(0, 1)), (12, 6), a=linear),
    "recurrent layer": net(lambda n, x: n.r(x)[0], (3, 6), r=lambda: nn.LSTM(6, 4, batch_first=True)),
    "fused in training only": net(
        lambda n, x: toys.Fused.apply(n.a(x), n.a.weight) if n.training else n.a(x) @ n.a.weight, (6,), a=linear
    ),
    "also used in a reentrant checkpoint": net(
        lambda n, x: checkpoint(lambda x: (x * n.p).tanh(), n.a(x) * n.p, use_reentrant=True),
        (6,),
        a=linear,
        p=lambda: torch.randn(6),
    ),
    "checkpointed function": net(
        lambda n, x: (
            checkpoint(lambda x: (x * n.p).tanh(), n.a(x), use_reentrant=False) if n.training else (n.a(x) * n.p).tanh()
        ),
        (6,),
        a=linear,
        p=lambda: torch.randn(6),
    ),
}


def one_step(case, callback, rows=ROWS):
    torch.manual_seed(0)
    model, shape = case()
    data = [{"x": x} for x in torch.randn(rows, *shape, dtype=torch.float64)]
    kwargs = {"data_collator": default_data_collator}
    return train(callback, model, data, trainer_kwargs=kwargs, max_steps=1, per_device_train_batch_size=rows)


def assert_exact(trainer, record):
    losses = [lambda model, x=sample["x"]: model(x[None])["loss"] for sample in trainer.train_dataset]
    gradients = torch.stack([gradient_at(trainer.model, trainer.steps[0].weights, loss)[1] for loss in losses])
    assert record["grad_variance"] == pytest.approx(gradients.var(0).sum().item(), rel=1e-8)
    if "grad_inner_product_variance" in record:
        assert record["grad_inner_product_variance"] == pytest.approx(
            (gradients @ gradients.mean(0)).var().item(), rel=1e-7
        )


@pytest.mark.parametrize("name", EXACT)
def test_layerwise_is_exact_and_changes_nothing(name):
    callback = growing(theta=1, estimator="layerwise", monitor_only=True)
    trainer = one_step(EXACT[name], callback)
    assert_exact(trainer, callback.history[0])
    assert_same_weights(trainer.model, one_step(EXACT[name], None).model)


@pytest.mark.parametrize("name", FALLING_BACK)
def test_auto_falls_back_and_a_named_estimator_refuses(name, messages):
    callback = growing(monitor_only=True)
    assert_exact(one_step(FALLING_BACK[name], callback), callback.history[0])
    assert sum("estimator func (layerwise cannot serve" in line for line in messages) == 1
    with pytest.raises(ValueError, match="`estimator`='layerwise' cannot measure this model"):
        one_step(FALLING_BACK[name], growing(estimator="layerwise"))


@pytest.mark.parametrize("micro_batch", [2, ROWS])
def test_inner_products_wait_for_a_gradient_that_comes_in_parts(micro_batch):
    def twice(n, x):
        return checkpoint(n.a, checkpoint(n.a, n.b(x), use_reentrant=True).tanh(), use_reentrant=True)

    callback = growing(theta=1, estimator="layerwise", monitor_only=True, max_micro_batch_size=micro_batch)
    assert_exact(one_step(net(twice, (3, 6), a=linear, b=linear), callback), callback.history[0])


def test_the_last_micro_batch_needs_no_second_pass():
    def passes(**rule):
        rows = []
        case = net(lambda n, x: rows.append(len(x)) or n.a(x), (6,), a=linear)
        one_step(case, growing(estimator="layerwise", monitor_only=True, max_micro_batch_size=5, **rule), rows=15)
        return rows.count(5)

    assert passes(theta=1) - passes(eta=1) == 2


def test_an_axis_that_only_looks_like_the_batch_is_caught(messages):
    # With five rows, the table of five by five offsets passes for a batch. The self-check had three.
    case = net(lambda n, x: x @ n.e(torch.ones(5, 5).triu().long()).sum(2), (5,), e=lambda: nn.Embedding(2, 3))
    callback = growing(monitor_only=True)
    assert_exact(one_step(case, callback, rows=5), callback.history[0])
    assert any("Using func there" in line for line in messages)


def test_auto_takes_micro_batches_over_func_when_there_are_many():
    def variance(**options):
        callback = growing(monitor_only=True, max_micro_batch_size=2, **options)
        one_step(FALLING_BACK["recurrent layer"], callback, rows=16)
        return callback.history[0]["grad_variance"]

    assert variance() == variance(estimator="microbatch") != pytest.approx(variance(estimator="func"))


def test_a_compiled_model_is_not_recompiled_for_each_size_or_test():
    def run(callback):
        graphs = []
        torch.compiler.reset()
        model = toys.Classifier(dropout=0.2)
        model.compile(backend=lambda graph, inputs: graphs.append(graph) or graph)
        return train(callback, model, num_train_epochs=3), len(graphs)

    callback = growing(eta=1.2, max_batch_size=100)
    trainer, graphs = run(callback)
    assert len(set(trainer.sizes)) > 3 and len(callback.history) > 5
    assert graphs == 2  # one for the first size, and one for any other
    assert_same_weights(run(growing(eta=1e3))[0].model, run(None)[0].model)


def test_torch_compile_gives_the_eager_statistics():
    def history(**overrides):
        callback = growing(theta=0.8)
        train(callback, max_steps=4, **overrides)
        assert len(callback.history) > 1
        return callback.history

    assert history(torch_compile=True, torch_compile_backend="aot_eager") == [pytest.approx(test) for test in history()]
