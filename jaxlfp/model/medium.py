"""The numbers in the equation, and the scales that follow from them.

Derivations: "Notation and the equation" and "The equilibrium and the diffusion limit".
"""

import dataclasses
import math
from typing import Any

import equinox as eqx

from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.checks import Check
from ..support.special import phi1, quotient
from ..support.tracing import is_traced, known_equal
from .noise import Noise
from .parameters import in_range, physical

MAY_VARY = "friction", "noise", "brownian"
MAY_BE_ABSENT = "skew", "tempering", "brownian"
_LARGEST_TAU = 1e100  # The cap on τ. Its square is still within the range of float64.


class Medium(eqx.Module):
    """The numbers of the equation: s, ε, the friction ν, and those of its `law` of noise.

    In the time τ = t/ε^{2s}, a particle obeys dx = εv dτ and dv = (ε^{2s−1}E − νv) dτ + dL. A
    number is None where it is a function, and the last three also if they are known to be 0.
    """

    s: Scalar
    eps: Scalar
    friction: Any = eqx.field(default=1.0, kw_only=True)
    noise: Any = eqx.field(default=1.0, kw_only=True)
    skew: Scalar | None = eqx.field(default=None, kw_only=True)
    tempering: Scalar | None = eqx.field(default=None, kw_only=True)
    brownian: Scalar | None = eqx.field(default=None, kw_only=True)

    @staticmethod
    def checked(**given: Any) -> "Medium":
        """A medium from a user's numbers. Those that are not traced are checked now."""
        numbers: dict[str, Any] = {
            name: None if name in MAY_VARY and callable(value) else physical(name, value)
            for name, value in given.items()
            if value is not None or name not in MAY_BE_ABSENT
        }
        refuse_skew_at_a_half(numbers["s"], numbers["skew"])
        absent: dict[str, Any] = {
            name: None for name in MAY_BE_ABSENT if known_equal(numbers.get(name), 0)
        }
        return Medium(**numbers | absent)

    @property
    def numbers(self) -> dict[str, Any]:
        """The numbers by name, as keyword arguments for another `Medium`."""
        names = "s", "eps", "friction", "noise", *MAY_BE_ABSENT
        return {name: getattr(self, name) for name in names}

    @property
    def law(self) -> Noise:
        """The noise L."""
        return Noise(self.s, self.noise, self.skew, self.tempering, self.brownian)

    @property
    def law_in_x(self) -> Noise:
        """The noise εL/ν that moves x in the limit of small ε, in the time t."""
        return in_the_limit(self.law, self.eps, self.friction)

    @property
    def mixed_law(self) -> Noise | None:
        """The noise in one collision time, which sets the equilibrium; or None if it is stable."""
        law = self.law
        return None if law.is_stable else law.scaled(rate=quotient(1.0, self.friction, 1.0))

    @property
    def delta(self) -> Scalar:
        """δ = ε^{2s}, the unit of τ."""
        return self.eps ** (2 * self.s)

    @property
    def collision_time(self) -> Scalar:
        """δ/ν, the time in which a particle forgets its velocity. It is infinite if ν = 0."""
        return quotient(self.delta, self.friction)

    @property
    def thermal_speed(self) -> Scalar:
        """The width of the equilibrium, which is (D/ν)^{1/2s} for stable noise, or infinity."""
        finite = self.law.width(lambda _: quotient(1.0, self.friction, otherwise=0.0))
        return xp.where(self.friction == 0, math.inf, finite)

    @property
    def diffusivity(self) -> Scalar:
        """D/ν^{2s}, the coefficient of (−Δx)^s in the limit of small ε."""
        return self.noise / self.friction ** (2 * self.s)

    @property
    def mobility(self) -> Scalar:
        """ε^{2s−1}/ν, the steady drift velocity under a unit force."""
        return self.collision_time / self.eps

    def tau(self, elapsed: Any) -> Scalar:
        """τ = elapsed/δ, capped so that its square does not overflow."""
        return xp.minimum(elapsed / self.delta, _LARGEST_TAU)

    def spread(self, elapsed: Any) -> Scalar:
        """The width in v that a cold beam gains in this time. It tends to the thermal speed."""
        tau = self.tau(elapsed)
        return self.law.width(lambda power: power * tau * phi1(-power * self.friction * tau))

    def checks(self) -> list[Check]:
        """The checks that each number is in its range."""
        given = {name: value for name, value in self.numbers.items() if value is not None}
        checks = [in_range(name, value) for name, value in given.items()]
        return checks if self.skew is None else [*checks, _skew_is_defined(self.s, self.skew)]


def in_the_limit(law: Noise, eps: Scalar, friction: Any) -> Noise:
    """The noise εL/ν in the time t. Its jumps have a strength that does not depend on ε."""
    scaled = law.scaled(eps / friction, eps**-law.index)
    return dataclasses.replace(scaled, strength=law.strength / friction**law.index)


def stable_exponent(xi: Any, s: Any, skew: Any) -> Any:
    """−ln M̂(ξ), where M is the equilibrium whose thermal speed is 1."""
    return Noise(s, 0.5 / s, skew).exponent(xi)


def refuse_skew_at_a_half(s: Any, skew: Any) -> None:
    """Raise for skew at s = ½, if both numbers are known. Otherwise `Medium.checks` does."""
    if known_equal(s, 0.5) and not is_traced(skew):
        _skew_is_defined(0.5, float(skew)).require()


def _skew_is_defined(s: Any, skew: Any) -> Check:
    """The check that refuses skew at s = ½."""
    message = (
        "skew = {value:g} at s = 1/2, where skewed jumps have no law of this form: their drift "
        "skew·tan(πs) diverges, with opposite signs just below and above 1/2. Move s off 1/2, or "
        "set skew = 0."
    )
    return Check((s != 0.5) | (skew == 0), skew, message, fatal=True)
