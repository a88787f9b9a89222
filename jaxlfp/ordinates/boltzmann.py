"""Boltzmann's distribution, the steady state of a closed system in detailed balance.

That needs s = 1, one temperature D/ν throughout, and a force with a potential. The linear solve
then gives only the departure from it (a deferred correction), so no barrier is too high, and the
derivatives are right in the directions that break the balance too.
See "High barriers" in docs/derivations.md.
"""

import dataclasses

import equinox as eqx
import numpy as np

from ..model.boundaries import Thermal
from ..support.host import frozen, numpy_for, peak
from ..support.tracing import is_traced
from .runs import Equilibrium
from .speeds import Ordinates
from .system import Terms
from .terms import Posed

_SAME_TEMPERATURE = 1e-6  # As a relative difference.
_NO_TILT = 1e-5  # In kT over a period. The quadrature of a force of mean 0 leaves less.


def equilibrium(
    posed: Posed, terms: Terms, ordinates: Ordinates, mass: float
) -> Equilibrium | None:
    """That of the nearest system in detailed balance, or None if this one is known not to be."""
    xp, cells, v = numpy_for(terms, mass, posed.ends), terms.cells, ordinates.velocities()
    friction = terms.friction[..., len(v) // 2]
    has_temperature = (friction > 0).all() & (terms.noise > 0).all()
    temperatures = xp.where(has_temperature, terms.noise / xp.where(friction > 0, friction, 1), 1.0)
    temperature = temperatures.mean()
    force = terms.force
    if "periodic" in posed.problem.ends:
        force = force - (cells.weights * force).sum() / cells.widths.sum()

    walls = [end.width**2 for end in posed.ends if isinstance(end, Thermal)]
    is_balanced = frozen(
        has_temperature
        & (terms.s == 1)
        & (peak(xp.hstack([temperatures.ravel(), *walls]) / temperature - 1) < _SAME_TEMPERATURE)
        & (
            abs(terms.friction - friction[..., None]) <= _SAME_TEMPERATURE * friction[..., None]
        ).all()
        & (abs((cells.weights * (terms.force - force)).sum()) < _NO_TILT * temperature)
    )
    if not is_traced(is_balanced) and not is_balanced:
        return None

    work = cells.antiderivative(force) / temperature
    in_x = xp.exp(work - frozen(work).max())
    in_v = xp.exp(-(v**2) / (2 * temperature)) * ordinates.spacing(v)
    values = mass * (in_x / (cells.weights * in_x).sum())[..., None] * (in_v / in_v.sum())
    left, right = (
        eqx.tree_at(lambda wall: wall.width, end, temperature**0.5)
        if isinstance(end, Thermal)
        else end
        for end in posed.ends
    )
    balanced = dataclasses.replace(
        terms,
        s=xp.ones(()),
        friction=friction[..., None] * np.ones(len(v)),
        noise=temperature * friction,
        force=force,
        walls=posed.walls((left, right), cells, ordinates, force)[0],
    )
    return Equilibrium(values, balanced, is_balanced)
