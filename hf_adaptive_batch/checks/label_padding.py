"""
What labels are padded with, where the collator has never had to pad. Most losses ignore -100, but one that indexes by
its labels, as a CRF does, ignores whatever lies under the mask. There -100 would end the process on a GPU.
"""

from dataclasses import dataclass

import torch

from ..cutting.padding import IGNORED
from ..data.collation import MicroBatch
from ..utils.errors import failure_of
from .bounds import BoundsChecks
from .objective import TrainerObjective


@dataclass(frozen=True)
class LabelProbe:
    padded: MicroBatch  # in which -100 marks the padding of each guessed field, and nothing else
    labels: dict[str, tuple[int, int]]  # two that the data has, for each of those fields

    def values(self, objective: TrainerObjective) -> dict[str, int]:
        """A real label where the loss is the very same with either of the two, and otherwise -100."""
        losses = []

        def run_both() -> None:
            inputs = self.padded.inputs
            for choice in range(2):
                labels = {
                    name: inputs[name].masked_fill(inputs[name] == IGNORED, own[choice])
                    for name, own in self.labels.items()
                }
                with objective.isolated(), torch.no_grad(), BoundsChecks():
                    losses.append(objective.loss({**inputs, **labels}, self.padded.num_items).sum().item())

        differ = all(first != second for first, second in self.labels.values())
        is_masked = differ and not failure_of(run_both) and losses[0] == losses[1] != 0
        return objective.engine.processes.from_main(
            {name: own[0] if is_masked else IGNORED for name, own in self.labels.items()}
        )
