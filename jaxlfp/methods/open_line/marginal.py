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
from ...support.special import max_abs, phi1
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


def _along(in_v: bool) -> tuple[Array, int]:
    return jnp.eye(2)[:, int(in_v), None], int(in_v)


def moments(propagated: PropagatedSource, in_v: bool) -> tuple[Array, Array]:
    """A point near the middle of a source, and its moments of the orders 0 to 4 about that."""
    centres, on_rays = propagated.centre_and_transform(*_along(in_v), as_kicks=True)
    source, origin, law = propagated.source, on_rays.origins[:, 0], on_rays.law
    if isinstance(source, PhaseSpaceSource) or law is None:
        raise ValueError(
            "On the open line, moments need an initial state that is a built-in profile, such as "
            "Gaussian. The tail of any other is not known."
        )
    # These are the Taylor series of the two generating functions.
    own = np.eye(5)[0] * source(*jnp.zeros(2)).real
    if isinstance(source, DensitySource):
        unit = jax.lax.stop_gradient(source.extents()[0]) / _MARGIN
        values = source(jnp.asarray(_PLACES) / unit, jnp.zeros(()))
        own = matmul(_to_series()[:5], jnp.append(values.real, values.imag))
        own *= jnp.stack([(unit * origin[0]) ** n for n in range(5)])
    mean, second, third, fourth = (law.cumulant(order)[0] for order in range(1, 5))
    noise = jnp.array([1, 0, second / 2, third / 6, fourth / 24 + second**2 / 8])
    return centres[int(in_v)] + mean, jnp.convolve(own, noise)[:5] * np.array([1, 1, 2, 6, 24])


class Marginal:
    """The density of a source in x, from the ray ξ = 0, or with `in_v` that in v, from k = 0."""

    def __init__(self, propagated: PropagatedSource, refine: int, in_v: bool = False) -> None:
        source = self.source = propagated.source
        centres, on_rays = propagated.centre_and_transform(*_along(in_v))
        self.centre, cutoff, origin = centres[int(in_v)], on_rays.cutoff(), on_rays.origins[:, 0]
        self.is_spread = ~jnp.isinf(cutoff[0])
        cutoff = jnp.where(self.is_spread, cutoff, 1.0)
        s = jax.lax.stop_gradient(propagated.propagators[-1].s)
        panels = wavenumber_panels(cutoff[0], s, EVEN_PANELS + source.oscillations, refine)
        k, shift = panels.nodes, on_rays.skew_shift(cutoff)[0]

        self.tails = Tails([jump[0] for jump in on_rays.jumps], on_rays.indices)
        self.law = on_rays.law and on_rays.law.on_rays(0)
        self.refine, self.may_be_a_point = refine, isinstance(source, PointSource) or in_v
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
        at = self._at if self.law is None else self._near
        values = in_chunks(at, *map(jnp.ravel, points), size=size)
        if self.law is not None and isinstance(self.source, PointSource):
            x, *widths = map(jnp.ravel, points)
            cutoff, width = self.inverse.panels.edges[-1], next(iter(widths), None)
            far, is_far = self.law.tails(x - self.centre, width, cutoff, self.refine)
            values = jnp.where(is_far, self.series[0] * jnp.exp(jnp.minimum(far, 700.0)), values)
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

    def _near(self, x: Points, width: Points | None = None) -> Points:
        return self.inverse(x) if width is None else self.inverse.mean_over(x, width)

    def _at(self, x: Points, width: Points | None = None) -> Points:
        count, fixed = len(x), jax.lax.stop_gradient
        if isinstance(self.source, PhaseSpaceSource):
            # The rungs on which its own tail is sought share the work, and are bins if x has them.
            rungs = 1.001 * jnp.maximum(self.tails.begin(), _MARGIN * self.extent) * _RUNGS
            middles = rungs * (1.0 if width is None else 1.5)
            x = jnp.concatenate([x, self.centre - middles, self.centre + middles])
            width = None if width is None else jnp.concatenate([width, rungs, rungs])
        offset = x - self.centre
        side = jnp.where(offset < 0, -1.0, 1.0)
        distance = side * offset - (0.0 if width is None else width / 2)
        is_outside = distance > jnp.maximum(_MARGIN * self.extent, self.unit)
        distance = jnp.where(is_outside, distance, self.unit)

        near = self._near(x, width)
        far, size = self.tails.heavy(side, distance, width, self.series, self.unit)
        is_far = size < SMALL
        if isinstance(self.source, PhaseSpaceSource):
            rest = (near - far)[count:].reshape(2, -1)
            own, is_known = self._own_tail(rungs, rest, side, distance, width)
            far, is_far = far + own, is_far & is_known
        if self.may_be_a_point:
            light, is_light = self.tails.light(offset, width)
            is_light &= self.extent == 0
            light = jnp.where(is_light, light * self.series[0], 0.0)
            # A power law appears as soon as s or the skew changes, so its derivatives are kept.
            near, far = jnp.where(is_light, fixed(light) + (near - fixed(near)), near), far + light
            is_far |= is_light & (size < 1.5 * SMALL)
        return jnp.where(is_far & is_outside, far, near)[:count]

    def _own_tail(
        self, rungs: Array, rest: Array, side: Points, distance: Points, width: Points | None
    ) -> tuple[Points, Array]:
        """What a tail of the initial f in v adds, and where that is needed and known.

        Such a tail is known only from samples. It is the `rest`, which Filon's rule has beyond the
        tail from the jumps, and is continued as a power law from the last rung above round-off.
        """
        is_seen = jnp.abs(rest) * rungs > 1e-10 * max_abs(self.inverse.values)
        is_seen &= rungs * self.inverse.panels.edges[1] < 1e-2
        last = jnp.where(is_seen, np.arange(len(_RUNGS)), 0).max(1, keepdims=True)
        before, after = jnp.take_along_axis(rest, jnp.maximum(last + np.array([-1, 0]), 0), 1).T
        ratio = before / jnp.where(last[:, 0] > 0, after, jnp.inf)

        def on_this_side(pair: Array) -> Points:
            return jnp.where(side > 0, pair[1], pair[0])

        power = on_this_side(jnp.log(jnp.where(ratio > 4, ratio, 16.0)) / np.log(4))
        anchor, height = on_this_side(rungs[last[:, 0]]), on_this_side(after * (ratio > 4))
        values = height * jnp.maximum(distance / anchor, 1.0) ** -power
        if width is not None:
            span = jnp.log1p(width / distance)
            mean = distance / width * span * phi1(-(power - 1) * span)
            values *= mean / (np.log(2) * phi1(-(power - 1) * np.log(2)))
        return values, distance > anchor
