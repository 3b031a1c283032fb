"""The library's voice, inside transformers' logging."""

import logging
import sys

from tqdm import tqdm
from transformers.utils.logging import get_logger, get_verbosity

logger = get_logger("transformers.hf_adaptive_batch")


class Messages:
    """Speaks for one run, on its main process."""

    def __init__(self, is_main_process: bool, log_level_is_default: bool) -> None:
        self._speaks = is_main_process
        self._warned: set[str] = set()
        # A changed batch size is news even at transformers' default level. `log_level="warning"` hides it.
        self._always_informs = log_level_is_default and get_verbosity() == logging.WARNING

    def info(self, text: str) -> None:
        if not self._speaks:
            return
        level = logger.level
        if self._always_informs and level == logging.NOTSET:
            logger.setLevel(logging.INFO)
        _say(logging.INFO, text)
        logger.setLevel(level)

    def warn(self, text: str, topic: str | None = None) -> None:
        """Once per text or, where its figures vary, once per `topic`."""
        if self._speaks and (topic or text) not in self._warned:
            self._warned.add(topic or text)
            _say(logging.WARNING, text)


def _say(level: int, text: str) -> None:
    if logger.isEnabledFor(level):
        with tqdm.external_write_mode(file=sys.stderr):  # lifts a progress bar off its line, and draws it again below
            logger.log(level, "Adaptive batch: %s", text)
