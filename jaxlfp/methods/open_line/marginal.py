"""The density in x or in v on the open line: by Filon quadrature, and far out by its tails.

Derivations: "The open line".
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...integrals.inversion import (
    EVEN_PANELS,
    Inverse,
    wavenumber_panels,
    without_negative_noise,
)
from ...integrals.panels import Panels
from ...integrals.tails import SMALL, Points, Tails
from ...support.checks import Check
from ...support.chunks import in_chunks
from ...support.precision import matmul
from ...support.special import mean_decay
from .sources import DensitySource, PhaseSpaceSource, PointSource, PropagatedSource

_TOLERANCE = 1e-7
# A source's transform is a polynomial for |k| up to 3/extent. Its tail begins at 3·extent.
_MARGIN = 3.0
_PLACES = np.sin(np.pi * np.arange(Panels.order) / (2 * Panels.order - 2))
_DEGREE = 15
_RUNGS = 4.0 ** np.arange(16)  # Where a tail of the initial f in v is sought.
_TERMS_AT_ONCE = 2**16  # Points times panels. Their work stays in a processor's cache.


def _to_series() -> np.ndarray:
    """The matrix from S at `_PLACES` to the power series of S(ip), where S(−k) is S(k) conjugated.

    It takes the real parts and then the imaginary ones.
    """
    terms = (-1j * _PLACES[:, None]) ** np.arange(1, _DEGREE + 1)
    higher = np.linalg.pinv(np.vstack([terms.real, terms.imag]))
    higher[:, 0] -= higher[:, : len(_PLACES)].sum(1)
    return np.vstack([np.eye(1, 2 * len(_PLACES)), higher])


class Marginal:
    """The density of a source in x, from the ray ξ = 0, or with `in_v` that in v, from k = 0."""

    def __init__(self, propagated: PropagatedSource, refine: int, in_v: bool = False) -> None:
        source = self.source = propagated.source
        centres, on_rays = propagated.centre_and_transform(jnp.eye(2)[:, int(in_v), None])
        self.centre, cutoff, origin = centres[int(in_v)], on_rays.cutoff(), on_rays.origins[:, 0]
        self.is_spread = ~jnp.isinf(cutoff[0])
        cutoff = jnp.where(self.is_spread, cutoff, 1.0)
        s = jax.lax.stop_gradient(propagated.propagators[-1].s)
        panels = wavenumber_panels(cutoff[0], s, EVEN_PANELS + source.oscillations, refine)
        k, shift = panels.nodes, on_rays.skew_shift(cutoff)[0]

        self.tails = Tails([jump[0] for jump in on_rays.jumps], on_rays.indices)
        self.may_be_a_point = isinstance(source, PointSource) or in_v
        self.extent: Any = 0.0
        self.unit = 1 / cutoff[0]
        if not isinstance(source, DensitySource):
            values = source(k, k)
            self.series = values[0, :1]
        else:
            in_x, in_v_too = source.extents()
            self.extent = jax.lax.stop_gradient(abs(origin[0]) * in_x + abs(origin[1]) * in_v_too)
            self.unit = jnp.maximum(self.extent / _MARGIN, self.unit)
            values = source(*(origin[:, None, None] * jnp.vstack([k, _PLACES / self.unit])))
            values, near_zero = values[:-1], values[-1]
            self.series = matmul(_to_series(), jnp.append(near_zero.real, near_zero.imag))

        # The rule is built around a constant, so derivatives of the centre pass through the values.
        fixed = jax.lax.stop_gradient(self.centre)
        values = values * jnp.exp(1j * k * (shift + (fixed - self.centre)) - on_rays.exponent(k))
        self.inverse = Inverse(panels, values, fixed + shift)

    def at(self, x: Array, bin_width: Array | None = None) -> tuple[Array, list[Check]]:
        """The density at x, or its means over bins around x, and the checks on it."""
        points = [x] if bin_width is None else jnp.broadcast_arrays(x, bin_width)
        size = max(1, _TERMS_AT_ONCE // len(self.inverse.values))
        values = in_chunks(self._at, *map(jnp.ravel, points), size=size)
        bound, error = self.inverse.bound_and_error()
        values = without_negative_noise(values, 10 * _TOLERANCE * bound * self.source.is_positive())
        return values.reshape(points[0].shape), [
            Check(
                self.is_spread,
                0,
                "There is no density: nothing has spread the Point, so all its mass is in one "
                "place. Give it noise or a width in v, and save only later times.",
                fatal=True,
            ),
            Check(
                error < _TOLERANCE,
                error,
                "The inverse Fourier transform to the density is resolved only to {value:.1e}: "
                "the initial state has narrow parts far from each other, or s is very small. "
                "Raise the method's refine, as in Exact(refine=2), or give each part as a profile "
                "of its own.",
            ),
        ]

    def _at(self, x: Points, width: Points | None = None) -> Points:
        offset, fixed = x - self.centre, jax.lax.stop_gradient
        side = jnp.where(offset < 0, -1.0, 1.0)
        distance = side * offset - (0.0 if width is None else width / 2)
        is_outside = distance > jnp.maximum(_MARGIN * self.extent, self.unit)
        distance = jnp.where(is_outside, distance, self.unit)

        near = self.inverse(x) if width is None else self.inverse.mean_over(x, width)
        far, size = self._heavy(side, distance, width)
        is_far = size < SMALL
        if isinstance(self.source, PhaseSpaceSource):
            own, is_known = self._own_tail(side, distance, width)
            far, is_far = far + own, is_far & is_known
        if self.may_be_a_point:
            light, is_light = self.tails.light(offset, width)
            is_light &= self.extent == 0
            light = jnp.where(is_light, light * self.series[0], 0.0)
            # A power law appears as soon as s or the skew changes, so its derivatives are kept.
            near, far = jnp.where(is_light, fixed(light) + (near - fixed(near)), near), far + light
            is_far |= is_light & (size < 1.5 * SMALL)
        return jnp.where(is_far & is_outside, far, near)

    def _heavy(self, side: Points, distance: Points, width: Points | None) -> tuple[Points, Points]:
        return self.tails.heavy(side, distance, width, self.series, self.unit)

    def _own_tail(
        self, side: Points, distance: Points, width: Points | None
    ) -> tuple[Points, Array]:
        """What a tail of the initial f in v adds, and where that is needed and known.

        Such a tail is known only from samples. It is what Filon's rule has beyond the tail from the
        jumps, and is continued as a power law from the last place where that is above round-off.
        """
        begin = jnp.maximum(self.tails.begin(), _MARGIN * self.extent)
        rungs = begin * _RUNGS
        sides, places = jnp.repeat(np.array([-1.0, 1.0]), len(rungs)), jnp.tile(rungs, 2)
        rest = self.inverse(self.centre + sides * places)
        rest = (rest - self._heavy(sides, places, None)[0]).reshape(2, -1)
        is_seen = jnp.abs(rest) * rungs > 1e-10 * jnp.abs(self.inverse.values).max()
        is_seen &= rungs * self.inverse.panels.edges[1] < 1e-2
        last = jnp.maximum(is_seen.cumprod(1).sum(1) - 1, 1)
        before, after = rest[np.arange(2), last - 1], rest[np.arange(2), last]
        ratio = before / jnp.where(is_seen[:, 1], after, 1.0)
        falls = is_seen[:, 1] & (ratio > 4)
        power = jnp.log(jnp.where(falls, ratio, 16.0)) / np.log(4)
        row = (side > 0).astype(int)
        anchor, power = jnp.where(is_seen[:, 0], rungs[last], begin)[row], power[row]
        values = (after * falls)[row] * jnp.maximum(distance / anchor, 1.0) ** -power
        if width is not None:
            span = jnp.log1p(width / distance)
            values *= distance / width * span * mean_decay((power - 1) * span)
        return values, distance > anchor
