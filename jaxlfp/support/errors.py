"""The error and the warning of a missed tolerance, and a helper for the text of messages."""

from typing import Any


class AccuracyError(ValueError):
    """A result cannot meet its tolerance. The message has the cause, the error and the remedy.

    Attributes:
        solution: the best attempt, in the form that the call would have returned.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class AccuracyWarning(UserWarning):
    """A result was computed, but a resolution that you have fixed limits its accuracy."""


def brief(value: Any) -> str:
    """A value's repr, cut to fit in a message."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else f"{text[:57]}..."
