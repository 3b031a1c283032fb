"""Starting `scenarios.py` in processes of its own: over loopback only, and with a time limit."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import torch

SUPPORT = Path(__file__).parent
TIME_LIMIT = 280


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def launcher(processes, tool):
    if processes == 1:
        return [sys.executable]
    if tool == "torchrun":
        address = ["--master_addr", "127.0.0.1", "--master_port", free_port()]
        return [sys.executable, "-m", "torch.distributed.run", "--nproc_per_node", str(processes), *address]
    config = SUPPORT.parents[1] / "examples" / "accelerate_configs" / "ddp.yaml"
    flags = ["--config_file", str(config), "--num_processes", str(processes)]
    address = ["--main_process_ip", "127.0.0.1", "--main_process_port", free_port()]
    return [sys.executable, "-m", "accelerate.commands.launch", *flags, *address]


def run(command, folder, **environment):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # DeepSpeed looks for ninja
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"PATH": path, "GLOO_SOCKET_IFNAME": loopback, "CUDA_VISIBLE_DEVICES": ""} | environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=folder, env=environment, start_new_session=True, **pipes) as process:
        try:
            output, _ = process.communicate(timeout=TIME_LIMIT)
        finally:
            if process.poll() is None:  # the launcher passes this on to its processes
                process.terminate()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(40)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    return process.returncode, output


def launch(folder, processes, *scenarios, tool="torchrun", fails=False, **environment):
    """Each scenario's result on each process or, if the job `fails`, its output."""
    code, output = run([*launcher(processes, tool), str(SUPPORT / "scenarios.py"), *scenarios], folder, **environment)
    assert (code != 0) == fails, output[-6000:]
    if fails:
        return output
    return {
        name: [torch.load(Path(folder, f"{name}.{rank}.pt"), weights_only=False) for rank in range(processes)]
        for name in scenarios
    }
