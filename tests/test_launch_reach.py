"""Commands that hide their processes from `run` and `forecast`, and what a command sees of having been launched."""

import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import venv
import zipapp
import zipfile
from contextlib import contextmanager, suppress
from pathlib import Path

import launching
import psutil
import pytest

ROOT = Path(__file__).parents[1]
CLI = [sys.executable, "-m", "hf_adaptive_batch"]
pytestmark = [pytest.mark.long, pytest.mark.skipif(sys.platform != "linux", reason="the scripts are written for Linux")]

# It stands for a training, and is stopped as soon as PyTorch's library is loaded, so the tests need not wait for that.
TRAINING = """
import os, pathlib, time
pathlib.Path("pid").write_text(str(os.getpid()))
import torch
time.sleep(20)
pathlib.Path("model").write_text("overwritten")
"""
IS_REACHED = "import sys; print('REACHED', 'hf_adaptive_batch.launch.injection' in sys.modules)"


def forecast_of(shell_script, **environment):
    Path("train.py").write_text(TRAINING)
    Path("train.sh").write_text(shell_script)
    return launching.run([*CLI, "forecast", "bash", "train.sh"], ".", **environment)


def assert_training_was_stopped(code, output):
    assert code == 1 and "train.py` has loaded PyTorch out of the forecast's reach" in output, output
    assert not Path("model").exists()
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(int(Path("pid").read_text()))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.2)
        assert process.status() == psutil.STATUS_ZOMBIE


@contextmanager
def started(command):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize(
    "line",
    [
        "env -i {python} train.py; touch model",
        "env -i setsid nohup {python} train.py > log 2>&1 &",
        "env -i PYTHONPATH={root} {python} -m hf_adaptive_batch run train.py",
        """{python} -c 'import os, sys; os.execve(sys.executable, [sys.executable, "train.py"], {{}})'""",
    ],
    ids=["cleared", "background", "run", "exec"],
)
def test_a_forecast_stops_a_training_that_it_cannot_reach(line):
    assert_training_was_stopped(*forecast_of(line.format(python=sys.executable, root=ROOT)))


def test_a_forecast_stops_a_python_that_lacks_the_package():
    venv.create("other")
    (packages,) = Path("other").glob("lib/*/site-packages")
    (packages / "torch_only.pth").write_text(sysconfig.get_path("platlib"))  # whose own .pth files are not read
    (packages / "hf_adaptive_batch.py").write_text("raise ImportError")
    assert_training_was_stopped(*forecast_of("PYTHONPATH= other/bin/python train.py"))


def test_a_forecast_does_not_hand_work_to_a_scheduler():
    Path("bin").mkdir()
    Path("bin/sbatch").write_text("#!/bin/sh\ntouch submitted")
    Path("bin/sbatch").chmod(0o700)
    path = f"{Path('bin').resolve()}:{os.environ['PATH']}"
    direct = launching.run([*CLI, "forecast", "sbatch", "job.sh"], ".", PATH=path)
    for code, output in (direct, forecast_of("sbatch job.sh; touch submitted", PATH=path)):
        assert code == 1 and "calls `sbatch`" in output
    assert not Path("submitted").exists()


def test_a_forecast_stops_a_loop_without_a_trainer_even_under_a_run_of_the_scripts_own():
    loop = "import torch\ntorch.optim.SGD([torch.ones(1)]).step()\nopen('model', 'w')"
    Path("loop.py").write_text(loop)
    code, output = forecast_of(f"{' '.join(CLI)} run {sys.executable} loop.py")
    assert code == 1 and "loop.py trains in a loop of its own" in output, output
    assert not Path("model").exists()


@pytest.mark.parametrize(
    "launcher", [["env", "-i", sys.executable, "train.py"], ["launcher.py"]], ids=["env", "script"]
)
def test_run_warns_of_an_unreached_process_while_that_runs(launcher):
    Path("train.py").write_text(TRAINING)
    Path("launcher.py").write_text("import subprocess, sys\nsubprocess.run([sys.executable, 'train.py'], env={})")
    with started([*CLI, "run", *launcher]) as process:
        assert "train.py` has loaded PyTorch out of the callback's reach" in process.stdout.readline()
        assert process.poll() is None and not Path("model").exists()


@pytest.mark.parametrize("build", ["build_wheel", "build_editable"])
def test_an_installation_reaches_a_python_that_ignores_pythonpath(build):
    pytest.importorskip("setuptools", "77")
    shutil.copytree(ROOT / "hf_adaptive_batch", "source/hf_adaptive_batch", ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, "source")
    code, output = launching.run(
        [sys.executable, "-c", f"import setuptools.build_meta as b; b.{build}('..')"], "source"
    )
    assert code == 0, output
    venv.create("other")
    with zipfile.ZipFile(next(Path().glob("*.whl"))) as wheel:
        wheel.extractall(next(Path("other").glob("lib/*/site-packages")))
    command = ["other/bin/python", "-I", "-c", IS_REACHED]
    assert "REACHED True" in launching.run([*CLI, "run", *command], ".")[1]
    assert launching.run(command, ".") == (0, "REACHED False\n")


@pytest.mark.parametrize(
    "script", ["project/__main__.py", "./project/../project/__main__.py", "project", "project.pyz"]
)
def test_a_script_knows_its_place_as_under_python(script):
    Path("project").mkdir()
    shown = "__file__, sys.argv, sys.path[0], __package__, sys.modules['__main__'].__file__"
    Path("project/__main__.py").write_text(f"import sys\nprint({shown})")
    zipapp.create_archive("project")
    plain, own = (launching.run([*start, script, "-x"], ".")[1] for start in ([sys.executable], [*CLI, "run"]))
    assert own.splitlines()[0] == plain.strip()


COUNTING = """
import signal
numbers = {signal.SIGINT, signal.SIGUSR1, signal.SIGTERM}
signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
print("ready", flush=True)
while (number := signal.sigwait(numbers)) != signal.SIGTERM:
    print(number.name, flush=True)
"""


def test_each_signal_reaches_a_command_once_whether_it_is_sent_to_the_group_or_not():
    with started([*CLI, "run", sys.executable, "-c", COUNTING]) as process:
        assert process.stdout.readline() == "ready\n"
        while len(psutil.Process(process.pid).children()) < 2:  # the second comes when the handlers are in place
            pass
        for send in (os.kill, os.killpg, os.kill, os.killpg):
            send(process.pid, signal.SIGINT)
            assert process.stdout.readline() == "SIGINT\n"
            # A second SIGINT would be passed on before this is.
            process.send_signal(signal.SIGUSR1)
            assert process.stdout.readline() == "SIGUSR1\n"
        process.terminate()
        assert process.wait(20) == 0 and "SIG" not in process.stdout.read()
