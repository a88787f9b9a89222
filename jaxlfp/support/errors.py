"""The warnings that users can filter on."""


class AccuracyWarning(UserWarning):
    """A result was computed, but a setting that the message names limits its accuracy."""
