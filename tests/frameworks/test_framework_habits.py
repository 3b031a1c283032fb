"""What fine-tuning frameworks do around the Trainer, in small."""

import pytest
import scenarios
import torch
import toys
from plain import grows, indices, run, sizes
from torch.utils.checkpoint import checkpoint
from transformers import Trainer

from hf_adaptive_batch import AdaptiveBatchCallback


def test_a_loader_subclass_gives_the_stock_runs_order():
    ours, stock = (run(callbacks, cls=scenarios.SelfSharding) for callbacks in ([grows()], []))
    assert max(sizes(ours)) == 16
    assert indices(ours) == indices(stock)


@pytest.mark.parametrize(
    "change",
    [
        lambda batches: (batch | {"x": 2 * batch["x"]} for batch in batches),
        lambda batches: (batch | {"weight": torch.ones(4)} for batch in batches),
        lambda batches: (again for batch in batches for again in (batch, batch)),
    ],
    ids=["values", "fields", "number"],
)
def test_a_loader_subclass_that_changes_its_batches_is_refused(change):
    class Changing(torch.utils.data.DataLoader):
        def __iter__(self):
            return change(super().__iter__())

    class Framework(Trainer):
        def get_train_dataloader(self):
            return Changing(self.train_dataset, 4, collate_fn=self.data_collator)

    with pytest.raises(ValueError, match="does not support the data loader"):
        run([grows()], cls=Framework)


@pytest.mark.parametrize("use_reentrant", [False, True])
def test_a_checkpointing_function_is_given_what_it_is_without_the_callback(use_reentrant):
    """It looks for the layer behind a bound method or, in later releases of transformers, among the arguments."""

    def given(callbacks):
        seen = set()

        def finding(function, *args, **kwargs):
            seen.add((type(function), type(getattr(function.func, "__self__", None)), *map(type, function.args)))
            return checkpoint(function, *args, use_reentrant=use_reentrant, **kwargs)

        model = scenarios.llama().double()
        model._set_gradient_checkpointing(True, finding)
        run(callbacks, model, toys.texts(), max_steps=2)
        return seen

    callback = AdaptiveBatchCallback(monitor_only=True, estimator="layerwise")
    assert given([callback]) == given([]) and len(callback.history) == 2
