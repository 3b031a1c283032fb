"""Runs `reproduction/cnn_last_batch.py`, for commands that name this path."""

import runpy
import sys
from pathlib import Path

sys.path[0] = str(Path(__file__).parents[1] / "reproduction")
runpy.run_path(f"{sys.path[0]}/cnn_last_batch.py", run_name="__main__")
