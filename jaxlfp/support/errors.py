"""The warning that users can filter on, and a helper for the text of messages."""

from typing import Any


class AccuracyWarning(UserWarning):
    """A result was computed, but a setting that the message names limits its accuracy."""


def brief(value: Any) -> str:
    """A value's repr, cut to fit in a message."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else f"{text[:57]}..."
