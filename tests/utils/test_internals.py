"""The private names of other libraries. A failure here names one that a new release has dropped."""

import inspect
from pkgutil import resolve_name

import pytest
import torch
import transformers
from harness import make_trainer

from hf_adaptive_batch.utils.internals.torch import MODULE_STATE_DICT_HOOKS, MODULE_TABLES


def assert_there(owner, names, file):
    missing = [name for name in names if not hasattr(owner, name)]
    assert not missing, f"{missing} are gone; update hf_adaptive_batch/utils/internals/{file}.py"


def test_torch():
    assert_there(resolve_name("torch.overrides"), ["_get_current_function_mode_stack"], "torch")
    assert_there(torch.nn.Module(), [*MODULE_TABLES, *MODULE_STATE_DICT_HOOKS, "_compiled_call_impl"], "torch")
    assert_there(torch._C, ["DisableTorchFunction", "_DisableFuncTorch", "_has_storage"], "torch")
    assert_there(torch.compile(torch.nn.Identity(), backend="eager"), ["_orig_mod"], "torch")
    assert_there(torch.compile(lambda x: x, backend="eager"), ["_torchdynamo_orig_callable"], "torch")
    assert_there(
        resolve_name("torch.utils.data.dataloader._MultiProcessingDataLoaderIter"), ["_shutdown_workers"], "torch"
    )


def test_transformers():
    names = [
        "_inner_training_loop",
        "_prepare_inputs",
        "_save_checkpoint",
        "_get_train_sampler",
        "_created_lr_scheduler",
    ]
    assert_there(make_trainer(), names, "transformers")
    model = transformers.GPT2Model(transformers.GPT2Config(vocab_size=8, n_embd=4, n_layer=1, n_head=1))
    model.gradient_checkpointing_enable()
    assert_there(model.h[0], ["_gradient_checkpointing_func"], "transformers")


def test_trl():
    constructors = [cls.__init__ for cls in pytest.importorskip("trl").SFTTrainer.__mro__]
    functions = [inspect.unwrap(init) for init in constructors if inspect.isfunction(init)]
    assigned = {name for function in functions for name in function.__code__.co_names}
    assert "maybe_activation_offload_context" in assigned, "update hf_adaptive_batch/utils/internals/trl.py"
