"""f on the open line, by Filon quadrature of its transform on the plane (k, ξ).

The transform has a cusp along two lines through the origin: ξ = 0, and the line that began there.
With the axis k = 0 they cut the half plane k ≥ 0 into three sectors. In each, a point is
p·(one edge) + r·(the other), and the transform is a polynomial on panels that shrink toward p = 0
and r = 0. A Filon rule in p and then in r integrates that exactly, at any x and v.

Source: Iserles and Nørsett, Proc. R. Soc. A 461, 1383 (2005). Derivations: "The open line".
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...integrals.filon import moments, real_integral
from ...integrals.inversion import without_negative_noise
from ...integrals.panels import Panels, graded, look_up, subdivide
from ...integrals.rules import lagrange
from ...model.state import COLD
from ...support.arguments import Scalar
from ...support.checks import Check
from ...support.chunks import in_chunks
from ...support.precision import matmul, opaque, real_product
from ...support.special import max_abs
from .propagators import KineticPropagator
from .sources import PropagatedSource, RayTransform

_TOLERANCE = 1e-6  # An f that is inverted worse than this draws a warning.
_EVEN_PANELS = 12
_MOST_EXTRA_PANELS = 8  # For the oscillations of a source. The cost grows as the square.
# Φ is tabulated in ln(r/p), in which it is analytic in a strip of width π. The range is that of the
# nodes of the panels.
_LOG_RATIOS = Panels(np.linspace(-20, 20, 21), order=13, closed=False)  # type: ignore[arg-type]
_LATTICE_STEP = 0.28
_LATTICE = _LATTICE_STEP * np.arange(-66, 6)
_ROWS_AT_ONCE = 32
_POINTS_AT_ONCE, _MOST_ROWS = 4096, 256


class Sector(NamedTuple):
    """The transform in one sector, for p and r in [0, 1].

    Attributes:
        edges: (k, ξ) at p = 1 and at r = 1. The first lies on an axis.
        centre: where in (x, v) the source's centre has gone without jumps.
        shifts: the further shift from skew along each edge. The phase
            (edges·centre + shifts)·(p, r) has been taken out of the transform.
        coefficients: the Legendre coefficients in p and r, times the area of the sector.
    """

    edges: Float[Array, "2 2"]
    centre: Float[Array, " 2"]
    shifts: Float[Array, " 2"]
    coefficients: Complex[Array, "panels order panels order"]


def distribution(
    propagated: PropagatedSource, kinetic: KineticPropagator, x: Array, v: Array, refine: int
) -> tuple[Array, list[Check]]:
    """f at points that broadcast, for a source whose last propagator is `kinetic`."""
    panels = _panels(_EVEN_PANELS + min(propagated.source.oscillations, _MOST_EXTRA_PANELS), refine)
    cusp = kinetic.cusp()
    along_k, along_xi = jnp.array([1.0, 0.0]), jnp.array([0.0, jnp.where(cusp[1] > 0, 1.0, -1.0)])
    edges = jnp.array([[along_k, cusp], [along_k, -along_xi], [along_xi, cusp]])
    sectors, is_smooth = jax.lax.map(lambda pair: _sector(propagated, pair, panels), edges)

    on_k, on_xi = (jax.tree.map(lambda z, part=part: z[part], sectors) for part in (np.s_[:2], 2))
    total = jax.lax.map(lambda sector: _integral(sector, panels, 0, x, v), on_k).sum(0)
    total += _integral(on_xi, panels, 1, v, x)
    error = _roughness(jax.lax.stop_gradient(sectors.coefficients), panels)
    noise = _TOLERANCE * _bound(sectors.coefficients, panels) * propagated.source.is_positive()
    return without_negative_noise(total, noise) / (2 * math.pi**2), [
        Check(is_smooth.all(), 0, COLD, fatal=True),
        Check(
            error < _TOLERANCE,
            error,
            "The inverse Fourier transform to f is resolved only to {value:.1e}: f has narrow "
            "parts far from each other, or a trap has stretched it into a thin filament. Raise "
            'refine, as in Exact(refine=2), or use save="density".',
        ),
    ]


def _panels(even: int, refine: int) -> Panels:
    """Even panels on [0, 1], and below them ones that shrink to 2e-7."""
    shrinking = graded(1 / even, (1 / 2, 3), (1 / 3, 4), (1 / 5, 4))[::-1]
    edges = np.concatenate([[0], shrinking, np.arange(1, even + 1) / even])
    return Panels(opaque(subdivide(edges, refine)))


def _sector(propagated: PropagatedSource, edges: Array, panels: Panels) -> tuple[Sector, Array]:
    """The transform between two directions, and whether it decays in all of them."""
    centre, on_edges = propagated.centre_and_transform(edges.T)
    largest_k, largest_xi = propagated.source.cutoffs()
    is_spread_in_v = (propagated.velocities.width > 0) | jnp.isfinite(largest_xi)
    is_spread_in_v |= (
        False if propagated.velocities.thermal is None else propagated.velocities.thermal > 0
    )
    jumped = (each.law.acts & (each.elapsed > 0) for each in propagated.propagators)
    is_smooth = functools.reduce(operator.or_, jumped, jnp.isfinite(largest_k) & is_spread_in_v)
    cutoff = jnp.where(is_smooth, on_edges.cutoff(), 1.0)
    shifts = on_edges.skew_shift(cutoff)

    # Between the edges the transform may extend further than along them.
    ratios = _LOG_RATIOS.nodes.ravel() if on_edges.law is None else np.linspace(-6, 6, 25)
    shares = 1 / (1 + np.exp(np.array([[1], [-1]]) * ratios))
    _, on_rays = propagated.centre_and_transform(matmul(edges.T * cutoff, shares))
    stretch = jnp.where(is_smooth, max_abs(on_rays.cutoff() * shares, axis=1), 1.0)
    size = cutoff * stretch
    fixed = jax.lax.stop_gradient(centre)
    slopes = size * (shifts + (edges * (fixed - centre)).sum(1))

    def rows(p: Array, exponent: Array | None = None) -> Array:
        p, r = p[:, None], panels.nodes.ravel()
        origins = (on_edges.origins * size)[..., None, None]
        if exponent is None:
            exponent = _exponent(on_rays, stretch[0] * p, stretch[1] * r)
        values = propagated.source(*(origins[:, 0] * p + origins[:, 1] * r))
        return values * jnp.exp(1j * (slopes[0] * p + slopes[1] * r) - exponent)

    tempered = [] if on_edges.law is None else [_from_a_lattice(propagated, edges.T * size, panels)]
    values = in_chunks(rows, panels.nodes.ravel(), *tempered, size=_ROWS_AT_ONCE)
    values = panels.coefficients(values.reshape(2 * panels.nodes.shape))
    coefficients = panels.coefficients(values.transpose(2, 3, 0, 1)).transpose(2, 3, 0, 1)
    edges = edges * size[:, None]
    area = jnp.abs(edges[0, 0] * edges[1, 1] - edges[0, 1] * edges[1, 0])
    return Sector(edges, fixed, size * shifts, area * coefficients), is_smooth


def _exponent(on_rays: RayTransform, p: Array, r: Array) -> Array:
    """The sum of all Φ at p and r, from its values on the rays with p + r = 1 at `_LOG_RATIOS`."""
    table, tiny = _LOG_RATIOS, np.finfo(float).tiny
    low, high, count = table.edges[0], table.edges[-1], len(table.halves)
    ratio = jnp.log(jnp.maximum(r, tiny)) - jnp.log(jnp.maximum(p, tiny))
    place = count * (jnp.clip(ratio, low, high) - low) / (high - low)
    panel = jnp.minimum(place.astype(int), count - 1)

    def interpolated(jump: Array) -> Array:
        series = table.coefficients(jump.reshape(table.nodes.shape))
        powers, y = real_product(series, table.rule.legendre_to_powers), 2 * (place - panel) - 1
        real = look_up(powers.real, panel, y)
        return real + 1j * look_up(powers.imag, panel, y) if jnp.iscomplexobj(jump) else real

    return eqx.tree_at(
        lambda on_rays: on_rays.jumps, on_rays, list(map(interpolated, on_rays.jumps))
    ).exponent(p + r)


def _from_a_lattice(propagated: PropagatedSource, edges: Array, panels: Panels) -> Array:
    """A Φ that is not homogeneous, at all the nodes in p and r, from a lattice in ln p and ln r.

    The points on each diagonal of that lattice share a ray, and so a quadrature.
    """
    count, stencil = len(_LATTICE), np.arange(12)
    ratios = _LATTICE_STEP * np.arange(1 - count, count)
    shares = 1 / (1 + np.exp(np.array([[1], [-1]]) * ratios))
    law: Any = propagated.centre_and_transform(matmul(edges, shares))[1].law

    @jax.checkpoint
    def row(index: Array) -> Array:
        sums = jnp.exp(_LATTICE)[index] + np.exp(_LATTICE)
        return law.on_rays(np.arange(count) - index + count - 1).exponent(sums)

    place = (jnp.log(panels.nodes.ravel() + 1e-300) - _LATTICE[0]).clip(0) / _LATTICE_STEP
    first = jnp.clip(jnp.floor(place) - 5, 0, count - len(stencil))
    is_used = (first[:, None] + stencil)[..., None] == np.arange(count)
    weights = (lagrange(stencil, place - first)[..., None] * is_used).sum(1)
    table = jax.lax.map(row, jnp.arange(count))
    return real_product(real_product(table, weights.T).T, weights.T).T


def _integral(sector: Sector, panels: Panels, axis: int, own: Array, other: Array) -> Array:
    """The real part of the Fourier integral over one sector.

    Its first edge lies along k (`axis=0`) or along ξ (`axis=1`). `own` is the variable conjugate to
    that axis, x or v, and `other` is the second one. Only `own` enters the integral in p.
    """
    shape = jnp.broadcast_shapes(own.shape, other.shape)
    own = own.reshape((1,) * (len(shape) - own.ndim) + own.shape)
    # One row for each value of `own`, whose integral in p then serves the whole row.
    order = np.argsort([size == 1 for size in own.shape], kind="stable").tolist()
    other = jnp.broadcast_to(other, shape).transpose(order)
    (first, second), flat = sector.edges, sector.coefficients.reshape(panels.nodes.size, -1)

    def rows(own: Array, other: Array) -> Array:
        own, other = own - sector.centre[axis], other - sector.centre[1 - axis]
        cos, sin = moments(panels, first[axis] * own - sector.shifts[0], panels.edges[1] / 2)
        in_r = matmul(jax.lax.complex(cos, sin).reshape(len(own), -1), flat)
        frequency = second[axis] * own[:, None] + second[1 - axis] * other - sector.shifts[1]
        return real_integral(panels, in_r.reshape(-1, 1, *panels.nodes.shape), frequency)

    size = min(max(1, _POINTS_AT_ONCE * own.size // other.size), _MOST_ROWS)
    values = in_chunks(rows, own.ravel(), other.reshape(own.size, -1), size=size)
    return values.reshape(other.shape).transpose(np.argsort(order).tolist())


def _bound(coefficients: Complex[Array, "3 panels order panels order"], panels: Panels) -> Scalar:
    """About the integral of the transform's size, which no value of f exceeds."""
    means = jnp.abs(jax.lax.stop_gradient(coefficients[:, :, 0, :, 0]))
    return 4 * (means * panels.halves[:, None] * panels.halves).sum()


def _roughness(
    coefficients: Complex[Array, "3 panels order panels order"], panels: Panels
) -> Scalar:
    """An estimate of the relative error, from the last Legendre coefficients in p and in r."""
    in_r, in_p = coefficients[:, :, 0], coefficients[..., 0].transpose(0, 3, 1, 2)
    return jnp.maximum(
        *(panels.roughness((panels.halves[:, None, None] * z)[None]) for z in (in_r, in_p))
    )
