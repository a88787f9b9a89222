"""The parts of a problem that not every method can take."""

import enum


class Feature(enum.Enum):
    """Something beyond periodic transport and collisions, as a message names it."""

    FORCE = "a force"
