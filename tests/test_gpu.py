"""These need a CUDA device, and are skipped without one."""

import os
import shutil
import subprocess
import sys
import warnings
from importlib.util import find_spec
from unittest import mock

import pytest
import torch
import toys
from accelerate.state import AcceleratorState
from harness import growing, train
from launching import free_port
from plain import grows
from transformers import Trainer

from hf_adaptive_batch import AdaptiveBatchCallback

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.fixture(autouse=True)
def any_precision():
    """accelerate would keep that of the first Trainer."""
    with mock.patch.dict(os.environ):
        AcceleratorState._reset_state(True)
        yield


def models_to_test():
    """They need peft and timm."""
    return pytest.importorskip("zoo"), pytest.importorskip("zoo_steps")


@pytest.mark.parametrize("name", ["BERT", "Llama", "ConvNeXt"])
@pytest.mark.parametrize("estimator", ["layerwise", "func"])
@pytest.mark.parametrize(("precision", "tolerance"), [({}, 1e-2), ({"fp16": True}, 5e-2), ({"bf16": True}, 5e-2)])
def test_the_statistics_match_the_cpus(name, estimator, precision, tolerance):
    if precision.get("bf16") and not torch.cuda.is_bf16_supported(including_emulation=False):
        pytest.skip("this GPU has no bfloat16")
    zoo, steps = models_to_test()
    architecture = zoo.ZOO[name]
    model, samples = architecture.build(), zoo.samples_of(architecture.kind, 6)
    expected = steps.one_at_a_time(model, samples, architecture.kind)
    callback = growing(theta=1, estimator=estimator, monitor_only=True)
    # At a rate of zero, the steps that a gradient scaler skips at first change nothing.
    steps.one_step(model, samples, callback, use_cpu=False, learning_rate=0, max_steps=12, **precision)
    steps.assert_statistics(callback.history[-1], expected, tolerance)


def test_the_waits_for_the_device_do_not_grow_with_the_layers():
    zoo, zoo_steps = models_to_test()

    def waits(layers):
        architecture = zoo.from_config("causal", "LlamaForCausalLM", **zoo.DECODER | {"num_hidden_layers": layers})
        model, samples = architecture.build().cuda(), zoo.samples_of("causal", 6)
        counts = []
        for steps in (1, 3):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                torch.cuda.set_sync_debug_mode("warn")
                try:
                    zoo_steps.one_step(model, samples, growing(monitor_only=True), use_cpu=False, max_steps=steps)
                finally:
                    torch.cuda.set_sync_debug_mode("default")
            counts.append(sum("synchroniz" in str(warning.message) for warning in caught))
        return counts[1] - counts[0]

    assert waits(6) == waits(1) > 0


FLOAT_POINTS = [sample | {"x": sample["x"].float()} for sample in toys.points(400)]


def grown_weights(callback=None, model=None, **settings):
    model, callback = model or toys.Classifier().float(), callback or grows(max_micro_batch_size=4)
    settings = {"optim": "adamw_torch", "learning_rate": 0.01, "max_steps": 12, "use_cpu": False} | settings
    train(callback, model, FLOAT_POINTS, Trainer, **settings)
    return torch.cat([parameter.detach().flatten().cpu() for parameter in model.parameters()])


def require_compiler():
    pytest.importorskip("triton")
    if not (shutil.which("gcc") or shutil.which("clang")) or torch.cuda.get_device_capability() < (7, 0):
        pytest.skip("Triton needs a C compiler and a newer GPU")


def test_cuda_graphs_accumulate_as_eager_code_does():
    require_compiler()
    model = toys.Classifier().float()
    model.layers.compile(mode="reduce-overhead")
    torch.testing.assert_close(grown_weights(model=model), grown_weights(), rtol=0, atol=1e-3)


@pytest.mark.parametrize(("name", "package"), [("adamw_torch_fused", "torch"), ("adamw_torch_8bit", "torchao")])
def test_a_fused_or_compiled_adam_follows_the_plain_one(name, package):
    pytest.importorskip(package)
    if package == "torchao":
        require_compiler()
    torch.testing.assert_close(grown_weights(optim=name), grown_weights(), rtol=0, atol=2e-3)


@pytest.mark.parametrize("offload", [{}, {"offload_optimizer": {"device": "cpu"}}], ids=["fused", "offloaded"])
def test_deepspeeds_own_adam_follows_the_plain_one(offload):
    if not (find_spec("deepspeed") and shutil.which("nvcc")):
        pytest.skip("DeepSpeed builds its optimizers with nvcc")
    automatic = dict.fromkeys(("train_batch_size", "train_micro_batch_size_per_gpu", "gradient_clipping"), "auto")
    adam = {"type": "AdamW", "params": dict.fromkeys(("lr", "betas", "eps", "weight_decay"), "auto")}
    config = automatic | {"optimizer": adam, "zero_optimization": {"stage": 2} | offload}
    script = f"import test_gpu, torch; torch.save(test_gpu.grown_weights(deepspeed={config!r}), 'weights.pt')"
    alone = {"RANK": "0", "LOCAL_RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    environment = os.environ | alone | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    torch.testing.assert_close(torch.load("weights.pt"), grown_weights(), rtol=0, atol=1e-3)


def test_layerwise_passes_its_self_check_in_fp16(messages):
    grown_weights(AdaptiveBatchCallback(monitor_only=True), fp16=True, per_device_train_batch_size=32)
    assert any("estimator layerwise" in line for line in messages)
