"""Steps that stop at the jumps of a force in time, and that follow its short pulses.

A particle and its coarse copy would both step over a pulse, so comparing them does not reveal it.
The force at a few places is therefore scanned in time, as other terms are in x. If the trapezoid
rule misses some of its impulse, pairs of steps are halved until that is below the sampling error.

Derivations: "Particles".
"""

import math
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...model.grid import Grid
from ...model.problem import Problem
from ...model.scan import Scan, scan_function
from ...support.compilation import compiled
from .dynamics import Coefficient, force_of

Times = Float[np.ndarray, " n"]

_PLACES_FOR_AN_AXIS = 16
_BESIDE_A_JUMP = 2e-12  # As a share of the run. The scan places a jump ten times closer than this.
_MISSED = 0.02  # A smooth force is below this, and keeps the user's steps, if ω·dt < 0.4.
_last_scan: dict[Hashable, Scan] = {}


class Pulses:
    """A force in the course of a run that lasts until `end`."""

    def __init__(self, scan: Scan, end: float) -> None:
        self.end, self.t, self.widths = end, (scan.x + 1) * end / 2, scan.weights * end / 2
        self.change = scan.values - scan.values @ scan.weights / 2
        self.edges, self.impulse = (
            np.append(0, np.cumsum(self.widths * z)) for z in (1, self.change)
        )
        # Round-off in a constant force is no change.
        self.size = (abs(self.change) + 1e-9 * abs(scan.values)) @ self.widths or 1.0
        beside = (scan.jumps[:, None] + 1) / 2 + _BESIDE_A_JUMP * np.array([-1, 1])
        self.beside_jumps = end * np.unique(beside[(beside > 0) & (beside < 1)])

    @staticmethod
    def of(problem: Problem, grid: Grid, end: float) -> "Pulses | None":
        """Those of a problem's force, or None if that does not depend on time."""
        count = _PLACES_FOR_AN_AXIS * grid.ndim
        force: Any = force_of(problem, (grid.ndim, count))
        if force is None or not force.varies or not force.given.uses(0) or not end:
            return None
        # A lattice with irrational steps, and a sum with unequal weights, share no symmetry of it.
        steps = np.array([1 / count, math.sqrt(2), (1 + math.sqrt(5)) / 2])[: grid.ndim, None]
        places = np.reshape(grid.lx, (-1, 1)) * (2 * (steps * (np.arange(count) + 0.47) % 1) - 1)
        weights = np.random.default_rng(0).uniform(0.5, 1.5, places.shape)
        if (key := (force.given.key, grid.lx, end)) not in _last_scan:
            samples = []

            def signal(time: Times) -> np.ndarray:
                samples.append(np.asarray(_summed(force, time + end / 2, places, weights)))
                return samples[-1]

            scan = scan_function(signal, end / 2)
            _last_scan.clear()
            # With too many pulses to follow one by one, the scan keeps few of its first samples.
            is_coarse = not scan.is_thin.any() and abs(
                np.diff(samples[0], 2)
            ).max() > 1e-6 * np.ptp(samples[0])
            _last_scan[key] = Scan.of_samples(np.nan_to_num(samples[0])) if is_coarse else scan
        return Pulses(_last_scan[key], end)

    def are_missed(self, ends: Times, steps: Times) -> bool:
        """Whether these pairs of steps miss the force, in all or in one of them."""
        errors = self._errors(ends, steps)
        return errors.sum() > _MISSED or errors.max() > _MISSED * min(steps.max() / self.end, 0.02)

    def to_halve(self, ends: Times, steps: Times, tolerance: float) -> np.ndarray:
        """Which pairs to halve, for their errors to add up to at most the tolerance."""
        errors = self._errors(ends, steps)
        return (errors > tolerance / len(errors)) & (errors.sum() > tolerance)

    def _errors(self, ends: Times, steps: Times) -> Times:
        """The impulse that each pair misses, over ∫|change| dt, or 0 if the scan is no finer."""
        t = ends - steps * np.array([[2], [1], [0]])
        exact = np.diff(np.interp(t[::2], self.edges, self.impulse), axis=0)[0]
        by_steps = steps * (np.array([0.5, 1, 0.5]) @ np.interp(t, self.t, self.change))
        finest = np.interp(t[1], self.t, self.widths) + 2 * _BESIDE_A_JUMP * self.end
        return abs(exact - by_steps) * (steps > finest) / self.size


@compiled
def _summed(force: Coefficient, times: Array, places: Array, weights: Array) -> Array:
    def at(time: Array) -> Array:
        values = force(time, places)
        return (weights * jnp.where(jnp.isfinite(values), values, 0.0)).sum()

    if force.given.calls_back:  # type: ignore[union-attr]
        return jax.lax.map(at, times)
    padded = jnp.pad(times, (0, -len(times) % 1024), mode="edge").reshape(-1, 1024)
    return jax.lax.map(jax.vmap(at), padded).ravel()[: len(times)]
