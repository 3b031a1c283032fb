"""The processes that a command has started, seen from outside: finding those that the callback has not reached."""

import ctypes
import os
import shlex
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_TORCH_LIBRARY = "torch_python."  # libtorch_python.so, libtorch_python.dylib or torch_python.dll
_PR_SET_CHILD_SUBREAPER = 36
_LONGEST_NAME = 120

WHY_UNREACHED = (
    "That happens if its environment variables were cleared, as by `env -i`, or if its Python does not have "
    "hf-adaptive-batch installed."
)


def adopt_orphans() -> None:
    """On Linux, a process stays our descendant when its parent ends, as after `nohup python train.py &`."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def descendants() -> list[psutil.Process]:
    """Those that still run, each after its parent."""
    running = []
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if process.status() != psutil.STATUS_ZOMBIE:
                running.append(process)
    return running


def unreached(processes: Iterable[psutil.Process], marker: Path) -> Iterator[psutil.Process]:
    """Those that have loaded PyTorch without having joined the launch. That is seconds before a Trainer can train."""

    def seems_unreached(process: psutil.Process) -> bool:
        files = _mapped_files(process)
        return _TORCH_LIBRARY in files and marker.name not in files

    # The list of a process that ends while it is being read is cut short, so look twice.
    return (process for process in processes if seems_unreached(process) and seems_unreached(process))


def command_line(process: psutil.Process) -> str:
    try:
        line = " ".join(shlex.join(process.cmdline()).split())
    except psutil.Error:
        return f"process {process.pid}"
    return f"`{line}`" if len(line) <= _LONGEST_NAME else f"`{line[:_LONGEST_NAME]}...`"


def kill_descendants() -> None:
    """Parents go first, so that a shell does not start its next line. SIGTERM could make a script save its model."""
    killed: set[psutil.Process] = set()
    while remaining := [process for process in descendants() if process not in killed]:
        for process in remaining:
            with suppress(psutil.Error):
                process.kill()
        killed.update(remaining)


def _mapped_files(process: psutil.Process) -> str:
    try:
        if sys.platform == "linux":  # psutil would count the pages too, which stalls a large process
            return os.fsdecode(Path(f"/proc/{process.pid}/maps").read_bytes())
        if hasattr(process, "memory_maps"):
            return "\n".join(mapping.path for mapping in process.memory_maps())
        listing = subprocess.run(["lsof", "-nP", "-Fn", "-p", str(process.pid)], capture_output=True)  # macOS
        return os.fsdecode(listing.stdout)
    except (OSError, psutil.Error):
        return ""
