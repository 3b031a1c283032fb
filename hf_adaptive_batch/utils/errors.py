"""Refusals, and failures that are not worth ending a run for."""

from .memory import is_out_of_memory

OUT_OF_MEMORY = "it ran out of memory"


class Unsupported(ValueError):
    """A set-up that cannot work. No check swallows it."""


def unsupported(what: str, remedy: str) -> Unsupported:
    return Unsupported(f"AdaptiveBatchCallback does not support {what}. {remedy}.")


class CannotMeasure(Exception):
    """An estimator cannot give a right answer for this model or batch."""


def describe(error: Exception) -> str:
    """One line on why a check or a test failed. A refusal is raised again."""
    if isinstance(error, Unsupported):
        raise error
    if is_out_of_memory(error):
        return OUT_OF_MEMORY
    text = str(error).strip().partition("\n")[0][:200]
    return text if isinstance(error, CannotMeasure) else f"{type(error).__name__}: {text}"
