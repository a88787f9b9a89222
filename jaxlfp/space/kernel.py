"""The transform of the cloud into which the particles from one point spread."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..integrals.panels import Panels, look_up
from ..support.arguments import Scalar
from ..support.precision import matmul, opaque
from ..support.special import abs_power, quotient
from .motion import Kicks
from .periods import NODES_IN_A_SPAN

# The table covers the logarithm of the ratio of the two parts of an exponent, from −32 to 32. In
# that variable it is analytic in a strip of width π.
_REACH, _PANELS, _ORDER = 32.0, 32, 13


class Law(NamedTuple):
    """The exponent (squares[0]·k⊥² + squares[1]·kz²)^s, times a function of their ratio.

    Attributes:
        table: that function, as polynomials, or None if it is 1.
    """

    squares: Float[Array, " 2"]
    s: Scalar
    table: Float[Array, "panels powers"] | None = None

    @staticmethod
    def of_width(widths: Float[Array, " 2"], s: Scalar) -> "Law":
        """The equilibrium for this s, with these squared widths across the field and along it."""
        return Law(widths * (2 * s) ** (-1 / s), s)

    @staticmethod
    def of_kicks(kicks: Kicks, s: Scalar, is_isotropic: bool) -> "Law":
        """The sum of the jumps."""
        sizes = jnp.stack([kicks.across, kicks.along])
        squares = abs_power(matmul(abs_power(sizes, s), kicks.weights), 1 / s)
        if is_isotropic:
            return Law(squares, s)
        across, along = sizes * quotient(1.0, squares, otherwise=0.0)[:, None]
        panels = Panels(opaque(np.linspace(-_REACH, _REACH, _PANELS + 1)), _ORDER, closed=False)
        of_across, of_along = (jax.nn.sigmoid(sign * panels.nodes)[..., None] for sign in (-1, 1))

        @jax.checkpoint
        def part(weights: Array, across: Array, along: Array) -> Array:
            return matmul(abs_power(of_across * across + of_along * along, s), weights)

        def added(total: Array, span: tuple[Array, ...]) -> tuple[Array, None]:
            # Unless a particle turns many times, most spans of the quadrature are empty.
            return jax.lax.cond(span[0].any(), lambda: total + part(*span), lambda: total), None

        spans = tuple(each.reshape(-1, NODES_IN_A_SPAN) for each in (kicks.weights, across, along))
        values = jax.lax.scan(added, jnp.zeros_like(panels.nodes), spans)[0]
        return Law(squares, s, matmul(panels.coefficients(values), panels.rule.legendre_to_powers))

    def __call__(self, across: Array, along: Array) -> Array:
        """The exponent, for k⊥² and kz² that broadcast."""
        across, along = self.squares[0] * across, self.squares[1] * along
        exponent = abs_power(across + along, self.s)
        if self.table is None:
            return exponent
        ratio = jnp.clip(_logarithm(along) - _logarithm(across), -_REACH, _REACH)
        place = (ratio + _REACH) * (_PANELS / (2 * _REACH))
        index = jnp.minimum(place.astype(int), _PANELS - 1)
        return exponent * look_up(self.table, index, 2 * (place - index) - 1)

    def wavenumbers(self, exponent: Scalar | float) -> Float[Array, " 2"]:
        """The k across the field and along it at which the exponent is this large."""
        return quotient(exponent ** (0.5 / self.s), abs_power(self.squares, 0.5))


class Kernel(eqx.Module):
    """exp(−jumps − start): the spread from the jumps, and that from the first velocities."""

    jumps: Law
    start: Law

    def __call__(self, wavenumbers: list[Array]) -> Array:
        """Its values for every combination of these wavenumbers along the axes."""
        squares = [k**2 for k in jnp.ix_(*wavenumbers)]
        parts = squares[0] + squares[1], squares[2] if len(squares) == 3 else jnp.zeros(())
        return jnp.exp(-self.jumps(*parts) - self.start(*parts))

    def falls_by(self, exponent: Scalar | float, ndim: int) -> Float[Array, " d"]:
        """Along each axis, a k at which it has fallen by at least exp(−exponent), or infinity."""
        pair = jnp.minimum(self.jumps.wavenumbers(exponent), self.start.wavenumbers(exponent))
        return jax.lax.stop_gradient(pair)[np.array([0, 0, 1])[:ndim]]


def _logarithm(value: Array) -> Array:
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1.0)), -1e4)
