"""Supervising the command of a forecast, so that nothing in it trains for real."""

import os
import shlex
import shutil
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import psutil

from .child import Child
from .injection import FORECAST_IS_DONE, warn
from .processes import WHY_UNREACHED, adopt_orphans, command_line, descendants, kill_descendants, unreached

# These have a service, another machine or another user do the work, where it can be neither seen nor stopped.
_HANDOVERS = (
    *("ssh", "pdsh", "sbatch", "qsub", "bsub", "docker", "docker-compose", "podman", "kubectl"),
    *("sudo", "systemd-run", "tmux", "screen"),
)
_SECONDS_TO_FLUSH = 0.5


def run_guarded(command: list[str], marker: Path) -> int:
    """Returns the exit status. No process of the command outlives this call, since nothing would watch it then."""
    if (program := Path(command[0]).name) in _HANDOVERS:
        return _refuse(_handover_reason(program))
    adopt_orphans()
    with tempfile.TemporaryDirectory(prefix="hf-adaptive-batch-") as folder:
        handover = _intercept_handovers(Path(folder))
        with closing(Child(command)) as child:
            try:
                return _watch(child, marker, handover)
            finally:
                kill_descendants()


def _watch(child: Child, marker: Path, handover: Path) -> int:
    has_announced_waiting = False
    while True:
        status = child.wait_briefly()
        running = [process for process in descendants() if process.pid != child.witness_pid]
        if stray := next(unreached(running, marker), None):
            return _refuse(f"{command_line(stray)} has loaded PyTorch out of the forecast's reach. {WHY_UNREACHED}")
        if handover.exists() and (programs := handover.read_text().split()):
            return _refuse(_handover_reason(programs[0]))
        if status is None:
            continue
        if not running or child.was_signalled:
            return status
        if marker.exists() and FORECAST_IS_DONE in marker.read_text():
            psutil.wait_procs(running, _SECONDS_TO_FLUSH)  # such as a `tee` that holds the forecast
            return status
        if not has_announced_waiting:
            warn(f"waiting for {command_line(running[0])}, which runs in the background. Ctrl-C ends it.")
            has_announced_waiting = True


def _intercept_handovers(folder: Path) -> Path:
    """Put stand-ins first on `PATH`. One that is called writes its name to the returned file, and halts."""
    handover = folder / "called"
    for program in filter(shutil.which, _HANDOVERS):
        stand_in = folder / program
        stand_in.write_text(f"#!/bin/sh\necho {program} >> {shlex.quote(str(handover))}\nkill -STOP $$\nexit 1\n")
        stand_in.chmod(0o700)
    os.environ["PATH"] = os.pathsep.join([str(folder), os.environ.get("PATH", os.defpath)])
    return handover


def _handover_reason(program: str) -> str:
    return f"the command calls `{program}`, which could start a training out of the forecast's reach."


def _refuse(reason: str) -> int:
    print(
        f"Adaptive batch: there is no forecast, because {reason} The command was stopped, so that it does not train "
        "for real. Put `hf-adaptive-batch forecast` directly before the training script, in the environment in which "
        "that runs.",
        file=sys.stderr,
    )
    return 1
