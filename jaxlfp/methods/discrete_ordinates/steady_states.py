"""The steady state and the mean exit time on given grids, and when each exists.

A closed system in detailed balance, with s = 1 and one temperature D/ν, has Boltzmann's steady
state. The linear solve then gives only the departure from it (a deferred correction), so no barrier
is too high, and derivatives are right in the directions that break the balance too.
Derivations: "Steady states and exit times" and "High barriers".
"""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from ...model.boundaries import EXITS, Thermal
from ...model.noise import Noise
from ...model.problem import Problem
from ...support.arrays import Numbers, xp
from ...support.checks import Check
from ...support.host import detach
from ...support.special import max_abs, safe_divide
from ...support.tracing import is_traced
from ..scope import Analysis
from ..wall_analyses import has_mass_for_an_exit_time
from .grids import Layout, Ordinates
from .projection import KineticProblem
from .solves import Equilibrium, Extrapolation, Saved, solve_closed, solve_steady
from .system import NodalTerms

SPREADS = {
    Analysis.STEADY: (
        "There is no steady state: the force is too weak to hold the particles, which spread "
        "without limit through the open end."
    ),
    Analysis.EXIT_TIME: (
        "The mean exit time is infinite: particles wander off through the open end, and too few "
        "come back. Close that end, add a loss, or use solve and the survival."
    ),
}
"""The errors for a result in which much of the mass reaches the last cell at an open end."""


def has_a_steady_state(problem: Problem, terms: NodalTerms) -> list[Check]:
    """The checks that the solution tends to a state that is not empty."""
    law = terms.law
    leaks = terms.loss.any() | (("periodic" not in problem.ends) & ~terms.walls.reflects.all())
    if problem.is_fed:
        closed = (
            "There is no steady state: mass is added and none can leave. Add an absorbing wall or "
            "a loss."
        )
        piles_up = (
            "There is no steady state: mass is added, and for s ≥ 1/2 free particles always come "
            "back from an open end, so it piles up. Add an absorbing wall or a loss."
        )
        has_no_mean = (law.reach > 0).all() & (law.cumulant(1) == 0).all()
        is_recurrent = (law.s >= 0.5) | has_no_mean
        is_free = ~_has_an_exit(problem, terms) & ~terms.force.any()
        returns = is_free & (terms.friction > 0).all() & law.acts.all() & is_recurrent
        return [Check(leaks, 0, closed, fatal=True), Check(~returns, 0, piles_up, fatal=True)]
    drains = (
        "There is no steady state but an empty domain: the mass leaves through an absorbing wall, "
        "by loss or through an open end, and none is added. Add a source or an Inflow, or a force "
        "that traps the particles."
    )
    unsettled = (
        "There is no steady state: without friction or a Thermal wall the particles heat up for "
        "ever, and without noise or such a wall they come to rest at single points."
    )
    settles = ("thermal" in problem.ends) | (terms.friction.any() & law.acts.any())
    return [Check(~leaks, 0, drains, fatal=True), Check(settles, 0, unsettled, fatal=True)]


def has_an_exit_time(problem: Problem, terms: NodalTerms, mass: Numbers) -> list[Check]:
    """The checks that there are particles, and a way out for them."""
    no_exit = 'There is no exit. Make an end "absorbing", or add a loss.'
    return [
        Check(_has_an_exit(problem, terms), 0, no_exit, fatal=True),
        has_mass_for_an_exit_time(mass),
    ]


def steady(
    sampled: KineticProblem, terms: NodalTerms, mass: Any, layout: Layout, with_f: bool
) -> tuple[Saved, Any, Any]:
    """The steady state, its values with every velocity, and how long particles have to settle."""
    far = _extrapolation(sampled, terms, layout)
    if sampled.problem.is_fed:
        saved, values = solve_steady(terms, with_f, far)
        return saved, values, _residence_time(terms, saved)
    known = _boltzmann_equilibrium(sampled, terms, layout.ordinates, mass)
    saved, values = solve_closed(terms, mass, _pin(detach(terms), layout), with_f, known, far)
    is_known = np.array([False]) if known is None else known.applies[None]
    return saved, values, xp.where(is_known, 0.0, np.inf)


def residence(
    sampled: KineticProblem, terms: NodalTerms, start: Any, layout: Layout
) -> tuple[Saved, Any, Check]:
    """The time that particles spend in each place, its sum, and whether the mean is finite.

    That is the steady state with the initial state, of unit mass, as its source.
    """
    is_open, far = np.array(sampled.problem.ends) == "open", _extrapolation(sampled, terms, layout)
    saved = solve_steady(dataclasses.replace(terms, source=start), False, far)[0]
    # The solve drops what passes the last cell at an open end. Without a loss, those particles
    # would make the mean infinite.
    wanders = (abs(detach(saved.escape_rate)) * is_open).sum()
    is_finite = terms.loss.any() | (terms.walls.reflects | ~is_open).all() | (wanders < 1e-12)
    message = SPREADS[Analysis.EXIT_TIME]
    return saved, _residence_time(terms, saved), Check(is_finite, 0, message, fatal=True)


def return_exponent(problem: Problem, s: Any, power: Any) -> Any:
    """The γ with which cutting the line off at a distance L changes a result by L^(−γ).

    A force that goes as |x|^power brings a jump of the length L back in a time L^(1 − power), and
    such jumps have the rate L^(−2s). Without that, a free flight comes back from L with the
    probability L^(2s − 1), or 1/L before it meets an absorbing wall.
    """
    is_free = problem.is_fed and not set(problem.ends) & set(EXITS)
    exponent = 2 * s - 1 + power
    return xp.where(exponent > 0, exponent, 1 - 2 * s if is_free else 1.0)


def _extrapolation(
    sampled: KineticProblem, terms: NodalTerms, layout: Layout
) -> Extrapolation | None:
    """Richardson's extrapolation in L^(−γ), from the layout's cut-offs L to none."""
    if (cut_offs := layout.cut_offs) is None:
        return None
    is_own = np.eye(len(cut_offs), dtype=bool)
    exponent = xp.maximum(return_exponent(sampled.problem, sampled.far_s, layout.power), 0.01)
    q = (cut_offs / cut_offs[-1]) ** -exponent
    keeps = abs(layout.cells.x[:, :1, None]) < cut_offs[:, None, None, None]
    return Extrapolation(keeps, xp.where(is_own, 1.0, q / (q - q[:, None] + is_own)).prod(-1))


def _residence_time(terms: NodalTerms, saved: Saved) -> Numbers:
    """The mass of a steady state over the rate at which it leaves."""
    terms, saved = detach((terms, saved))
    masses = terms.cells.weights * saved.values[0, 0].sum(-1)
    rate = abs(saved.escape_rate[0]).sum(-1) + abs(masses * terms.loss).sum()
    return safe_divide(abs(masses).sum(), rate)


def _has_an_exit(problem: Problem, terms: NodalTerms) -> Numbers:
    return terms.loss.any() | any(end in EXITS for end in problem.ends)


def _pin(terms: NodalTerms, layout: Layout) -> Numbers:
    """A removal rate at one node, which makes the matrix of a closed system nonsingular.

    The node is at the bottom of the potential, where the steady state is sure to have mass.
    """
    distance = abs(terms.cells.x).ravel()
    index, work = np.arange(distance.size), terms.cells.antiderivative(terms.force).ravel()
    lowest = xp.argmin(xp.where(work == work.max(), distance, np.inf))
    return ((index == lowest) * terms.eps * layout.ordinates.typical).reshape(terms.force.shape)


_SAME_TEMPERATURE = 1e-6  # As a relative difference.
# In kT. A smaller net work over a period is the quadrature error of a force with mean 0.
_NO_TILT = 1e-5


def _boltzmann_equilibrium(
    sampled: KineticProblem, terms: NodalTerms, ordinates: Ordinates, mass: float
) -> Equilibrium | None:
    """The steady state of the nearest system in detailed balance, or None if this is not one."""
    cells, v = terms.cells, ordinates.velocities()
    friction = terms.friction[..., len(v) // 2]
    law, noise = terms.law, sum(part.strength for part in terms.law.parts)
    has_temperature = (friction > 0).all() & law.acts.all()
    temperatures = xp.where(has_temperature, noise / xp.where(friction > 0, friction, 1), 1.0)
    temperature = temperatures.mean()
    force = terms.force
    if "periodic" in sampled.problem.ends:
        force = force - (cells.weights * force).sum() / cells.widths.sum()

    walls = [end.width**2 for end in sampled.ends if isinstance(end, Thermal)]
    is_balanced = detach(
        has_temperature
        & ((law.s == 1) | ~law.strength.any())
        & (max_abs(xp.hstack([temperatures.ravel(), *walls]) / temperature - 1) < _SAME_TEMPERATURE)
        & (
            abs(terms.friction - friction[..., None]) <= _SAME_TEMPERATURE * friction[..., None]
        ).all()
        & (abs((cells.weights * (terms.force - force)).sum()) < _NO_TILT * temperature)
    )
    if not is_traced(is_balanced) and not is_balanced:
        return None

    work = cells.antiderivative(force) / temperature
    in_x = xp.exp(work - detach(work).max())
    in_v = xp.exp(-(v**2) / (2 * temperature)) * ordinates.spacing(v)
    values = mass * (in_x / (cells.weights * in_x).sum())[..., None] * (in_v / in_v.sum())
    left, right = (
        eqx.tree_at(lambda wall: wall.width, end, temperature**0.5)
        if isinstance(end, Thermal)
        else end
        for end in sampled.ends
    )
    balanced = dataclasses.replace(
        terms,
        friction=friction[..., None] * np.ones(len(v)),
        law=_brownian(law, temperature * friction),
        force=force,
        walls=sampled.walls((left, right), cells, ordinates, force, terms.loss)[0],
    )
    return Equilibrium(values, balanced, is_balanced)


def _brownian(law: Noise, strength: Numbers) -> Noise:
    """Brownian motion of this strength, with the same unit of time as a law that is one."""
    if law.brownian is None:
        return dataclasses.replace(law, s=xp.ones(()), strength=strength)
    share = detach(safe_divide(law.strength, law.strength + law.brownian))
    s = xp.where(share.any(), 1.0, law.s)
    return dataclasses.replace(law, s=s, strength=share * strength, brownian=(1 - share) * strength)
