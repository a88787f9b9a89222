"""Rough estimates of how fast the particles of a problem get, and how far."""

from typing import Any

import numpy as np

from ..model.boundaries import STOPS
from ..model.grid import centres
from ..support.host import frozen, numpy_for
from . import media
from .terms import Posed

_PROBES = 32  # The medium is probed at so many positions, and at these speeds.
_LADDER = 2 ** (np.arange(-200, 200) / 2 + 0.25)
_FADING = 16  # Where the noise fades to nothing, speeds this far below the highest do not count.
_LONGEST = 1e40  # An endless time counts as this many ε^{2s}.
_IN_THE_TAIL, _LONGEST_TAIL = 1e-4, 45.0  # A share of the mass, and a logarithm of the speed.
_THIN_LAYER = 0.01  # A stopping distance below this share of lx leaves no mark on the density.


class Kinetics:
    """The medium of a problem at a few positions, without derivatives.

    Attributes:
        thermal: the speed at which the noise is balanced, or 0 if it never is.
        rate: the friction at that speed.
        push: a typical size of the force.
    """

    def __init__(self, posed: Posed) -> None:
        problem, self.lx, self.medium = posed.problem, posed.grid.lx, frozen(posed.medium)
        x = centres(_PROBES, self.lx)
        self.friction = frozen(media.friction(problem, x, _LADDER))
        self.noise, force, loss = (
            frozen(term(problem, x)) for term in (media.noise, media.force, media.loss)
        )
        self.xp = xp = numpy_for(self.friction, self.noise, force, loss, self.medium)
        # A particle may be lost or meet a wall before its speed has settled.
        is_stopped = any(end in STOPS for end in problem.ends)
        crossing = is_stopped * self.medium.eps * _LADDER / (2 * self.lx)
        self.removal = crossing + self.medium.delta * loss.mean()
        self.thermal, self.push = self.spread(np.inf), xp.median(abs(force))
        self.rate = abs(xp.asarray(self.friction)[:, xp.argmax(self.thermal <= _LADDER)]).mean()

    def spread(self, elapsed: float) -> Any:
        """The width in v that the noise gives a cold beam in this time, where that is least."""
        xp, index = self.xp, 2 * self.medium.s
        if elapsed == 0:
            return xp.zeros(())
        rate = self.friction + self.removal + self.medium.delta / (index * elapsed)
        is_reached = ~(rate * _LADDER**index < self.noise[:, None])
        speeds = xp.asarray(_LADDER)[xp.argmax(is_reached, axis=-1)] / 2**0.25
        is_noisy = (self.noise > 0) & is_reached.any(-1)
        highest = xp.where(is_noisy, speeds, 0.0).max()
        return xp.where(is_noisy, xp.maximum(speeds, highest / _FADING), highest).min()

    def width(self, first_width: Any, elapsed: float) -> Any:
        """The width of a beam after this time: friction narrows it, and noise widens it."""
        narrowed = first_width * self.xp.exp(-self.rate * self._tau(elapsed))
        return self.xp.maximum(narrowed, self.spread(elapsed))

    def drift(self, width: Any, elapsed: float, with_f: bool) -> Any:
        """How far from v = 0 the force and the skew put a beam of this width."""
        xp, medium = self.xp, self.medium
        acceleration = medium.delta / medium.eps * self.push
        falling = xp.sqrt(2 * acceleration * self.lx / medium.eps)
        speed = xp.minimum(acceleration * self._memory(elapsed), falling)
        matters = with_f | (medium.eps * speed * self._memory(elapsed) > _THIN_LAYER * self.lx)
        return speed * matters + self.skewed * width

    @property
    def skewed(self) -> Any:
        """By how many widths the skew puts the jumps off centre."""
        s, skew = self.medium.s, self.medium.skew
        return 0.0 if skew is None else abs(skew * self.xp.tan(np.pi * s))

    def tail(self, elapsed: float) -> Any:
        """A speed beyond which little mass lies, if friction has had time to bring any back.

        The last node stands for all the faster particles, and returns them too soon.
        """
        slowed = self.xp.exp(self.xp.minimum(2 * self.rate * self._tau(elapsed), _LONGEST_TAIL))
        return self.thermal * self.xp.minimum(_IN_THE_TAIL ** (-0.5 / self.medium.s), slowed)

    def flown(self, speed: Any, elapsed: float) -> Any:
        """How far a particle with this speed flies in a time, in units of lx."""
        return self.medium.eps * speed * self._memory(elapsed) / self.lx

    def wandered(self, elapsed: float) -> Any:
        """How far the jumps take a particle in a time, in units of lx."""
        gathered = (self._tau(elapsed) * self.noise.mean()) ** (0.5 / self.medium.s)
        return self.flown(gathered, elapsed)

    def pushed(self, elapsed: float) -> Any:
        """How far the force takes a particle in a time, in units of lx."""
        return self.push * elapsed * self._memory(elapsed) / self.lx

    def _tau(self, elapsed: float) -> Any:
        return self.xp.minimum(elapsed / self.medium.delta, _LONGEST)

    def _memory(self, elapsed: float) -> Any:
        """For how long, in units of ε^{2s}, a particle keeps a velocity within this time."""
        tau = self._tau(elapsed)
        return tau / (1 + self.rate * tau)
