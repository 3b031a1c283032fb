"""Two-process runs on what stays the user's: their streams, their collectives and their memory."""

import os
from unittest import mock

import plain
import torch
import torch.distributed as dist
import toys
from harness import gradient_at
from torch.utils.data import DataLoader
from transformers import Trainer

from hf_adaptive_batch import AdaptiveBatchCallback

RANK = int(os.environ.get("RANK", 0))
SAMPLES = toys.points(400)


class Unprepared(Trainer):
    def get_train_dataloader(self):
        return DataLoader(self.train_dataset, 4, collate_fn=self.data_collator)


def _own_stream(kind, lengths):
    own = SAMPLES[200 * RANK :][: int(lengths.split(",")[RANK])]
    return toys.SizedStream(own) if kind == "sized" else toys.Stream(own)


def own_streams(kind, lengths):
    """The samples of each step on this process: in the stock run, without growth, with it, and after each resume."""
    settings = {"max_steps": 20, "accelerator_config": {"dispatch_batches": False}, "output_dir": f"{kind}{lengths}"}
    cls = Unprepared if kind == "unprepared" else Trainer

    def run(callback, **more):
        trainer = plain.run([callback] if callback else [], None, _own_stream(kind, lengths), cls, **settings, **more)
        return [step.indices for step in trainer.steps]

    def growing():
        return plain.grows(24, 16, steps_as_samples=True)

    grown = run(growing(), save_strategy="steps", save_steps=1)
    dist.barrier()
    resumes = (2, 5, len(grown) - 1)
    return {
        "stock": run(None),
        "constant": run(AdaptiveBatchCallback(eta=1e6, test_every=2, steps_as_samples=True)),
        "grown": grown,
        "resumed": {step: run(growing(), resume=f"{settings['output_dir']}/checkpoint-{step}") for step in resumes},
    }


def exact_sizes():
    """Steps of 13 samples cut across the processes' batches. Each one's samples, and its gradient's error."""
    callback = AdaptiveBatchCallback(schedule={16: 13}, lr_scaling="none")
    trainer = plain.run([callback], None, _own_stream("unprepared", "200,200"), Unprepared, max_steps=6)
    steps = [None, None]
    dist.all_gather_object(steps, [step.indices for step in trainer.steps])
    found = []
    for step, first, second in zip(trainer.steps, *steps, strict=True):
        batch = toys.collate([SAMPLES[index] for index in first + second])
        _, gradient = gradient_at(toys.Classifier(), step.weights, lambda model, batch=batch: model(**batch)["loss"])
        found.append((sorted(first + second), (gradient - step.gradient).abs().max().item()))
    return found


def one_empty_stream():
    trainer = plain.run([plain.grows(16, 16)], None, _own_stream("unprepared", "24,0"), Unprepared, max_steps=4)
    return trainer.state.global_step, trainer.model.state_dict()


def main_process_reads_step():
    class Logging(Trainer):
        def compute_loss(self, *args, **kwargs):
            if self.is_world_process_zero():
                self.noted = [self.state.global_step]
            return super().compute_loss(*args, **kwargs)

    return plain.passes(plain.run([plain.grows(32, steps_as_samples="all")], data=toys.points(80), cls=Logging))


def no_room_to_trace():
    """On the last process, a traced pass of a tested step would not fit."""
    from hf_adaptive_batch.estimators.layerwise import tracer

    def tap(tensor, *args, tap=tracer.tap):
        if RANK == 1 and len(tensor) == 4:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return tap(tensor, *args)

    callback = AdaptiveBatchCallback(eta=1e6, test_every=2, max_batch_size=16, noise_cap=2)
    with mock.patch.object(tracer, "tap", tap):
        ours = plain.run([callback], data=toys.points(64), num_train_epochs=1)
    stock = plain.run(data=toys.points(64), num_train_epochs=1)
    return len(callback.history), ours.model.state_dict(), stock.model.state_dict()


def collective_in_forward_pass():
    """The processes have different numbers of rows with labels, and so would make different numbers of checks."""

    class Talking(toys.Classifier):
        def forward(self, x, index=None, labels=None):
            dist.all_reduce(torch.zeros(()))
            return super().forward(x, index, labels)

    def collate(samples):
        batch = toys.collate(samples)
        if RANK == 1:
            batch["labels"][2:] = -100
        return batch

    callback = AdaptiveBatchCallback(eta=1e6, test_every=2, max_batch_size=16, noise_cap=2)
    plain.run([callback], Talking(), toys.points(64), num_train_epochs=1, trainer_kwargs={"data_collator": collate})
    return len(callback.history)
