"""A command as a child process, which gets each signal once, as if it had been started directly."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2")
_POLL_SECONDS = 0.1
_ECHO = "import os\nwhile byte := os.read(0, 1): os.write(1, byte)"


class Child:
    """
    A signal to our whole process group, such as a terminal's Ctrl-C, reaches the child by itself. One that is sent to
    this process alone has to be passed on. The signal does not say which it is, so an idle second child serves as a
    witness: it survives only the latter.
    """

    def __init__(self, command: list[str]) -> None:
        # Started first, so that it inherits which signals are ignored.
        self._process = subprocess.Popen(command, close_fds=False)
        self._pending: list[int] = []
        self.was_signalled = False
        for name in _SIGNALS:
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), lambda number, frame: self._pending.append(number))
        self._witness = _start_witness()

    @property
    def witness_pid(self) -> int:
        return self._witness.pid

    def wait_briefly(self) -> int | None:
        """Pass signals on. Returns the exit status as a shell gives it, or None while the command runs."""
        time.sleep(_POLL_SECONDS)
        if self._pending:
            self.was_signalled = True
            self._pass_signals_on()
        status = self._process.poll()
        return status if status is None or status >= 0 else 128 - status

    def close(self) -> None:
        self._witness.communicate()

    def _pass_signals_on(self) -> None:
        count = len(self._pending)
        received_by_group = self._signal_that_ended_the_witness()
        numbers = [self._pending.pop(0) for _ in range(count)]
        if os.name != "posix":  # a console sends its events to all of its processes
            return
        with suppress(ProcessLookupError):
            is_in_group = os.getpgid(self._process.pid) == os.getpgrp()
            for number in numbers:
                if not (is_in_group and number == received_by_group):
                    self._process.send_signal(number)

    def _signal_that_ended_the_witness(self) -> int | None:
        witness = self._witness
        assert witness.stdin is not None and witness.stdout is not None
        with suppress(OSError):
            witness.stdin.write(b"?")
            if witness.stdout.read(1):
                return None
        self._witness = _start_witness()
        witness.communicate()
        # Python exits with a status of its own if it is interrupted while it starts.
        return -witness.returncode if witness.returncode < 0 else signal.SIGINT


def _start_witness() -> subprocess.Popen[bytes]:
    command = [sys.executable, "-I", "-S", "-c", _ECHO]
    return subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
