"""`make test-gpu`: checks the promises about statistics and memory on a CUDA GPU, and prints a report to share."""

import argparse
import platform
import subprocess
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import torch

ROOT = Path(__file__).parents[1]
PACKAGES = ("hf-adaptive-batch", "torch", "transformers", "accelerate", "trl", "peft", "bitsandbytes")
CHECKS = {
    "Statistics, compiled code and engines": ["-m", "pytest", "-q", "--tb=line", "tests/test_gpu.py"],
    "Memory": ["benchmarks/recipes.py", "memory"],
    "Time": ["benchmarks/recipes.py", "time"],
    "Merged passes": ["benchmarks/merged_passes.py"],
}


def main(argv: Sequence[str] = ()) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu", action="store_true", help="rehearse the report without a GPU, whose own checks skip")
    if not parser.parse_args(argv).cpu and not torch.cuda.is_available():
        print("No GPU found: torch sees no CUDA device, so nothing was checked.")
        return 1
    names = ", ".join(torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count()))
    print(f"## GPU report\n\n{names or 'No GPU'}; CUDA {torch.version.cuda}; Python {platform.python_version()}")
    print(", ".join(f"{name} {version(name)}" for name in PACKAGES))
    failed = False
    for title, command in CHECKS.items():
        done = subprocess.run([sys.executable, *command], cwd=ROOT, capture_output=True, text=True)
        output = done.stdout.strip().splitlines()[-30:] + (
            done.stderr.strip().splitlines()[-15:] if done.returncode else []
        )
        print(
            f"\n### {title}: {'FAILED' if done.returncode else 'passed'}\n\n```", *output, "```", sep="\n", flush=True
        )
        failed |= bool(done.returncode)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
