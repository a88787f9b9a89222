"""The log-density of the increments of tracks, with blur, strays, and tracks that differ."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..stable import isotropic, standard, unequal
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.compilation import compiled
from .records import padded_size
from .transitions import Transition


class Groups(eqx.Module):
    """The increments that share a noise, whose logarithm has the standard deviation `spread`.

    Attributes:
        members: the group of each increment. All the padding is in the last group.
        leaders, sizes: the first increment of each group, and how many it has.
    """

    members: np.ndarray
    leaders: np.ndarray
    sizes: np.ndarray
    spread: Scalar
    nodes: int = eqx.field(static=True)

    @staticmethod
    def of(leaders: np.ndarray, spread: Scalar, count: int, ndim: int) -> "Groups":
        """From the leader of each increment, of which all but the first `count` are padding."""
        firsts, members, sizes = np.unique(leaders[:count], return_inverse=True, return_counts=True)
        total = padded_size(len(firsts) + 1)
        return Groups(
            np.pad(members, (0, len(leaders) - count), constant_values=total - 1),
            np.pad(firsts, (0, total - len(firsts)), constant_values=len(leaders)),
            np.pad(sizes, (0, total - len(firsts))),
            spread,
            unequal.nodes_for(int(sizes.max()), ndim),
        )


@compiled
def log_densities(
    points: Array,
    law: Transition,
    s: Scalar,
    blur: Array | None,
    strays: tuple[Scalar, ArrayLike] | None,
    groups: Groups | None,
    count: ArrayLike,
    given: Array | None = None,
) -> tuple[Array, list[Check]]:
    """The terms, of which all but the first `count` are padding, and the checks on them.

    `strays` has their share and, for each increment, the logarithm of the volume that they fill.
    `given` has the terms without strays, if the law is not a stable one.
    """

    def with_strays(values: Array) -> Array:
        if strays is None:
            return values
        share, relative = strays[0], values + strays[1]
        mixed = (1 - share) * jnp.exp(relative) + share
        is_tiny = mixed < 1e-150  # Without strays the logarithms stand, also where they underflow.
        return jnp.where(is_tiny, relative, jnp.log(jnp.where(is_tiny, 1.0, mixed))) - strays[1]

    if given is not None:
        return with_strays(given), []
    residuals, ndim = points - law.centre, points.shape[1]
    if blur is None and groups is None and ndim == 1:
        values = standard.log_density(residuals[:, 0] / law.scale, s, law.skew)
        values = with_strays(values - jnp.log(law.scale))
        impossible = ((values == -jnp.inf) & (jnp.arange(len(values)) < count)).sum()
        message = (
            "{value:.0f} increments are impossible: with skew = ±1 and s < 1/2, all jumps go one "
            "way. Keep the skew inside its range."
        )
        return values, [Check(impossible == 0, impossible, message, warns=True)]
    # Both ends of an increment have an error.
    variances = jnp.zeros(1) if blur is None else 2 * jnp.atleast_1d(blur) ** 2
    squares = residuals.T**2 if len(variances) > 1 else (residuals**2).sum(1)[None]
    if groups is None:
        totals = variances[:, None] + (0.0 if law.variance is None else law.variance)
        values, check = isotropic.log_density(squares, ndim, s, law.scale, totals)
        return with_strays(values), [check]
    members = jnp.asarray(groups.members), jnp.asarray(groups.sizes)
    values, checks = unequal.log_density(
        squares,
        ndim,
        s,
        law.scale,
        variances,
        groups.spread / s,
        members,
        groups.nodes,
        with_strays,
    )
    return jnp.zeros(len(points)).at[groups.leaders].set(values, mode="drop"), checks
