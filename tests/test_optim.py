import copy

import pytest
import torch
import toys
from harness import train

from hf_adaptive_batch import AdaGradNorm


class Logistic(toys.Classifier):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Linear(5, 3).double()


@pytest.mark.parametrize("granularity", ["global", "unit"])
def test_the_update_is_the_formula(granularity):
    kwargs = {"optimizer_cls_and_kwargs": (AdaGradNorm, {"lr": 0.3, "granularity": granularity})}
    trainer = train(None, Logistic(), trainer_kwargs=kwargs, lr_scheduler_type="constant", max_steps=5)
    weight, bias = trainer.steps[0].weights.values()
    weight_sum = bias_sum = 0.01
    for step in trainer.steps:
        weight_gradient, bias_gradient = step.gradient[:15].view(3, 5), step.gradient[15:]
        if granularity == "global":
            weight_sum = bias_sum = weight_sum + step.gradient.square().sum()
        else:
            weight_sum = weight_sum + weight_gradient.square().sum(1, keepdim=True)
            bias_sum = bias_sum + weight_gradient.square().sum(1) + bias_gradient.square()
        weight, bias = weight - 0.3 * weight_gradient / weight_sum.sqrt(), bias - 0.3 * bias_gradient / bias_sum.sqrt()
    torch.testing.assert_close(list(trainer.model.state_dict().values()), [weight, bias])


@pytest.mark.parametrize("granularity", ["global", "unit"])
def test_a_half_precision_model_keeps_exact_sums_across_a_reload(granularity):
    layer = torch.nn.Conv2d(2, 3, 2).bfloat16()
    layer(torch.randn(1, 2, 4, 4).bfloat16()).sum().backward()
    optimizer, reloaded = (AdaGradNorm(layer.parameters(), granularity=granularity) for _ in range(2))
    optimizer.step()
    reloaded.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    torch.testing.assert_close(reloaded.state_dict()["state"], optimizer.state_dict()["state"], rtol=0, atol=0)


@pytest.mark.parametrize("options", [{"granularity": "layer"}, {"lr": -1}, {"initial_accumulator_value": 0}])
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        AdaGradNorm(Logistic().parameters(), **options)
