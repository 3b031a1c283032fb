"""`lr_scaling="auto"`, against the update rules written out by hand."""

import pytest
import torch
import toys
from harness import assert_same_weights, growing, make_trainer, train
from transformers import TrainerCallback

SIZES = {0: 4, 12: 8, 36: 16}
CONSTANT = {"lr_scheduler_type": "constant", "max_steps": 9}


def flat(weights):
    return torch.cat([value.flatten() for value in weights.values()]).double()


@pytest.mark.parametrize(
    ("optimizer", "settings"),
    [(torch.optim.AdamW, {}), (torch.optim.AdamW, {"fused": True}), (torch.optim.Adam, {"foreach": True})],
)
def test_adam_keeps_its_memory_in_samples_with_a_true_bias_correction(optimizer, settings):
    model, decay = toys.Classifier(), 0.1 * (optimizer is torch.optim.AdamW)
    parameters = list(model.parameters())
    groups = [
        {"params": parameters[:2], "lr": 0.01, "betas": (0.95, 0.99)},
        {"params": parameters[2:], "betas": (0.5, 0.999)},
    ]
    optimizers = (optimizer(groups, lr=0.02, eps=1e-3, weight_decay=decay, **settings), None)
    callback = growing(schedule=SIZES, lr_scaling="auto")
    trainer = train(callback, model, trainer_kwargs={"optimizers": optimizers}, **CONSTANT)

    weights = flat(trainer.steps[0].weights)
    is_first = torch.arange(len(weights)) < sum(p.numel() for p in parameters[:2])
    rate, *own = (
        torch.where(is_first, *torch.tensor(pair, dtype=torch.float64))
        for pair in ((0.01, 0.02), (0.95, 0.5), (0.99, 0.999))
    )
    moments, masses = [0, 0], [0, 0]
    for step, row in zip(trainer.steps, trainer.rows, strict=True):
        growth = len(step.indices) / 4
        for index, lowest in enumerate((0.7, 0.9)):
            beta = own[index].pow(growth).clamp(min=lowest).minimum(own[index])
            moments[index] = beta * moments[index] + (1 - beta) * step.gradient ** (index + 1)
            masses[index] = beta * masses[index] + (1 - beta)
        update = moments[0] / masses[0] / ((moments[1] / masses[1]).sqrt() + 1e-3)
        weights = weights * (1 - rate * decay * growth) - rate * growth**0.5 * update
        assert row["learning_rate"] == pytest.approx(0.01 * growth**0.5)
    torch.testing.assert_close(flat(model.state_dict()), weights, rtol=0, atol=1e-7)
    assert [(g["lr"], g["betas"], g["eps"], g["weight_decay"]) for g in optimizers[0].param_groups] == [
        (0.01, (0.95, 0.99), 1e-3, decay),
        (0.02, (0.5, 0.999), 1e-3, decay),
    ]


def test_an_8_bit_adam_follows_the_full_one():
    bitsandbytes = pytest.importorskip("bitsandbytes")

    def model(optimizer):
        data, kwargs = (
            [sample | {"x": sample["x"].float()} for sample in toys.points()],
            {"optimizer_cls_and_kwargs": optimizer},
        )
        callback = growing(schedule=SIZES, lr_scaling="auto")
        return train(callback, toys.Classifier().float(), data, trainer_kwargs=kwargs, **CONSTANT).model

    quantised = model((bitsandbytes.optim.AdamW8bit, {"lr": 0.01, "min_8bit_size": 1}))
    assert_same_weights(quantised, model((torch.optim.AdamW, {"lr": 0.01})), 0.01)


@pytest.mark.parametrize(
    ("optimizer", "gain", "note"),
    [
        (torch.optim.SGD, 4, "× growth"),
        (torch.optim.RMSprop, 2, "unknown optimizer RMSprop"),
        (torch.optim.RAdam, 2, "RAdam"),
    ],
)
def test_other_optimizers_get_their_own_rule_and_the_first_message_says_which(optimizer, gain, note, messages):
    kwargs = {"optimizer_cls_and_kwargs": (optimizer, {"lr": 0.01})}
    trainer = train(growing(schedule=SIZES, lr_scaling="auto"), trainer_kwargs=kwargs, **CONSTANT)
    assert trainer.steps[-1].learning_rate == pytest.approx(0.01 * gain)
    assert note in messages[0]


def test_a_scheduler_that_cycles_the_momentum_sees_only_its_own_values():
    def betas(callback):
        model, seen = toys.Classifier(), {}
        optimizer = torch.optim.AdamW(model.parameters())
        scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=53)
        trainer = make_trainer(callback, model, toys.points(104), trainer_kwargs={"optimizers": (optimizer, scheduler)})

        class Reading(TrainerCallback):
            def on_step_end(self, *args, **kwargs):
                seen[len(trainer.indices)] = optimizer.param_groups[0]["betas"]

        trainer.add_callback(Reading)
        trainer.train()
        return seen

    grown, stock = betas(growing(schedule={8: 16}, lr_scaling="auto")), betas(None)
    assert len(grown) < 20 and grown == {samples: stock[samples] for samples in grown}
