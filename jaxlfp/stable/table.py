"""A function of a stable law at many points, from a table of it for the one s and skew.

The table is a polynomial on each of a fixed set of panels, which cover the whole line. A point in a
panel whose last coefficients are too large is computed directly, so the table changes only the
cost. Derivatives have tables of their own, and so reverse mode stores no quadrature.

Derivations: "The stable law".
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ..integrals.panels import horner, rule
from ..support import series
from ..support.chunks import in_chunks
from ..support.compilation import standard_rules
from ..support.precision import matmul
from .contour import counts_from_s0, shift

Function = Callable[[Array, Array, Array], Array]
"""A pointwise function of x, s and the skew. It may put more axes before the axis of x."""

_PANELS, _ORDER = 48, 14
FEW_POINTS = _PANELS * _ORDER
"""The size of the table. Up to this many points are cheaper to compute directly."""

_TOLERANCE = 3e-10  # For the last two coefficients, which overstate the error severalfold.
_MIDDLE = 3.0  # Half the panels lie where |asinh| of the scaled position is below this.
_RULE = rule(_ORDER, False)
_PLACES = (2 * np.arange(_PANELS)[:, None] + 1 + _RULE.nodes).ravel() / _PANELS - 1


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def evaluated(
    function: Function, floor: float, x: Float[Array, " n"], s: Array, skew: Array
) -> Any:
    """function(x, s, skew), with an error of about 1e-10 times the sum of its size and `floor`.

    s and the skew are single numbers, or else one for each point, for which there is no table.
    """
    if s.ndim or skew.ndim or len(x) <= FEW_POINTS:

        def by_rows(x: Array, *numbers: Array) -> Array:
            return jnp.moveaxis(function(x, *numbers), -1, 0)

        return jnp.moveaxis(
            in_chunks(by_rows, x, *map(jnp.atleast_1d, (s, skew)), size=FEW_POINTS), 0, -1
        )
    return _from_a_table(function, floor, x, s, skew)


@functools.partial(evaluated.defjvp, symbolic_zeros=True)
@standard_rules()
def _(function: Function, floor: float, primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    varied = tuple(n for n, each in enumerate(tangents) if not isinstance(each, SymbolicZero))
    value, *slopes = evaluated(_WithSlopes(function, varied), floor, *primals)
    changes = [tangents[n] / _unit(n, primals[0]) for n in varied]
    return value, sum(slope * change for slope, change in zip(slopes, changes, strict=True))


def _unit(argument: int, x: Array) -> Array | float:
    """The unit of a tabulated slope. That of x grows with |x|, so that slopes keep their size."""
    return jnp.hypot(1.0, x) if argument == 0 else 1.0


@dataclasses.dataclass(frozen=True)
class _WithSlopes:
    """A function and its slopes in some of its arguments, along a new first axis."""

    function: Function
    varied: tuple[int, ...]

    def __call__(self, *arguments: Array) -> Array:
        def of_those(*varied: Array) -> Array:
            changed = dict(zip(self.varied, varied, strict=True))
            return self.function(*(changed.get(n, each) for n, each in enumerate(arguments)))

        def along(weights: Any) -> tuple[Array, Array]:
            units = [_unit(n, arguments[0]) * jnp.ones_like(arguments[n]) for n in self.varied]
            changes = [weight * unit for weight, unit in zip(weights, units, strict=True)]
            return jax.jvp(of_those, [arguments[n] for n in self.varied], changes)

        value, slopes = jax.vmap(along, out_axes=(None, 0))(np.eye(len(self.varied)))
        return jnp.concatenate([value[None], slopes])


def _from_a_table(function: Function, floor: float, x: Array, s: Array, skew: Array) -> Array:
    centre, width = _centre_and_width(s, skew)
    nodes = centre + width * jnp.sinh(np.clip(_MIDDLE * _PLACES / (1 - abs(_PLACES)), -300, 300))
    function = jax.jit(function)
    rows = jax.eval_shape(function, nodes, s, skew).shape[:-1]

    def interpolated(table: Array, _: Array, __: Array) -> tuple[Array, Array]:
        values, is_resolved = _looked_up(table, floor, (x - centre) / width)
        return values, jnp.cumsum(~is_resolved, dtype=np.int32)

    def one_pass(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The first pass makes the table, and later ones compute the unresolved points. In one loop,
        # the function is compiled only once. `pending` counts those points, up to each x.
        done, values, pending = state
        own = jnp.searchsorted(pending, jnp.maximum(done, 0) + np.arange(FEW_POINTS), side="right")
        found = function(jnp.where(done < 0, nodes, x.at[own].get(mode="clip")), s, skew)
        values, pending = jax.lax.cond(
            done < 0, interpolated, lambda _, *same: same, found, values, pending
        )
        return done + FEW_POINTS, values.at[..., own].set(found, mode="drop"), pending

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        done, _, pending = state
        return done < pending[-1]

    first = jnp.asarray(-FEW_POINTS), jnp.zeros((*rows, len(x))), jnp.zeros(len(x), np.int32)
    return jax.lax.while_loop(goes_on, one_pass, first)[1]


def _centre_and_width(s: Array, skew: Array) -> tuple[Array, Array]:
    """Where the panels are finest, and the length on which the density changes there.

    Below s = ½ the law has a sharp feature at its S1 location, unless skew has moved it far away.
    """
    moved = jnp.where(counts_from_s0(s), 0.0, shift(s, skew))
    width = jnp.exp(jax.scipy.special.gammaln(0.5 / s) - jax.scipy.special.gammaln(1 / s))
    is_sharp = s < 0.35
    return jnp.where(is_sharp, 0.0, moved), jnp.where(is_sharp, width / 20, width)


def _looked_up(table: Array, floor: float, scaled: Array) -> tuple[Array, Array]:
    """The interpolant at these scaled positions, and whether the panel of each is resolved."""
    values = table.reshape(-1, _PANELS, _ORDER)
    coefficients, sizes = matmul(values, _RULE.to_legendre), jnp.abs(values).min(-1)
    errors = jnp.abs(coefficients[..., -2:]).sum(-1)
    is_resolved = (errors <= _TOLERANCE * (floor + sizes[0] + sizes)).all(0)
    is_resolved = is_resolved.at[np.array([0, -1])].set(False)  # These two reach to infinity.
    # Outside the support a logarithm is −∞, or the odds are, and every slope is 0.
    is_constant = ((values == values[..., :1]).all((0, 2))) & jnp.isinf(values[0, :, 0])
    powers = matmul(coefficients, _RULE.legendre_to_powers)
    powers = jnp.where(is_constant[:, None], jnp.where(np.arange(_ORDER) == 0, values, 0.0), powers)
    is_resolved |= is_constant & jnp.roll(is_constant, 1) & jnp.roll(is_constant, -1)

    size = jnp.minimum(jnp.abs(scaled), 1e150)
    reach = series.log(size + jnp.sqrt(1 + size**2))
    place = (jnp.sign(scaled) * reach / (reach + _MIDDLE) + 1) * (_PANELS / 2)
    panel = jnp.nan_to_num(place).astype(np.uint32)
    found = [
        horner(each.at[panel].get(mode="promise_in_bounds"), 2 * (place - panel) - 1)
        for each in powers
    ]
    return jnp.stack(found).reshape(*table.shape[:-1], -1), is_resolved[panel]
