"""The parts of a problem that not every method can take."""

import enum
from collections.abc import Callable
from typing import Any

from ..support.arrays import xp


class Feature(enum.Enum):
    """A term or a boundary that not every method takes. Its value is its name in messages.

    Every method takes the basic problem: periodic, with friction = noise = 1 and no force.
    """

    RATES = "friction or noise other than 1"
    NO_FRICTION = "friction = 0"
    NO_NOISE = "noise = 0"
    SKEW = "skew"
    TEMPERING = "tempering"
    BROWNIAN = "brownian"
    UNIFORM = "a uniform force"
    TRAP = "Harmonic on the open line"
    PERIODIC_TRAP = "Harmonic on a periodic domain"
    FORCE = "a force"
    CHANGING = "a force that changes in time"
    POISSON = "Poisson"
    POINT = "a Point"
    OPEN = "the open line"
    WALL = "a wall"
    NOT_ABSORBING = "a wall that does not just absorb"
    CLOSING = "a Thermal wall, or two mirrors"
    VARYING = "friction, noise or brownian as a function"
    SOURCE = "a source"
    LOSS = "loss"
    SPACE = "two or three dimensions"
    MAGNETIC = "magnetic"
    RESUMED = "a DiscreteOrdinates solution as initial, or a limit between walls"

    @property
    def long_name(self) -> str:
        """Its name in a list of features, where "a force" alone would be ambiguous."""
        return "a force from a function" if self is Feature.FORCE else self.value


UNSTEADY = frozenset({Feature.CHANGING, Feature.POISSON})
"""The forces that are not a fixed function of x. A problem with one has `FORCE` too."""

FORCES = UNSTEADY | {Feature.UNIFORM, Feature.PERIODIC_TRAP, Feature.FORCE}
"""What a method takes if it can evaluate any force on the periodic grid."""

LINEAR = frozenset({Feature.UNIFORM, Feature.TRAP, Feature.POINT, Feature.OPEN})
"""What a method takes if it has the solution for linear motion in closed form."""

IN_SPACE = frozenset({Feature.SPACE, Feature.MAGNETIC})
"""What a method takes if it solves linear motion in closed form in two and three dimensions."""

ONLY_ON_A_LINE = tuple(
    (feature, Feature.SPACE)
    for feature in (Feature.SKEW, Feature.TEMPERING, Feature.FORCE, Feature.PERIODIC_TRAP)
)
"""The pairs of features that a method with `IN_SPACE` takes separately, but not together."""

NUMBERS = frozenset({Feature.RATES, Feature.NO_FRICTION, Feature.NO_NOISE, Feature.SKEW})
"""What a method takes if it allows any constant friction, noise and skew."""

MIXED = frozenset({Feature.TEMPERING, Feature.BROWNIAN})
"""What a method takes if it allows any `Noise`, and not only a stable one."""

MEDIA = frozenset({Feature.WALL, Feature.VARYING, Feature.SOURCE, Feature.LOSS})
"""What a method takes if it has walls, and terms that vary in x."""

BY_VALUE: dict[Feature, Callable[[Any], Any]] = {
    Feature.RATES: lambda numbers: (numbers.friction != 1) | (numbers.noise != 1),
    Feature.NO_FRICTION: lambda numbers: numbers.friction == 0,
    Feature.NO_NOISE: lambda numbers: (
        numbers.noise is not None and xp.logical_not(numbers.law.acts)
    ),
    Feature.SKEW: lambda numbers: numbers.skew is not None and numbers.skew != 0,
}
"""The features that depend on a number. If that is traced, they are known only at run time."""
