"""`func` under autocast, where a norm layer gets a half-precision input beside float32 weights."""

import pytest
import torch
import torch.nn.functional as F
from harness import growing
from torch import nn
from zoo_steps import assert_statistics, one_at_a_time, one_step

ROWS = 20


class FrozenBatchNorm(nn.BatchNorm2d):
    def train(self, mode=True):
        return super().train(False)


NORMS = {
    "batch": lambda: nn.BatchNorm2d(4),
    "batch, no running statistics": lambda: nn.BatchNorm2d(4, track_running_stats=False),
    "batch, frozen": lambda: FrozenBatchNorm(4),
    "batch, frozen, no weights": lambda: FrozenBatchNorm(4, affine=False),
    "instance": lambda: nn.InstanceNorm2d(4, affine=True),
    "layer": lambda: nn.LayerNorm(6),
    "group": lambda: nn.GroupNorm(2, 4),
}


class Normalising(nn.Module):
    def __init__(self, norm):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.Conv2d(3, 4, 3), NORMS[norm](), nn.Tanh(), nn.Flatten(), nn.Linear(144, 3))

    def forward(self, pixel_values, labels):
        return {"loss": F.cross_entropy(self.layers(pixel_values), labels)}


@pytest.mark.parametrize("norm", NORMS)
def test_func_is_vectorised_and_right_under_bf16(norm):
    model, passes = Normalising(norm), []
    samples = [{"pixel_values": torch.randn(3, 8, 8), "labels": torch.tensor(index % 3)} for index in range(ROWS)]
    expected, callback = one_at_a_time(model, samples, "image"), growing(estimator="func", monitor_only=True)
    model.layers.register_forward_hook(lambda *_: passes.append(1))
    one_step(model, samples, callback, bf16=True)
    assert_statistics(callback.history[0], expected, tolerance=0.02)
    assert len(passes) < ROWS
