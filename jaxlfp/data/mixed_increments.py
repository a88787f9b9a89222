"""The law of an increment of a track, about its centre, if the noise is tempered or mixed.

Derivations: "The likelihood of tracks".
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..integrals.kicks import Kicks, Law
from ..integrals.oscillator import decaying
from ..model.interpolation import in_lines
from ..model.noise import Noise
from ..support.arguments import Scalar
from ..support.compilation import compiled
from .transitions import FOREVER, LinearModel, Times, exposed_kicks

_FOR_A_DISTRIBUTION = np.linspace(-16, 16, 1001)  # Its nodes, in the arcsinh of the scale.


class MixedIncrements(eqx.Module):
    """One component of the change of x or v.

    Attributes:
        is_stationary: the start is drawn from the stationary state, and not given.
        blur: the standard deviation of the error in each position.
    """

    model: LinearModel
    of_x: bool = eqx.field(static=True)
    is_stationary: bool = eqx.field(static=True)
    exposure: Scalar | None = None
    blur: Scalar | None = None

    def log_densities(self, times: Times, residuals: Float[Array, " n"]) -> Array:
        """The log-density of each increment, given how far it is from its centre."""
        durations, rows = _distinct(times)
        table, lines, places = in_lines(rows)
        return _log_densities(self, durations[lines], residuals, table, places)

    def scales(self, times: Times) -> tuple[Array, Array]:
        """For jumps that are not tempered: their scale, and the variance of the Brownian part."""
        durations, rows = _distinct(times)
        return _scales(self, durations, rows)

    def beyond(self, time: float, sizes: np.ndarray, side: int) -> np.ndarray:
        """The chance that an increment over this time is above each size (1), or below (−1)."""
        x, density = (np.asarray(each)[::-side] for each in _sampled(self, jnp.asarray(time)))
        masses = density * abs(np.gradient(x))
        logarithms = np.log(np.cumsum(masses) - masses / 2 + 1e-300)
        return np.exp(np.interp(-side * sizes, -side * x, logarithms))

    def quantiles(self, time: float, levels: list[float]) -> np.ndarray:
        """Those of an increment over this time."""
        x, density = map(np.asarray, _sampled(self, jnp.asarray(time)))
        masses = density * np.gradient(x)
        return np.interp(levels, np.cumsum(masses) - masses / 2, x)

    def law(self, elapsed: Scalar) -> Law:
        """The law over one time."""
        kicks = self._of_x(elapsed) if self.of_x else self._of_v(elapsed)
        if self.blur is not None:  # Both ends have an error.
            kicks.append(Kicks(Noise(1.0, jnp.mean(self.blur**2)), jnp.ones(1), jnp.ones(1)))
        return Law(kicks)

    def _of_v(self, elapsed: Scalar) -> list[Kicks]:
        medium, tau = self.model.medium, self.model.medium.tau(elapsed)
        kicks = decaying(medium.law, jnp.ones(()), medium.friction, tau)
        if not self.is_stationary:
            return kicks
        turn = 0.0 if self.model.magnetic is None else 1j * self.model.magnetic
        return kicks + self._earlier(-abs(jnp.expm1(-(medium.friction + turn) * tau)))

    def _of_x(self, elapsed: Scalar) -> list[Kicks]:
        model, one = self.model, jnp.ones(())
        if self.exposure is not None:
            since, reach = exposed_kicks(model, elapsed, jnp.minimum(self.exposure, elapsed))
            return [since, *self._earlier(reach)] if model.kind.has_inertia else [since]
        propagator = model.propagator(elapsed)
        propagator = dataclasses.replace(propagator, is_untrapped=model.stiffness is None)
        kicks, ((kept, reach), _) = propagator.kicks(one, None, 8), propagator.motion()[0]
        if self.is_stationary and model.stiffness is not None:
            earlier = dataclasses.replace(propagator, elapsed=FOREVER * one)
            return kicks + earlier.kicks(kept - 1, reach if model.kind.has_inertia else None, 16)
        return (
            kicks + self._earlier(reach) if self.is_stationary and model.kind.has_inertia else kicks
        )

    def _earlier(self, size: Scalar) -> list[Kicks]:
        """The kicks that have made the velocity at the start, which counts `size` times."""
        settled: Any = self.model.medium.mixed_law
        return decaying(settled, size, steps=12)


def _distinct(times: Times) -> tuple[np.ndarray, np.ndarray]:
    """The times that differ by more than round-off, and the index of each among them."""
    _, first, rows = np.unique(np.log(times).round(9), return_index=True, return_inverse=True)
    return times[first], rows


@compiled
def _log_densities(
    increments: MixedIncrements, times: Array, residuals: Array, table: Any, places: Any
) -> Array:
    line = jax.checkpoint(lambda own: increments.law(own[0]).log_density(own[1]))
    return jax.lax.map(line, (times, residuals[table])).ravel()[places]


@compiled
def _scales(increments: MixedIncrements, times: Any, rows: Any) -> tuple[Array, Array]:
    whole = jax.vmap(lambda own, elapsed: own.law(elapsed).exponent(jnp.ones(())), (None, 0))
    medium = increments.model.medium
    jumps, gaussian = (
        whole(eqx.tree_at(lambda z: z.model.medium, increments, own), times)
        for own in (
            dataclasses.replace(medium, **{z: jnp.zeros(())}) for z in ("brownian", "noise")
        )
    )
    return jumps.real[rows] ** (0.5 / medium.s), 2 * gaussian.real[rows]


@compiled
def _sampled(increments: MixedIncrements, elapsed: Scalar) -> tuple[Array, Array]:
    law = increments.law(elapsed)
    inverse = law.inverse()
    x = inverse.centre + np.sinh(_FOR_A_DISTRIBUTION) / law.wavenumber(1.0)
    return x, jnp.exp(law.exact_log_density(x, inverse))
