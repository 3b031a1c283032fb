"""
A step with the callback that is neither tested nor grown, as a multiple of the stock step, on the `mlp` job.

    python benchmarks/idle_step.py DATA

The two Trainers take turns, a few steps each, and the figure is the median ratio. Run nothing beside it.
"""

import argparse
import tempfile
from pathlib import Path

from jobs import mlp
from methods import Stepper
from side_by_side import with_error
from step_cost import seconds

from hf_adaptive_batch import AdaptiveBatchCallback

STEPS_IN_A_TURN = 10


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--turns", type=int, default=300)
    args = parser.parse_args(argv)
    settings = {"log_level": "error", "num_train_epochs": 100}
    with tempfile.TemporaryDirectory() as folder:
        callbacks = [], [AdaptiveBatchCallback(test_every=10**5)]
        steppers = [Stepper(mlp(args.data).trainer(folder, 0, own, **settings)) for own in callbacks]
        turns = [
            [sum(seconds(step) for _ in range(STEPS_IN_A_TURN)) for step in steppers] for _ in range(args.turns + 1)
        ][1:]
        for step in reversed(steppers):
            step.close()
    stock = sorted(stock for stock, _ in turns)[len(turns) // 2] / STEPS_IN_A_TURN
    print(f"An idle step takes {with_error([own / stock for stock, own in turns])} of {1000 * stock:.2f} ms.")


if __name__ == "__main__":
    main()
