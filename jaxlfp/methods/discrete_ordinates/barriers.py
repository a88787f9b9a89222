"""Potential barriers under Brownian noise, which particles cross only at Kramers' rate.

Over a barrier of H kT the flux is about exp(−H) of the others. An error that is small against the
peak density can exceed it, and two runs can then agree on a wrong answer. So the density is also
compared at the top of each barrier, against the size that it should have there.

Source: Hänggi, Talkner and Borkovec, Rev. Mod. Phys. 62, 251 (1990). Derivations: "High barriers".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.boundaries import EXITS
from ...model.grid import centres
from ...model.medium import Medium
from ...model.noise import Noise
from ...model.sampling import FINE_POINTS
from ...model.scan import Column, Scan
from ...support.arrays import xp
from ...support.checks import Check
from ...support.host import detach
from ...support.tracing import is_traced
from ..coefficients import coefficients_of_x
from .distribution import MeshState
from .projection import KineticProblem

HIGHEST_BARRIER = 30.0
"""In kT. The flux over a higher barrier is lost in round-off."""

_LOWEST = 8.0  # In kT. The comparison against the peak density is enough for a lower one.
_NEARLY_BROWNIAN = 0.99  # Below this s, long jumps carry far more over a barrier than errors do.


class Barrier(NamedTuple):
    """The highest point on the easiest way out of a well. Positions are in units of lx.

    Attributes:
        height: above the bottom of the well, in kT.
        x, potential: positions between the well and its goal, and the potential there in kT.
        settling_time: about how long a particle takes to reach the bottom of the well.
        round_off: the relative error that round-off makes in the flux over it, and at most 1.
        thermal_speed: at the top.
        crossing_speed: the highest speed that a particle needs on its way over.
        falling_speed: the highest speed that the force can give it anywhere in the window.
    """

    top: float
    height: float
    x: Column
    potential: Column
    settling_time: float
    round_off: float
    thermal_speed: float
    crossing_speed: float
    falling_speed: float

    def importance(self, durations: Column, is_resolved: bool) -> Column:
        """The share of a well's mass that can cross in each of these durations.

        In one settling time, errors carry about 1e-5 of it over, or 1e-10 on grids made for it.
        """
        leak = 1e-10 if is_resolved else 1e-5
        return np.minimum(durations / self.settling_time * max(np.exp(-self.height), leak), 1.0)

    def error(self, fine: MeshState, coarse: MeshState, lx: float) -> np.ndarray:
        """For each time, the relative error in the density at the top, and at most 1."""
        ours, other = (each.density_at(np.array(lx * self.top))[0] for each in (fine, coarse))
        released = abs(fine.mass()) + abs(fine.content.gone).sum(-1)
        expected = released / (2 * lx) * np.exp(-min(self.height, 2 * HIGHEST_BARRIER))
        difference = np.nan_to_num(abs(ours - other) / np.maximum(abs(ours), expected))
        return np.clip(difference, self.round_off, 1.0)

    def cause(self, lx: float) -> str:
        """Why a result that depends on this barrier misses its tolerance, and the remedy."""
        return (
            f"The result depends on the flux over a barrier of {self.height:.0f} kT at x = "
            f"{round(self.top, 3) * lx + 0:.3g}, which is so small that round-off alone changes it "
            f"by about {self.round_off:.0e} of itself. With an error near 1, the result may be "
            "wrong by any factor. Solve for lower barriers and extrapolate by Arrhenius' law, or "
            "raise a small eps."
        )


def barriers(sampled: KineticProblem) -> list[Barrier]:
    """The highest barrier on the way to the deepest well, and that on the way to an exit.

    The list is empty if any number is traced.
    """
    problem, lx, terms = sampled.problem, sampled.grid.lx, sampled.coefficients
    names = ("force", "friction", "noise", "brownian", "loss")
    constants = {name: detach(getattr(problem, name)) for name in names if name not in terms}
    medium = detach(sampled.medium)
    if is_traced((medium, constants)) or not all(term.is_scanned for term in terms.values()):
        return []
    is_heavy = medium.s < _NEARLY_BROWNIAN and medium.tempering is None
    if problem.force is None or (is_heavy and not problem.has("brownian")):
        return []
    scans = {name: term.scan for name, term in terms.items()}
    for name, value in constants.items():
        scans[name] = Scan.of_samples(np.full(FINE_POINTS, 0.0 if value is None else value))
    x = np.unique(np.concatenate([centres(FINE_POINTS, 1.0), *(each.x for each in scans.values())]))
    x = x[abs(x) < 1]
    force, friction, *strengths, loss = (np.interp(x, scans[n].x, scans[n].values) for n in names)
    noise, eps = _as_brownian(medium, *strengths), medium.eps
    if not (friction > 0).all() or not (noise > 0).all():
        return []
    temperature = noise / friction
    slope = -lx * force / temperature
    potential = np.append(0.0, np.cumsum((slope[1:] + slope[:-1]) / 2 * np.diff(x)))
    if not np.isfinite(potential).all():
        return []

    is_exit = loss > 0
    is_exit[[0, -1]] |= np.isin(problem.ends, EXITS)
    drift = eps * abs(force) / friction
    falling = min(np.sqrt(2 * np.ptp(potential) * temperature.max()), drift.max())
    found = []
    for is_goal in (potential == potential.min(), is_exit):
        if not is_goal.any():
            continue
        well, end = _hardest_escape(potential, is_goal)
        way = np.arange(min(well, end), max(well, end) + 1)
        top = way[potential[way].argmax()]
        if (height := potential[top] - potential[well]) < _LOWEST:
            continue
        distance, thermal = lx * abs(x[top] - x[well]), np.sqrt(temperature[top])
        sliding = distance**2 * friction[well] / (temperature[well] * height)
        # The leftward and rightward fluxes nearly cancel. Each is this many times the diffusive
        # flux, which magnifies round-off.
        free_paths = max(distance * friction[top] / (eps * thermal), 1.0)
        found.append(
            Barrier(
                x[top],
                height,
                x[way],
                potential[way],
                settling_time=sliding + eps**2 / friction[well],
                round_off=np.exp(min(height + np.log(np.finfo(float).eps * free_paths), 0.0)),
                thermal_speed=thermal,
                crossing_speed=min(
                    thermal * np.sqrt(2 * min(height, HIGHEST_BARRIER)),
                    3 * thermal + drift[way].max(),
                ),
                falling_speed=falling,
            )
        )
    return found


def has_one_well(sampled: KineticProblem, crossings: Any) -> Check:
    """For traced numbers, the check that no high barrier parts two wells for a long time.

    `crossings` is that time, in units of the time that a free particle needs to cross the window.
    """
    problem, lx = sampled.problem, sampled.grid.lx
    x, terms = centres(FINE_POINTS, lx), coefficients_of_x(problem, np.zeros(()))
    names = "force", "friction", "noise", "brownian"
    force, friction, *strengths = (detach(terms[name](x)) for name in names)
    noise = _as_brownian(detach(sampled.medium), *strengths)
    potential = jnp.cumsum(jnp.where(noise > 0, -force * friction / noise, 0.0)) * 2 * lx / len(x)
    wells = jnp.maximum(jax.lax.cummin(potential), jax.lax.cummin(potential, reverse=True))
    height = (potential - wells).max()
    matters = (height > _LOWEST) & (crossings * height > 10)
    message = "DiscreteOrdinates has not resolved the flux over a barrier of {value:.0f} kT."
    return Check(~matters, height, message)


def _as_brownian(medium: Medium, noise: Any, brownian: Any) -> Any:
    """The Brownian noise of the same temperature, which is huge for jumps with a fat tail."""
    of_jumps = Noise(medium.s, noise, None, medium.tempering).cumulant(2) / 2
    is_fat = medium.s < _NEARLY_BROWNIAN
    return brownian + xp.where(
        is_fat, xp.where(medium.tempering is None, 1e100 * noise, of_jumps), noise
    )


def _hardest_escape(potential: Column, is_goal: np.ndarray) -> tuple[int, int]:
    """The point from which a particle must climb most to reach a goal, and that goal."""

    def levels(potential: Column, is_goal: np.ndarray) -> Column:
        """The highest potential between each point and the nearest goal before it."""
        goals_passed = np.cumsum(is_goal)
        offsets = goals_passed * (np.ptp(potential) + 1)  # They restart the running maximum.
        highest = np.maximum.accumulate(potential + offsets) - offsets
        return np.where(goals_passed > 0, highest, np.inf)

    left, right = levels(potential, is_goal), levels(potential[::-1], is_goal[::-1])[::-1]
    well, goals = int((np.minimum(left, right) - potential).argmax()), np.flatnonzero(is_goal)
    return well, goals[goals <= well][-1] if left[well] <= right[well] else goals[goals >= well][0]
