"""Refusals, and failures that are not worth ending a run for."""

from collections.abc import Callable

from .memory import is_out_of_memory

OUT_OF_MEMORY = "it ran out of memory"


class Unsupported(ValueError):
    """A set-up that cannot work. No check swallows it."""


def unsupported(what: str, remedy: str) -> Unsupported:
    return Unsupported(f"AdaptiveBatchCallback does not support {what}. {remedy}.")


class CannotMeasure(Exception):
    """An estimator cannot give a right answer for this model or batch."""


def describe(error: Exception) -> str:
    """One line on why a check or a test failed."""
    if is_out_of_memory(error):
        return OUT_OF_MEMORY
    text = str(error).strip().partition("\n")[0][:200]
    return text if isinstance(error, CannotMeasure) else f"{type(error).__name__}: {text}"


def failure_of(check: Callable[[], object]) -> str | None:
    """Run a check, and return why it failed, if it did. A refusal ends the run all the same."""
    try:
        check()
    except Unsupported:
        raise
    except Exception as error:
        return describe(error)
    return None
