"""Starting the command, with the settings that its Python processes will find."""

import os
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any
from uuid import uuid4

from .child import Child
from .guard import run_guarded
from .injection import Settings, injector, warn
from .processes import WHY_UNREACHED, command_line, descendants, unreached
from .target import Kind, Target

# Its `sitecustomize` reaches child processes by way of `PYTHONPATH`. The installed .pth file reaches the others.
_STARTUP = Path(__file__).parents[1] / "startup"
# Looking at the processes of a run takes at most this share of one core.
_WATCH_SECONDS = 0.25
_WATCH_SHARE = 0.01


def launch(target: Target, keywords: dict[str, Any], forecasts: bool) -> int:
    """Returns the exit status. What a script in this process raises passes through."""
    marker = Path(tempfile.gettempdir(), f"hf-adaptive-batch-{uuid4()}")
    settings = _settings(keywords, forecasts, marker)
    settings.export()
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(_STARTUP), os.environ.get("PYTHONPATH")]))
    status: Any = 1
    try:
        if settings.forecasts:
            status = run_guarded(target.command, marker)
        elif target.kind is Kind.PROGRAM:
            status = _run_as_child(target, marker)
        else:
            status = _run_here(target, settings, marker)
    except SystemExit as ending:
        status = ending.code
        raise
    finally:
        if not status and not injector.has_trained and not marker.exists():
            outcome = "there is no forecast" if settings.forecasts else "nothing was adapted"
            warn(f"{target.name} trained no Trainer that the callback could reach, so {outcome}.")
        marker.unlink(missing_ok=True)
    return status


def _settings(keywords: dict[str, Any], forecasts: bool, marker: Path) -> Settings:
    """A shell script may hold a `run` of its own. Under a forecast, that must not train either."""
    outer = Settings.inherited() or Settings({}, False, {})
    markers = outer.markers | {str(marker): os.getpid()}
    return Settings(outer.keywords, True, markers) if outer.forecasts else Settings(keywords, forecasts, markers)


def _run_as_child(target: Target, marker: Path) -> int:
    with closing(Child(target.command)) as child:
        _warn_of_unreached_processes(marker, until=lambda: False)
        while (status := child.wait_briefly()) is None:
            pass
    return status


def _run_here(target: Target, settings: Settings, marker: Path) -> int:
    injector.join(settings)
    _warn_of_unreached_processes(marker, until=lambda: injector.has_trained)  # the script may be a launcher
    target.run_in_this_process()
    return 0


def _warn_of_unreached_processes(marker: Path, until: Callable[[], bool]) -> None:
    def watch() -> None:
        while not until():
            start = time.thread_time()
            if stray := next(unreached(descendants(), marker), None):
                warn(
                    f"{command_line(stray)} has loaded PyTorch out of the callback's reach, so a Trainer in it trains "
                    f"without the callback. {WHY_UNREACHED} Put `hf-adaptive-batch run` directly before the training "
                    "script, in the environment in which that runs."
                )
                return
            time.sleep(max(_WATCH_SECONDS, (time.thread_time() - start) / _WATCH_SHARE))

    threading.Thread(target=watch, name="hf-adaptive-batch", daemon=True).start()
