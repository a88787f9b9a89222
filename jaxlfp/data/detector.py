"""`Detector`: delays, errors of measurement and outliers in the records of particles."""

import equinox as eqx
from jaxtyping import ArrayLike

from ..model.parameters import in_range, physical
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.printing import with_values
from ..support.tracing import known_equal

_NAMES = ("delay", "jitter", "stray", "blur")


class Detector(eqx.Module):
    """The imperfections of a record, in the problem's units. By default it has none.

    Args:
        delay: the mean time by which an exit is recorded late.
        jitter: the full width of the range over which that delay is uniform.
        stray: the share of the records that have nothing to do with the particles. For exits, they
            are uniform over the walls, and over the times up to the last of their data set. For
            samples, they are uniform over the box that holds their data set.
        blur: the standard deviation of a Gaussian error in each recorded position of a track.
    """

    delay: Scalar
    jitter: Scalar
    stray: Scalar
    blur: Scalar
    # It decides which likelihood tracks have, so it must be known when `blur` passes through jit.
    has_blur: bool = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        delay: ArrayLike = 0.0,
        jitter: ArrayLike = 0.0,
        stray: ArrayLike = 0.0,
        blur: ArrayLike = 0.0,
    ) -> None:
        self.delay, self.jitter = physical("delay", delay), physical("jitter", jitter)
        self.stray, self.blur = physical("stray", stray), physical("blur", blur)
        self.has_blur = not known_equal(blur, 0.0)

    def __repr__(self) -> str:
        return with_values(self)

    def checks(self, kind: str, used: tuple[str, ...]) -> list[Check]:
        """Whether the numbers that a kind of record uses are in range, and the others are 0."""
        values = {name: getattr(self, name) for name in _NAMES}
        message, names = "{} cannot take a Detector's {}. They take {}.", ", ".join(used) or "none"
        return [
            in_range(name, value)
            if name in used
            else Check(value == 0, 0, message.format(kind, name, names), fatal=True)
            for name, value in values.items()
        ]
