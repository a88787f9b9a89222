"""The particles from one source after all their stages, and the density that they make."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..integrals.inversion import DECAY, EVEN_PANELS, Inverse, wavenumber_panels
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.special import abs_power
from .sources import Source
from .stages import Flow, Scatter

_TOLERANCE = 1e-7


class Fan(eqx.Module):
    """The transform along n rays from the origin of the plane (k, ξ).

    Attributes:
        origins: where each ray lies in the plane of the source.
        jumps, indices: for each stage, Φ on each ray and its degree 2s.
    """

    source: Source
    origins: Float[Array, "2 n"]
    jumps: list[Inexact[Array, " n"]]
    indices: list[Scalar]

    def exponent(self, radius: Array) -> Array:
        """The sum of all Φ, at this multiple of each ray."""
        pairs = zip(self.jumps, self.indices, strict=True)
        return sum((abs_power(radius, index) * jump for jump, index in pairs), jnp.zeros(()))

    def reach(self) -> Float[Array, " n"]:
        """The multiple of each ray past which the transform is 0. It has no derivative."""
        fan = jax.lax.stop_gradient(self)
        pairs = zip(fan.jumps, fan.indices, strict=True)
        limits = [(DECAY / jnp.abs(jump.real)) ** (1 / index) for jump, index in pairs]
        limits += list(jnp.array(fan.source.reach())[:, None] / jnp.abs(fan.origins))
        return functools.reduce(jnp.minimum, limits)

    def lean(self, reach: Float[Array, " n"]) -> Float[Array, " n"]:
        """How far skew has moved the law: the slope of the phase up to `reach`, as a constant."""
        return jax.lax.stop_gradient(jnp.imag(self.exponent(reach)) / reach)


class Cloud(eqx.Module):
    """A source, the velocities that it is given, and the flows that follow."""

    source: Source
    scatter: Scatter
    flows: list[Flow]

    def centre_and_fan(self, rays: Float[Array, "2 n"]) -> tuple[Float[Array, " 2"], Fan]:
        """Where the source's centre goes without jumps, and the transform about that point."""
        stages: list[Scatter | Flow] = [self.scatter, *self.flows]
        motions = [stage.motion() for stage in stages]
        centre = jnp.array([self.source.centre, 0.0])
        for matrix, shift in motions:
            centre = (matrix * centre).sum(1) + shift
        jumps: list[Array] = []
        for stage, (matrix, _) in zip(stages[::-1], motions[::-1], strict=True):
            jumps.insert(0, stage.jumps(*rays))
            rays = (matrix[..., None] * rays[:, None]).sum(0)
        return centre, Fan(self.source, rays, jumps, [2 * stage.s for stage in stages])

    def density(self, refine: int) -> tuple[Inverse, list[Check]]:
        """The density as a function of x, from the ray ξ = 0."""
        (centre, _), fan = self.centre_and_fan(jnp.array([[1.0], [0.0]]))
        reach = fan.reach()
        is_spread = ~jnp.isinf(reach[0])
        reach = jnp.where(is_spread, reach, 1.0)
        s = jax.lax.stop_gradient(self.flows[-1].s)
        panels = wavenumber_panels(reach[0], s, EVEN_PANELS + self.source.turns, refine)
        k, lean = panels.nodes, fan.lean(reach)[0]
        # The rule is built around a constant, so derivatives of the centre pass through the values.
        fixed = jax.lax.stop_gradient(centre)
        values = self.source(*(fan.origins[..., None] * k))
        values *= jnp.exp(1j * k * (lean + (fixed - centre)) - fan.exponent(k))
        density = Inverse(panels, values, fixed + lean)
        error = density.error()
        return density, [
            Check(
                is_spread,
                0,
                "There is no density: nothing has spread the Point, so all its mass is in one "
                "place. Give it noise or a width in v, and save only later times.",
                fatal=True,
            ),
            Check(
                error < _TOLERANCE,
                error,
                "The transform back to the density is resolved only to {value:.1e}: the initial "
                "state has narrow parts far from each other, or s is very small. Raise the "
                "method's refine, or give each part as a profile of its own.",
            ),
        ]
