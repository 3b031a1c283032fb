"""Starting `scenarios.py` in processes of its own: over loopback only, and with a time limit."""

import contextlib
import multiprocessing
import os
import runpy
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import torch

SUPPORT = Path(__file__).parent
TIME_LIMIT = 280


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def launcher(processes, tool):
    if tool == "torchrun":
        address = ["--master_addr", "127.0.0.1", "--master_port", free_port()]
        return [sys.executable, "-m", "torch.distributed.run", "--nproc_per_node", str(processes), *address]
    config = SUPPORT.parents[1] / "examples" / "accelerate_configs" / "ddp.yaml"
    flags = ["--config_file", str(config), "--num_processes", str(processes)]
    address = ["--main_process_ip", "127.0.0.1", "--main_process_port", free_port()]
    return [sys.executable, "-m", "accelerate.commands.launch", *flags, *address]


def _environment():
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    return os.environ | {"PATH": path, "GLOO_SOCKET_IFNAME": loopback, "CUDA_VISIBLE_DEVICES": ""}


def run(command, folder, **environment):
    environment = _environment() | environment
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


def _run_rank(folder, scenarios, environment):
    os.chdir(folder)
    os.environ.update(environment)
    os.setsid()
    multiprocessing.set_start_method("fork", force=True)  # for a loader's workers
    with open("output.txt", "a") as output:
        os.dup2(output.fileno(), 1), os.dup2(output.fileno(), 2)
    sys.argv[1:] = scenarios
    runpy.run_path(str(SUPPORT / "scenarios.py"), run_name="__main__")


def _run_forked(folder, processes, scenarios, **environment):
    """As a launcher would, but from a server that has done the slow imports once. One failure ends all processes."""
    context, folder = multiprocessing.get_context("forkserver"), Path(folder).resolve()
    context.set_forkserver_preload(["pytest", "transformers.trainer", "transformers.models.llama.modeling_llama"])
    (folder / "output.txt").write_text("")
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    shared |= dict.fromkeys(["WORLD_SIZE", "LOCAL_WORLD_SIZE"], str(processes))
    ranks = []
    for rank in range(processes):
        own = shared | dict.fromkeys(["RANK", "LOCAL_RANK"], str(rank)) if processes > 1 else {}
        ranks.append(context.Process(target=_run_rank, args=(folder, scenarios, _environment() | environment | own)))
        ranks[-1].start()
    deadline = time.monotonic() + TIME_LIMIT
    try:
        while (codes := {rank.exitcode for rank in ranks}) in ({None}, {None, 0}):
            assert time.monotonic() < deadline, (folder / "output.txt").read_text()
            time.sleep(0.05)
    finally:
        for rank in ranks:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(rank.pid, signal.SIGKILL)
            rank.join()
    return next(filter(None, codes), 0), (folder / "output.txt").read_text()


def launch(folder, processes, *scenarios, tool=None, fails=False, **environment):
    """Each scenario's result on each process or, if the job `fails`, its output."""
    if tool is None:
        code, output = _run_forked(folder, processes, scenarios, **environment)
    else:
        code, output = run([*launcher(processes, tool), SUPPORT / "scenarios.py", *scenarios], folder, **environment)
    assert (code != 0) == fails, output[-6000:]
    if fails:
        return output
    return {
        name: [torch.load(Path(folder, f"{name}.{rank}.pt"), weights_only=False) for rank in range(processes)]
        for name in scenarios
    }
