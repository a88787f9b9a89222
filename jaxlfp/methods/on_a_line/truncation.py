"""The error from leaving out the short waves of a `Point` or of a projected initial state.

Without a force each wave decays at a known rate, so the error is a sum over the waves left out.
Derivations: "A method's own grid".
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...model.forces import push_and_stiffness
from ...model.problem import Problem
from ...model.profiles import Profile, ThermalTerm
from ...support.arguments import Scalar, as_float
from ...support.checks import Check
from ...support.chunks import over_times
from ...support.host import detach, numpy_for
from ...support.special import abs_power, quotient, relative
from ..open_line.propagators import Propagator

_NOISE = 1e-10  # A mode below this share of the largest is the error of its quadrature.
_BANDS_IN_AN_OCTAVE, _MOST_MODES = 8, 2**26


class Damping(NamedTuple):
    """By each saved time, a wave k of the initial state has fallen by exp(−exponent).

    Attributes:
        jumps, spread: the exponent in the density is jumps·k^{2s} + (spread·k)^{2r}/2r, where r is
            the index `s_of_the_start` of the initial velocities.
        share_in_f: f keeps its waves longer. Its exponent is this share of the first term.
    """

    s: Scalar
    jumps: Float[Array, " nt"]
    spread: Float[Array, " nt"]
    s_of_the_start: Scalar
    share_in_f: Any

    @staticmethod
    def of(kind: type[Propagator], problem: Problem, times: tuple[float, ...]) -> "Damping":
        """The damping in a problem, by the propagator of its equation."""
        medium, width, index = detach(problem.medium), as_float(0.0), as_float(1.0)
        if isinstance(problem.initial, Profile) and len(terms := problem.initial.terms(medium.s)):
            widths = [
                medium.thermal_speed if isinstance(t, ThermalTerm) else t.width for t in terms
            ]
            width = numpy_for(detach(widths)).array(detach(widths), float).min()
            index = medium.s if any(isinstance(t, ThermalTerm) for t in terms) else index
        trap = problem.linear_force if "open" in problem.ends else None
        push, stiffness = detach(push_and_stiffness(trap))
        first = kind(**medium.numbers, push=push, stiffness=stiffness, elapsed=as_float(0.0))
        elapsed = np.array(times) - problem.start
        (jumps, travel), _ = detach(over_times(_per_wave, elapsed, first, quickly=True))
        share = 0.25**medium.s if kind.has_inertia else 1.0
        return Damping(medium.s, jumps, travel * width, detach(index), share)

    def error(self, sizes: Any, kept: int, lx: float) -> Float[Array, "nt 2"]:
        """The error in the density and in f, over their peaks, if only `kept` modes are.

        `sizes` has the amplitudes of the first modes. The later ones are taken to be as large as
        the last of those.
        """
        xp = numpy_for(self, sizes)
        octaves = (
            np.arange(-_BANDS_IN_AN_OCTAVE * 26, _BANDS_IN_AN_OCTAVE * 26) / _BANDS_IN_AN_OCTAVE
        )
        edges = np.unique(np.minimum(np.round(kept * 2**octaves), _MOST_MODES).astype(int))
        known, last = np.minimum(edges, len(sizes)), sizes[3 * len(sizes) // 4 :].max()
        sizes = sizes * (sizes > _NOISE * sizes.max())
        bands = xp.diff(xp.append(0.0, xp.cumsum(sizes[::-1]))[len(sizes) - known]) * -1
        bands += np.diff(edges - known) * last * (last > _NOISE * sizes.max())
        k, index = edges[:-1] * (math.pi / lx), 2 * self.s_of_the_start
        jumps = self.jumps[:, None] * abs_power(k, 2 * self.s)
        moved = abs_power(self.spread[:, None] * k, index) / index
        parts = bands * xp.exp(-xp.stack([jumps + moved, self.share_in_f * jumps], axis=1))
        return relative((parts * (edges[:-1] >= kept)).sum(-1), parts.sum(-1))


def _per_wave(elapsed: Scalar, first: Propagator) -> tuple[tuple[Scalar, Scalar], list[Check]]:
    """`Damping.jumps`, and the distance that a unit velocity adds, for one time."""
    propagator = dataclasses.replace(first, elapsed=elapsed)
    # A trap narrows a cloud, so an initial wave becomes a shorter one.
    kept, travel = jnp.abs(propagator.motion()[0][0])
    jumps = propagator.powers(jnp.ones(1), jnp.zeros(1))[0][0]
    return (quotient(jumps, abs_power(kept, 2 * first.s), 1e100), quotient(travel, kept, 1e100)), []
