"""Runs that the tests start in one or several processes: `scenarios.py NAME[:ARGUMENT...] ...`."""

import functools
import gc
import os
import pkgutil
import signal
import sys
from types import SimpleNamespace
from unittest import mock

import grouping
import layouts
import plain
import psutil
import pytest
import torch
import torch.distributed as dist
import toys
from accelerate import DistributedType, PartialState
from accelerate.utils import imports
from harness import ARGUMENT_NAMES, WatchedTrainer, growing, make_trainer
from setback_runs import setbacks  # noqa: F401
from transformers import LlamaConfig, LlamaForCausalLM, Trainer, TrainerCallback, trainer_pt_utils

from hf_adaptive_batch import AdaptiveBatchCallback
from hf_adaptive_batch.estimators.sums import GradientSums

RANK, PROCESSES = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
HAS_REBALANCE = hasattr(trainer_pt_utils, "BatchRebalanceSampler")
RULES = {
    "norm": {"eta": 0.6},
    "inner": {"theta": 0.1},
    "augmented": {"theta": 5, "nu": 0.6},
    "coordinates": {"eta": 300, "coordinatewise": True},
}


class Llama(LlamaForCausalLM):
    def forward(self, input_ids, attention_mask, labels, index=None, **kwargs):
        return super().forward(input_ids=input_ids, attention_mask=attention_mask, labels=labels, **kwargs)


def llama(tied=True):
    torch.manual_seed(0)
    shape = {"hidden_size": 8, "intermediate_size": 12, "num_hidden_layers": 2, "num_attention_heads": 2}
    return Llama(LlamaConfig(vocab_size=toys.VOCABULARY, tie_word_embeddings=tied, use_cache=False, **shape))


MODELS = {
    "classifier": lambda: (toys.Classifier(), toys.points(61)),
    "ignoring": lambda: (toys.CountIgnoringClassifier(), toys.points(61)),
    "tokens": lambda: (toys.TokenModel(shifts=True), toys.texts(61)),
    "llama": lambda: (llama().double(), toys.texts(61)),
    "stream": lambda: (toys.CountingTokenModel(), toys.Stream(toys.texts(61))),
}


def outcome(trainer, callback):
    steps = [step.micro_batches for step in trainer.steps] if hasattr(trainer, "steps") else None
    return {
        "weights": trainer.model.state_dict(),
        "history": callback.history,
        "micro_batches": steps,
        "rows": [row for row in trainer.state.log_history if "loss" in row],
        "wrapper": type(trainer.model_wrapped).__name__,
    }


class SyncCounter(TrainerCallback):
    def __init__(self, trainer):
        self.trainer, self.count = trainer, 0

    def on_train_begin(self, *args, **kwargs):
        from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook

        def hook(group, bucket):
            self.count += bucket.is_last()
            return allreduce_hook(group, bucket)

        self.trainer.model_wrapped.register_comm_hook(None, hook)


def grow(model, rule="norm", estimator="auto", first_step=None):
    """A global batch of 6 at first. The first epoch ends with a single sample, which only one process gets."""
    name, (model, data) = model, MODELS[model]()
    options = {"max_batch_size": 41, "max_micro_batch_size": 5 if PROCESSES > 1 else None, "test_every": 4}
    if estimator == "microbatch":  # with one sample to a micro-batch, any split gives the same groups
        options["max_micro_batch_size"] = 1
    if name == "stream":
        options["max_samples"] = 200
    if first_step is None and name != "classifier":
        options["test_every"] = 12
    callback = growing(estimator=estimator, lr_scaling="sqrt", **options, **RULES[rule])
    settings = {"per_device_train_batch_size": 6 // PROCESSES, "num_train_epochs": 4}
    if name == "stream":
        settings["max_steps"] = 1000
    if first_step is not None:
        settings |= {"save_strategy": "steps", "save_steps": 1, "output_dir": f"from_{PROCESSES}"}
    trainer = make_trainer(callback, model, data, **settings)
    counter = SyncCounter(trainer)
    if PROCESSES > 1:
        trainer.add_callback(counter)
    trainer.train(resume_from_checkpoint=first_step if first_step != "start" else None)
    return outcome(trainer, callback) | {"syncs": counter.count}


def gathering():
    """The loss gathers a figure for each sample, as DPO's does. The last step has three samples, for BatchNorm."""
    gathered = []

    class Gathering(WatchedTrainer):
        def training_step(self, model, inputs, *args):
            gathered.append(self.accelerator.gather_for_metrics({"index": inputs["index"]})["index"].tolist())
            return super().training_step(model, inputs, *args)

    callback, model = growing(monitor_only=True), toys.Classifier(batch_norm=True)
    trainer = make_trainer(callback, model, toys.points(8 * PROCESSES + 3), Gathering, num_train_epochs=1)
    trainer.train()
    return outcome(trainer, callback) | {"gathered": gathered}


def grouped(loss, order):
    """Each step's weights and gradient, for a loss and a layout of the batches from `grouping`."""
    callback, cls = growing(eta=0.01, max_batch_size=27), grouping.TRAINERS[order]
    settings = {"trainer_kwargs": {"data_collator": grouping.collate}, "remove_unused_columns": False}
    trainer = make_trainer(callback, grouping.Tagger(loss), grouping.tagged_texts(96), cls, **settings)
    trainer.train()
    return outcome(trainer, callback) | {"steps": trainer.steps}


def by_noise():
    callback = AdaptiveBatchCallback(eta=0.1)
    settings = {"per_device_train_batch_size": 4 // PROCESSES, "optim": "adamw_torch", "learning_rate": 0.003}
    trainer = make_trainer(callback, data=toys.points(1200), num_train_epochs=1, **settings)
    trainer.train()
    return outcome(trainer, callback)


def short_in_a_test():
    """One process runs out of memory inside its first test."""
    add_norms, calls = GradientSums.add_norms, []

    def failing(*args):
        calls.append(None)
        if RANK == 1 and len(calls) == 1:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        add_norms(*args)

    callback = growing(eta=0.01, max_batch_size=48)
    trainer = make_trainer(callback)
    with mock.patch.object(GradientSums, "add_norms", failing):
        trainer.train()
    return outcome(trainer, callback)


def without_room():
    """One process has no memory to spare, and a step that does not fit could not be redone."""
    callback = growing(eta=0.01, max_batch_size=48)
    trainer = make_trainer(callback, max_steps=4)
    with mock.patch("psutil.virtual_memory", lambda: SimpleNamespace(available=0 if RANK == 1 else 2**30)):
        trainer.train()
    return outcome(trainer, callback)


def elsewhere(processes):
    """Resume, from step 5, a run that had another number of processes."""
    return grow("llama", first_step=f"from_{processes}/checkpoint-5")


def saving():
    return grow("llama", first_step="start")


class Killer(TrainerCallback):
    def __init__(self, step):
        self.step = step

    def on_pre_optimizer_step(self, args, state, control, **kwargs):
        if state.global_step == self.step and RANK == PROCESSES - 1:
            os.kill(os.getpid(), signal.SIGKILL)


def mortal(folder, dies_after="never", restores="no", workers="0"):
    """Epochs of 6 steps until the resize at step 7. It resumes from `folder` if that has a checkpoint."""
    callback = growing(eta=0.7, test_every=7, max_micro_batch_size=3, lr_scaling="sqrt", max_batch_size=9)
    trainer = make_trainer(
        callback,
        toys.Classifier(dropout=0.3),
        toys.points(22),
        output_dir=folder,
        per_device_train_batch_size=4 // PROCESSES,
        num_train_epochs=4,
        optim="adamw_torch",
        save_strategy="steps",
        save_steps=1,
        dataloader_num_workers=int(workers),
        restore_callback_states_from_checkpoint=restores == "yes",
    )
    trainer.add_callback(Killer(dies_after if dies_after == "never" else int(dies_after)))
    trainer.train(resume_from_checkpoint=os.path.isdir(f"{folder}/checkpoint-1") or None)
    return outcome(trainer, callback)


def cramped():
    class Cramped(WatchedTrainer):
        def training_step(self, model, inputs, *args):
            if RANK == 1 and len(inputs["index"]) > 4:
                raise torch.OutOfMemoryError("CUDA out of memory.")
            return super().training_step(model, inputs, *args)

    make_trainer(growing(eta=0.01, max_micro_batch_size=12), cls=Cramped).train()


def merging(order="indexed", shortage="never"):
    """Passes that merge under DDP. On the last process, one of over 8 samples may run out of memory, or raise."""

    class Tight(toys.CountingTokenModel):
        def outputs(self, input_ids, labels, count):
            is_short = RANK == PROCESSES - 1 and len(input_ids) > 8
            if is_short and shortage == "forward":
                out_of_memory()
            is_training = all(isinstance(parameter, torch.nn.Parameter) for parameter in self.parameters())
            if is_short and is_training and shortage == "error":
                raise ValueError("This pass is too large for me.")
            trainer.accelerator.gather_for_metrics(labels[:, 0])  # as TRL's losses do
            if shortage == "collective":
                dist.all_reduce(torch.zeros(()))
            outputs = super().outputs(input_ids, labels, count)
            if is_short and shortage == "backward" and outputs["loss"].requires_grad:
                outputs["logits"].register_hook(out_of_memory)
            return outputs

    model, data = Tight(), toys.texts(280)
    model.register_buffer("broadcast", torch.zeros(2), persistent=False)
    callback = plain.grows(128, 24, steps_as_samples=True)
    trainer = plain.plain_trainer([callback], model, data if order == "indexed" else toys.Stream(data), max_steps=35)
    return trainer.run().steps


def out_of_memory(*args):
    raise torch.OutOfMemoryError("CUDA out of memory.")


def static_graph(checkpoint=None):
    if "ddp_static_graph" not in ARGUMENT_NAMES:
        return None
    settings = {"ddp_static_graph": True, "save_strategy": "steps", "save_steps": 3, "output_dir": "static"}
    return plain.run([plain.grows(32)], resume=checkpoint and f"static/{checkpoint}", **settings).model.state_dict()


def unprobed(room):
    """The memory probe fails on one process, which has `room` for a pass beside a gradient or not."""

    class Tight(toys.Classifier):
        def forward(self, x, index=None, labels=None):
            is_probe = torch.is_grad_enabled() and not isinstance(self.layers[0].weight, torch.nn.Parameter)
            if RANK == 1 and (is_probe or (room == "no" and self.layers[0].weight.grad is not None)):
                out_of_memory()
            return super().forward(x, index, labels)

    return plain.sizes(plain.run([plain.grows(16)], Tight(), max_steps=4))


class SelfSharding(Trainer):
    is_sharded = True

    def get_train_dataloader(self):
        shares = (PROCESSES, RANK) if self.is_sharded else (1, 0)
        sampler = torch.utils.data.DistributedSampler(self.train_dataset, *shares)
        return toys.OnDevice(self.train_dataset, 4, sampler=sampler, collate_fn=self.data_collator)


def self_sharding(checkpoint=None):
    settings = {"save_strategy": "steps", "save_steps": 3, "output_dir": "sharding"}
    return plain.run(
        [plain.grows(24)], cls=SelfSharding, resume=checkpoint and f"sharding/{checkpoint}", **settings
    ).steps


def unsharded():
    with mock.patch.object(SelfSharding, "is_sharded", False), pytest.raises(ValueError) as refusal:
        plain.run([plain.grows(24)], cls=SelfSharding)
    return str(refusal.value)


def stepping_each_pass():
    """As under an engine that ends a step wherever it likes."""
    always = property(lambda self: self.gradient_state.sync_gradients, lambda self, value: None)
    with mock.patch("accelerate.Accelerator.sync_gradients", always), pytest.raises(RuntimeError) as error:
        sharded("zero2", callback=plain.grows(16, 8))
    return str(error.value)


class AsOnGpusTrainer(Trainer):
    """accelerate turns its FSDP plugin on only for processes that it takes for GPUs."""

    def create_accelerator_and_postprocess(self):
        PartialState._shared_state["distributed_type"] = DistributedType.MULTI_GPU
        super().create_accelerator_and_postprocess()


def carrying(engine):
    """Adam's betas and decay follow a schedule."""
    return sharded(engine, callback=growing(schedule={8: 16}, max_micro_batch_size=1, lr_scaling="auto"))


def lopsided(engine, regroup=None):
    """The first process gets the long texts. Returns the logs, and the texts in each pass of the last step."""
    data = [row | {"input_ids": row["input_ids"] * (3 if row["index"] % 4 < 2 else 1)} for row in toys.texts(136)]
    passes, forward = [], Llama.forward

    @functools.wraps(forward)
    def noting(self, input_ids, attention_mask, labels, index=None, **kwargs):
        passes.append(index.tolist())
        return forward(self, input_ids, attention_mask, labels, **kwargs)

    with mock.patch.object(Llama, "forward", noting), mock.patch("psutil.virtual_memory", no_free_memory):
        rows = sharded(engine, None, plain.grows(32, 4, regroup=regroup), toys.SizedStream(data))["rows"]
    return rows, [batch for batch in passes if min(batch) >= 36]


def no_free_memory(real=psutil.virtual_memory):
    """But for the few bytes that a gradient takes."""
    return real()._replace(available=2**19)


def assert_lopsided_run_agrees(ranks):
    expected, _ = lopsided("none", regroup=False)
    for rows, passes in ranks:
        for key in ("loss", "grad_norm"):
            assert [row[key] for row in rows] == pytest.approx([row[key] for row in expected], rel=1e-4)
        assert len(passes) == len(ranks[0][1]) < 8
    assert sorted(index for _, passes in ranks for batch in passes for index in batch) == [*range(36, 68)]


def flat_on_a_full_device():
    """The tokens of each pass, in the stock run and in one where no larger pass fits."""

    def run(callback, capacity):
        def on_device(module, args, kwargs):
            if kwargs["input_ids"].numel() > capacity:
                out_of_memory()

        model = layouts.Reader("flat", "items")
        model.register_forward_pre_hook(on_device, with_kwargs=True)
        data, collate = layouts.samples(136, 40, 0, "flat"), functools.partial(layouts.collate, "flat")
        steps, _ = layouts.recorded(callback, model, data, collate)
        return [[batch["input_ids"].numel() for batch in step.micro_batches] for step in steps]

    stock = run(None, float("inf"))
    largest = torch.tensor(max(map(max, stock)))
    dist.all_reduce(largest, dist.ReduceOp.MAX)
    return stock, run(plain.grows(64, 8), largest)


def rebalanced():
    def batches(*callbacks):
        settings = {"train_sampling_strategy": "batch_rebalance", "gradient_accumulation_steps": 2}
        trainer = plain.run(callbacks, toys.CountingTokenModel(), toys.texts(128), **settings)
        return [step.micro_batches for step in trainer.steps]

    return (batches(), batches(plain.grows(64, 16))) if HAS_REBALANCE else None


def sharded(engine, checkpoint=None, callback=None, data=None, accumulation=1):
    """Micro-batches of one text, which are the same on any number of processes."""
    model, settings = llama(tied=False), {}
    if engine.startswith("zero"):
        import deepspeed

        deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False  # gloo serves, and this takes minutes to build
        config = {"zero_optimization": {"stage": int(engine[-1])}, "zero_allow_untested_optimizer": True}
        automatic = ("train_batch_size", "train_micro_batch_size_per_gpu", "gradient_accumulation_steps")
        settings["deepspeed"] = config | dict.fromkeys((*automatic, "gradient_clipping"), "auto")
    elif engine == "fsdp2_at_load":
        from transformers import DistributedConfig

        model.save_pretrained("llama")
        dist.barrier()
        model = Llama.from_pretrained("llama", distributed_config=DistributedConfig(fsdp_size=PROCESSES))
        settings["save_only_model"] = True  # the Trainer cannot resume a model that is loaded so
    elif engine == "fsdp2":
        config = {
            "version": 2,
            "transformer_layer_cls_to_wrap": "LlamaDecoderLayer",
            "cpu_ram_efficient_loading": False,
        }
        settings |= {"fsdp": True, "fsdp_config": config | {"state_dict_type": "SHARDED_STATE_DICT"}}
    callback = callback or growing(
        eta=0.7,
        estimator="auto" if PROCESSES > 1 else "microbatch",
        test_every=2,
        max_micro_batch_size=1,
        lr_scaling="sqrt",
    )
    trainer = make_trainer(
        callback,
        model,
        data or toys.texts(200),
        AsOnGpusTrainer if engine == "fsdp2" else Trainer,
        output_dir=f"{engine}_resumed" if checkpoint else engine,
        per_device_train_batch_size=2,
        gradient_accumulation_steps=2 * accumulation // PROCESSES,
        num_train_epochs=0.5,
        learning_rate=0.01,
        optim="adamw_torch",
        weight_decay=0.1,
        max_grad_norm=1.0,
        save_strategy="steps",
        save_steps=3,
        **settings,
    )
    trainer.train(resume_from_checkpoint=checkpoint and f"{engine}/{checkpoint}")
    shards = [getattr(p, "ds_tensor", None) is not None or hasattr(p, "to_local") for p in trainer.model.parameters()]
    stage = getattr(trainer.model_wrapped, "zero_optimization_stage", lambda: None)()
    return outcome(trainer, callback) | {"weights": None, "is_sharded": all(shards), "stage": stage}


if __name__ == "__main__":
    gc.freeze()
    imports._is_package_available = functools.cache(imports._is_package_available)  # asked at every step
    if PROCESSES > 1:
        dist.init_process_group("gloo")
    for scenario in sys.argv[1:]:
        name, *arguments = scenario.split(":")
        function = pkgutil.resolve_name(name) if "." in name else globals()[name]
        torch.save(function(*arguments), f"{scenario}.{RANK}.pt")
    if PROCESSES > 1:
        dist.barrier()
        dist.destroy_process_group()
        os._exit(0)  # gloo's threads can abort an interpreter that is shutting down (pytorch/pytorch#179291)
