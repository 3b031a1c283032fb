"""These need a CUDA device, and are skipped without one."""

import warnings

import pytest
import torch
import zoo
from harness import growing
from zoo_steps import assert_statistics, one_at_a_time, one_step

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.parametrize("name", ["BERT", "Llama", "ConvNeXt"])
@pytest.mark.parametrize("estimator", ["layerwise", "func"])
@pytest.mark.parametrize(("precision", "tolerance"), [({}, 1e-2), ({"fp16": True}, 5e-2), ({"bf16": True}, 5e-2)])
def test_the_statistics_match_the_cpus(name, estimator, precision, tolerance):
    architecture = zoo.ZOO[name]
    model, samples = architecture.build(), zoo.samples_of(architecture.kind, 6)
    expected = one_at_a_time(model, samples, architecture.kind)
    callback = growing(theta=1, estimator=estimator, monitor_only=True)
    # At a rate of zero, the steps that a gradient scaler skips at first change nothing.
    one_step(model, samples, callback, use_cpu=False, learning_rate=0, max_steps=12, **precision)
    assert_statistics(callback.history[-1], expected, tolerance)


def test_the_waits_for_the_device_do_not_grow_with_the_layers():
    def waits(layers):
        architecture = zoo.from_config("causal", "LlamaForCausalLM", **zoo.DECODER | {"num_hidden_layers": layers})
        model, samples = architecture.build().cuda(), zoo.samples_of("causal", 6)
        counts = []
        for steps in (1, 3):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                torch.cuda.set_sync_debug_mode("warn")
                try:
                    one_step(model, samples, growing(monitor_only=True), use_cpu=False, max_steps=steps)
                finally:
                    torch.cuda.set_sync_debug_mode("default")
            counts.append(sum("synchroniz" in str(warning.message) for warning in caught))
        return counts[1] - counts[0]

    assert waits(6) == waits(1) > 0
