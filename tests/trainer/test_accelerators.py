"""Compiled code, half precision and optimizers as on a GPU, with stand-ins for the device."""

from contextlib import nullcontext
from operator import itemgetter
from types import SimpleNamespace

import pytest
import torch
import toys
from harness import arguments, assert_same_weights
from plain import grows, passes, plain_trainer, run
from transformers import Trainer
from transformers.training_args import OptimizerNames

from hf_adaptive_batch import AdaGradNorm, AdaptiveBatchCallback
from hf_adaptive_batch.trainer import support
from hf_adaptive_batch.utils.memory import is_out_of_memory

CONSTANT = {"learning_rate": 0.01, "lr_scheduler_type": "constant", "max_steps": 8}


class Counting:
    """A backend for `torch.compile`."""

    def __init__(self):
        torch._dynamo.reset()
        self.compilations = 0

    def __call__(self, graph, inputs):
        self.compilations += 1
        return graph.forward


class CountsInItsState(torch.optim.AdamW):
    """As DeepSpeed's FusedAdam does, beside a count in the group that never moves."""

    def __init__(self, parameters, lr):
        super().__init__([{"params": list(parameters), "step": 0}], lr=lr)


def test_adams_count_is_taken_from_where_it_moves():
    def train(cls):
        model = toys.Classifier()
        return run([grows()], model, trainer_kwargs={"optimizers": (cls(model.parameters(), lr=0.01), None)}).model

    assert_same_weights(train(CountsInItsState), train(torch.optim.AdamW), 1e-12)


def test_a_compiled_optimizer_meets_new_constants_only_when_the_batch_grows():
    model, constants = toys.Classifier(), set()
    optimizer = torch.optim.AdamW(model.parameters(), lr=torch.tensor(0.01), weight_decay=0.1)
    read = itemgetter("betas", "eps", "weight_decay")
    optimizer.register_step_pre_hook(lambda *_: constants.add(read(optimizer.param_groups[0])))
    run([grows()], model, toys.points(102), trainer_kwargs={"optimizers": (optimizer, None)})
    assert len(constants) == 2


def test_a_compiled_function_in_a_plain_model_is_measured_and_not_compiled_for_each_test():
    def train(callbacks):
        backend, model = Counting(), toys.Classifier()
        model.layers[2].forward = (lambda compiled: lambda x: compiled(x))(
            torch.compile(lambda x: x.tanh(), backend=backend)
        )
        return run(callbacks, model, max_steps=4).model, backend.compilations

    callback, plain = (AdaptiveBatchCallback(monitor_only=True) for _ in range(2))
    (ours, compilations), (stock, expected) = train([callback]), train([])
    run([plain], max_steps=4)
    assert expected == 1 and compilations <= 2  # the probe's first pass watches for writes, and so has its own
    assert callback.history == [pytest.approx(test) for test in plain.history]
    assert_same_weights(ours, stock)


def test_gradients_survive_a_graph_that_reuses_their_memory():
    pool = []

    class Pooled(torch.autograd.Function):
        @staticmethod
        def forward(ctx, weight):
            return weight.clone()

        @staticmethod
        def backward(ctx, gradient):
            pool.append(gradient.contiguous().clone())
            return pool[-1].detach()

    def backend(graph, inputs):
        def replay(*args):
            for tensor in pool:
                tensor.fill_(torch.nan)
            return graph.forward(*(Pooled.apply(arg) if isinstance(arg, torch.nn.Parameter) else arg for arg in args))

        return replay

    torch._dynamo.reset()
    model = toys.Classifier()
    model.layers.compile(backend=backend)
    ours, eager = (run([grows(max_micro_batch_size=4)], each, max_steps=6) for each in (model, toys.Classifier()))
    assert pool and passes(ours)[-1] == [4] * 4
    assert_same_weights(ours.model, eager.model, 1e-12)


def test_the_self_check_does_not_overflow_at_a_scale_that_suits_the_batch(messages):
    class Overflowing(toys.Classifier):
        def forward(self, x, index=None, labels=None):
            outputs = super().forward(x, index, labels)
            if outputs["logits"].requires_grad:  # a row's part of a mean over 32 is at most 1/32
                outputs["logits"].register_hook(lambda grad: grad.where(grad.abs() <= 1 / 32, torch.inf))
            return outputs

    callback = AdaptiveBatchCallback(monitor_only=True, estimator="layerwise")
    run([callback], Overflowing(), per_device_train_batch_size=32, max_steps=2)
    assert len(callback.history) == 2


def test_a_bfloat16_loss_merges():
    class Rounded(toys.Classifier):
        def forward(self, x, index=None, labels=None):
            return {"loss": super().forward(x, index, labels)["loss"].bfloat16()}

    assert passes(run([grows()], Rounded(), max_steps=6))[-1] == [16]


def test_a_shortage_on_apple_silicon_is_recognised(monkeypatch):
    monkeypatch.setattr("hf_adaptive_batch.utils.memory.should_reduce_batch_size", lambda error: False)
    assert is_out_of_memory(RuntimeError("MPS backend out of memory (MPS allocated: 9 GB)"))
    assert not is_out_of_memory(RuntimeError("shapes do not match"))


def test_adagrad_norm_follows_each_groups_granularity():
    def moved(groups):
        model = toys.Classifier()
        layers = [list(model.layers[index].parameters()) for index in (0, 4)]
        model(**toys.collate(toys.points(8)))["loss"].backward()
        for optimizer in groups(*layers):
            optimizer.step()
        return model

    together = moved(lambda a, b: [AdaGradNorm([{"params": a, "granularity": "unit"}, {"params": b}])])
    assert_same_weights(together, moved(lambda a, b: [AdaGradNorm(a, granularity="unit"), AdaGradNorm(b)]))
    with pytest.raises(ValueError, match="granularity"):
        AdaGradNorm([{"params": toys.Classifier().parameters(), "granularity": "row"}])


@pytest.mark.parametrize(
    ("accelerate", "deepspeed", "stage", "accumulation", "remedy"),
    [
        ("1.7.0", "0.20.3", 3, 2, "accelerate>=1.8"),
        ("1.8.0", "0.18.9", 2, 1, "deepspeed>=0.19"),
        ("1.8.0", "0.18.9", 2, 2, None),
        ("1.8.0", "0.18.9", 3, 1, None),
        ("1.8.0", "0.19.0+cpu", 1, 1, None),
    ],
)
def test_releases_that_lose_passes_are_refused(accelerate, deepspeed, stage, accumulation, remedy, monkeypatch):
    versions = {"accelerate": accelerate, "deepspeed": deepspeed}
    monkeypatch.setattr(support, "import_module", lambda name: SimpleNamespace(__version__=versions[name]))
    config = {"zero_optimization": {"stage": stage, "offload_optimizer": {"device": "cpu"}}}
    with pytest.raises(ValueError, match=remedy) if remedy else nullcontext():
        support._require_working_deepspeed(config, accumulation)


def is_available(name):
    args = arguments(optim=name, optim_target_modules=["layers.0"])
    try:
        trainer = Trainer(toys.Classifier().float(), args, toys.collate, FLOAT_POINTS[:4])
        trainer.train()
    except Exception:
        return False
    return True


FLOAT_POINTS = [sample | {"x": sample["x"].float()} for sample in toys.points()]


@pytest.mark.parametrize("name", [name.value for name in OptimizerNames])
def test_every_optim_follows_its_documented_rule(name, messages):
    if not is_available(name):
        pytest.skip("the stock Trainer cannot run it here")
    settings = CONSTANT | {"optim": name, "weight_decay": 0.1}
    trainer = run([grows()], toys.Classifier().float(), FLOAT_POINTS, **settings)
    if name.startswith("schedule_free"):  # it counts its own steps, so its batch stays
        assert "will not grow" in messages[0] and set(map(sum, passes(trainer))) == {4}
        return
    weights = [torch.cat([value.flatten() for value in step.weights.values()]).double() for step in trainer.steps]
    if "adamw" in name and "unknown optimizer" not in messages[0]:
        decays = torch.cat([torch.full([p.numel()], 0.1 * (p.dim() > 1)) for p in trainer.model.parameters()])
        moments, masses = [0, 0], [0, 0]
        for step, before, after in zip(trainer.steps, weights, weights[1:], strict=False):
            growth = len(step.indices) / 4
            for index, beta in enumerate((max(0.9**growth, 0.7), 0.999**growth)):
                moments[index] = beta * moments[index] + (1 - beta) * step.gradient ** (index + 1)
                masses[index] = beta * masses[index] + (1 - beta)
            update = growth**0.5 * moments[0] / masses[0] / (moments[1] / masses[1]).sqrt() + growth * decays * before
            torch.testing.assert_close(after - before, -0.01 * update, rtol=0, atol=2e-5)
        return
    # Any other is the stock optimizer, given the same gradients at a rate × 4 for SGD, × 1 for AdaGrad, or else × 2.
    stock = plain_trainer([], toys.Classifier().float(), FLOAT_POINTS, **settings)
    stock.create_optimizer()
    for step in trainer.steps:
        parameters = list(stock.model.parameters())
        for parameter, part in zip(parameters, step.gradient.split([p.numel() for p in parameters]), strict=True):
            parameter.grad = part.view_as(parameter).float()
        for group in stock.optimizer.param_groups:
            group["lr"] = 0.01 * ({"sgd": 4, "adagrad": 1}.get(name, 2) if len(step.indices) > 4 else 1)
        stock.optimizer.step()
    assert_same_weights(trainer.model, stock.model, 1e-6)
