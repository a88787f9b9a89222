"""The numbers in the equation, and the scales that follow from them.

Derivations: "Notation and the equation" and "The equilibrium and the diffusion limit".
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.checks import Check
from ..support.special import abs_power, phi1, quotient
from ..support.tracing import is_traced, known_equal
from .parameters import in_range, physical

MAY_VARY = "friction", "noise"
_LARGEST_TAU = 1e100  # The cap on τ. Its square is still within the range of float64.


class Medium(eqx.Module):
    """The numbers of the equation: s, ε, the friction ν, the noise D and the skew β.

    In the time τ = t/ε^{2s}, a particle obeys dx = εv dτ and dv = (ε^{2s−1}E − νv) dτ + dL, where
    ⟨exp(−iξL)⟩ = exp(−τD|ξ|^{2s}(1 + iβ sign(ξ) tan πs)). `skew` is None if it is known to be 0.
    `friction` and `noise` are None where they are functions.
    """

    s: Scalar
    eps: Scalar
    friction: Any = eqx.field(default=1.0, kw_only=True)
    noise: Any = eqx.field(default=1.0, kw_only=True)
    skew: Scalar | None = eqx.field(default=None, kw_only=True)

    @staticmethod
    def checked(s: Any, eps: Any, friction: Any, noise: Any, skew: Any) -> "Medium":
        """A medium from a user's numbers. Those that are not traced are checked now."""
        given = {"s": s, "eps": eps, "friction": friction, "noise": noise, "skew": skew}
        numbers: dict[str, Any] = {
            name: None if name in MAY_VARY and callable(value) else physical(name, value)
            for name, value in given.items()
        }
        refuse_skew_at_a_half(numbers["s"], numbers["skew"])
        numbers["skew"] = None if known_equal(numbers["skew"], 0) else numbers["skew"]
        return Medium(**numbers)

    @property
    def numbers(self) -> dict[str, Any]:
        """The five numbers by name, as keyword arguments for another `Medium`."""
        return {name: getattr(self, name) for name in ("s", "eps", "friction", "noise", "skew")}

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
        """(D/ν)^{1/2s}, the width of the equilibrium. Without friction it is infinite."""
        finite = abs_power(quotient(self.noise, self.friction, otherwise=0.0), 0.5 / self.s)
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
        index, tau = 2 * self.s, self.tau(elapsed)
        gathered = index * tau * phi1(-index * self.friction * tau)
        return abs_power(self.noise * gathered, 1 / index)

    def with_skew(self, even: Any, odd: Any) -> Any:
        """The characteristic exponent of the jumps, from its parts D|ξ|^{2s} and D|ξ|^{2s} sign ξ.

        `even` and `odd` may also be sums or integrals of those parts.
        """
        return skewed(even, odd, self.s, self.skew)

    def checks(self) -> list[Check]:
        """The checks that each number is in its range."""
        given = {name: value for name, value in self.numbers.items() if value is not None}
        checks = [in_range(name, value) for name, value in given.items()]
        return checks if self.skew is None else [*checks, _skew_is_defined(self.s, self.skew)]


def skewed(even: Any, odd: Any, s: Any, skew: Any) -> Any:
    """even + i·odd·β tan πs, which stays real if `skew` is None."""
    return even if skew is None else even + 1j * (skew * jnp.tan(math.pi * s) * odd)


def stable_exponent(xi: Any, s: Any, skew: Any) -> Any:
    """−ln M̂(ξ), where M is the equilibrium whose thermal speed is 1."""
    size = abs_power(xi, 2 * s) / (2 * s)
    return skewed(size, size * jnp.sign(xi), s, skew)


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
