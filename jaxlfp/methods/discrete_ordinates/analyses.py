"""The evolution, the steady state and the mean exit time on given grids, and when each exists.

A closed system in detailed balance, with s = 1 and one temperature D/ν, has Boltzmann's steady
state. The linear solve then gives only the departure from it (a deferred correction), so no barrier
is too high, and derivatives are right in the directions that break the balance too.
Derivations: "Steady states and exit times" and "High barriers".
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ...integrals.octaves import OctaveGrid
from ...model.boundaries import EXITS, Thermal
from ...model.profiles import ThermalTerm
from ...model.state import COLD
from ...support.checks import Check, refuse_early
from ...support.host import Numbers, detach, numpy_for, on_host
from ...support.special import max_abs, relative
from ...support.tracing import is_staging, is_traced, is_transformed
from ..cell_state import NodalMass, has_mass_for_an_exit_time
from ..coefficients import finite
from ..exit_law import ExitLaw
from .distribution import MeshState
from .grids import Layout, Ordinates
from .projection import SampledProblem
from .solves import Equilibrium, Frames, solve_closed, solve_steady, solve_transient, weeks_series
from .system import NodalTerms

_NEGLIGIBLE_SHARE = 1e-12  # A share of the particles that is round-off.


class DiscreteSolution(NamedTuple):
    """The solution on one set of grids. `state` holds every saved time.

    Attributes:
        durations: for each time, how long particles have had to cross a barrier. It is 0 if the
            result does not depend on their doing so.
    """

    state: MeshState
    frames: Frames
    checks: list[Check]
    durations: Numbers


class _Run(NamedTuple):
    """The result of a solve, with the total mass at t = 0, or None if more is added."""

    frames: Frames
    first_mass: Any
    checks: list[Check]
    durations: Numbers


class DiscreteAnalysis(abc.ABC):
    """One kind of request, for the times from `first` to `last` after the start.

    Attributes:
        is_integral: the result is an integral of the solution, so errors in its shape do not count.
        counts_exits: that integral is the escaped mass, and not the mass in the domain.
        ignores_initial_shape: the result depends on the initial state only through its mass.
        spreading_error: the message to raise if much of the mass reaches the last cell at an open
            end, or "" if that does no harm.
    """

    first = last = np.inf
    with_f = is_integral = counts_exits = ignores_initial_shape = False

    def __init__(self, sampled: SampledProblem) -> None:
        self.sampled = sampled
        self.spreading_error = ""

    def solution(self, layout: Layout, differentiable: bool = True) -> DiscreteSolution:
        """Solve on the grids of this layout."""
        sampled, cells, ordinates = self.sampled, layout.cells, layout.ordinates
        terms, initial, checks = self._inputs(layout)
        if not differentiable:
            terms, initial = detach((terms, initial))
        mass = (cells.weights[..., None] * initial).sum()
        checks += self._solvability_checks(terms, mass)
        if differentiable and not is_traced((terms, initial)):
            refuse_early(checks)
        frames, first_mass, more, durations = self._run(terms, initial, mass, layout)
        frames = on_host(frames)
        state = MeshState(cells, frames.content, first_mass, *sampled.problem.ends, ordinates)
        return DiscreteSolution(state, frames, checks + more, durations)

    def is_only_differentiated(self, layout: Layout) -> bool:
        """Whether the problem is traced but its numbers are known, as under `grad` alone."""
        if is_staging() or not is_transformed():
            return False
        inputs = self._inputs(layout)[:2]
        return is_traced(inputs) and not is_traced(detach(inputs))

    def _inputs(self, layout: Layout) -> tuple[NodalTerms, Any, list[Check]]:
        terms, checks = self.sampled.terms(layout)
        initial, more = self.sampled.initial.on(layout.cells, layout.ordinates)
        return terms, initial, [*checks, *more, finite("initial", initial)]

    @abc.abstractmethod
    def _solvability_checks(self, terms: NodalTerms, mass: Numbers) -> list[Check]:
        """The checks, made before the solve, that a solution exists."""

    @abc.abstractmethod
    def _run(self, terms: NodalTerms, initial: Numbers, mass: Numbers, layout: Layout) -> _Run:
        """Solve the discrete equation."""


class TransientAnalysis(DiscreteAnalysis):
    """The solution at these times."""

    def __init__(self, sampled: SampledProblem, times: tuple[float, ...], with_f: bool) -> None:
        super().__init__(sampled)
        self.elapsed, self.with_f = np.array(times) - sampled.problem.start, with_f
        later = self.elapsed[self.elapsed > 0]
        self.first, self.last = (later[0], later[-1]) if later.size else (1.0, 1.0)
        if with_f and not self.elapsed[0]:
            self.first = 0.0

    def _solvability_checks(self, terms: NodalTerms, mass: Numbers) -> list[Check]:
        is_spread = (self.first > 0) & terms.noise.any()
        return [
            Check(is_spread | (term.width != 0), 0, COLD, fatal=True)
            for term in self.sampled.initial.terms
            if self.with_f and not isinstance(term, ThermalTerm)
        ]

    def _run(self, terms: NodalTerms, initial: Any, mass: Any, layout: Layout) -> _Run:
        release, problem = self.sampled.initial, self.sampled.problem
        gone: Any = np.zeros(3)
        if release.earlier is not None:
            gone, mass = release.earlier.content.gone, release.earlier.first_mass
        series = weeks_series(self.elapsed, layout.terms)
        frames = solve_transient(
            terms, NodalMass(initial, gone), series, self.with_f, layout.imbalance
        )
        return _Run(frames, None if problem.is_fed else mass, [], self.elapsed)


class ExitsAnalysis(TransientAnalysis):
    """The law of the time and the side of an exit, from the solution on a grid of times."""

    is_integral = counts_exits = True

    def __init__(self, sampled: SampledProblem, until: Any, octaves: int) -> None:
        if is_traced(until):
            raise TypeError(
                "DiscreteOrdinates cannot take exits whose times are traced. Let the function "
                "use the Exits from outside, and do not pass them as an argument of jit or vmap."
            )
        self.times = OctaveGrid(8, min(max(octaves - 1, 4), 16))
        super().__init__(sampled, tuple(sampled.problem.start + until * self.times.times), False)
        self.first = self.last / 16  # The earlier exits need no fine cells at the release.

    def law(self, solution: DiscreteSolution, stencil: int = 8) -> ExitLaw:
        """The `ExitLaw` of a solution, interpolated in time from `stencil` points."""
        state, frames = solution.state, solution.frames
        xp, mass, gone = numpy_for(frames), state.mass(), state.content.gone
        rates = xp.pad(frames.escape_rate, ((0, 0), (0, 1))) / mass[0]
        is_wall = np.append(np.array(self.sampled.problem.ends) == "absorbing", False)
        # The mass still inside at the end is split evenly between the walls: only its sum is used.
        remaining = (
            (gone[-1] - gone) * np.append(state.is_wall, True) + mass[-1] * is_wall / is_wall.sum()
        ) / mass[0]
        grid = dataclasses.replace(self.times, stencil=stencil)
        return ExitLaw.of(grid, np.asarray(self.last), remaining, rates, is_wall)


class SteadyAnalysis(DiscreteAnalysis):
    """The state that the solution tends to."""

    ignores_initial_shape = True

    def __init__(self, sampled: SampledProblem, with_f: bool) -> None:
        super().__init__(sampled)
        self.with_f = with_f
        if not sampled.problem.is_fed:
            self.spreading_error = (
                "There is no steady state: the force is too weak to hold the particles, which "
                "spread without limit through the open end."
            )

    def _solvability_checks(self, terms: NodalTerms, mass: Numbers) -> list[Check]:
        problem, leaks = self.sampled.problem, _mass_can_leave(self.sampled, terms)
        if problem.is_fed:
            closed = (
                "There is no steady state: mass is added and none can leave. Add an absorbing "
                "wall or a loss."
            )
            piles_up = (
                "There is no steady state: mass is added, and for s ≥ 1/2 free particles always "
                "come back from an open end, so it piles up. Add an absorbing wall or a loss."
            )
            return [
                Check(leaks, 0, closed, fatal=True),
                Check(~_is_recurrent(self.sampled, terms), 0, piles_up, fatal=True),
            ]
        drains = (
            "There is no steady state but an empty domain: the mass leaves through an absorbing "
            "wall, by loss or through an open end, and none is added. Add a source or an Inflow, "
            "or a force that traps the particles."
        )
        unsettled = (
            "There is no steady state: without friction or a Thermal wall the particles heat up "
            "for ever, and without noise or such a wall they come to rest at single points."
        )
        settles = ("thermal" in problem.ends) | (terms.friction.any() & terms.noise.any())
        return [Check(~leaks, 0, drains, fatal=True), Check(settles, 0, unsettled, fatal=True)]

    def _run(self, terms: NodalTerms, initial: Any, mass: Any, layout: Layout) -> _Run:
        if self.sampled.problem.is_fed:
            frames = solve_steady(terms, self.with_f)
            return _Run(frames, None, [], _residence_time(terms, frames))
        known = _boltzmann_equilibrium(self.sampled, terms, layout.ordinates, mass)
        frames = solve_closed(terms, mass, _pin(detach(terms), layout), self.with_f, known)
        return _Run(frames, mass, [], np.array([np.inf if known is None else 0.0]))


class ExitTimeAnalysis(DiscreteAnalysis):
    """The time that particles spend in each place before they leave, for a unit initial mass.

    That is the steady state with the initial state as its source. Its mass is the mean exit time.
    """

    is_integral = True

    def __init__(self, sampled: SampledProblem) -> None:
        super().__init__(sampled)
        problem = sampled.problem
        if problem.is_fed:
            raise ValueError(
                "exit_time follows the initial particles, and cannot take a source or an Inflow. "
                'Leave the source out, and write "absorbing" for the Inflow.'
            )
        self.spreading_error = (
            "The mean exit time is infinite: particles wander off through the open end, and too "
            "few come back. Close that end, add a loss, or use solve and the survival."
        )

    def _solvability_checks(self, terms: NodalTerms, mass: Numbers) -> list[Check]:
        no_exit = 'There is no exit. Make an end "absorbing", or add a loss.'
        return [
            Check(_has_an_exit(self.sampled, terms), 0, no_exit, fatal=True),
            has_mass_for_an_exit_time(mass),
        ]

    def _run(self, terms: NodalTerms, initial: Any, mass: Any, layout: Layout) -> _Run:
        is_lossy, is_open = terms.loss.any(), np.array(self.sampled.problem.ends) == "open"
        source = initial / numpy_for(initial).where(mass > 0, mass, 1.0)
        terms = dataclasses.replace(terms, source=source)
        frames = solve_steady(terms, False)
        # The solve drops what passes the last cell at an open end. Without a loss, those particles
        # would make the mean infinite.
        wanders = (on_host(frames.escape_rate)[0] * is_open).sum()
        is_finite = (
            is_lossy | (terms.walls.reflects | ~is_open).all() | (wanders < _NEGLIGIBLE_SHARE)
        )
        checks = [Check(is_finite, 0, self.spreading_error, fatal=True)]
        return _Run(frames, None, checks, _residence_time(terms, frames))


def _residence_time(terms: NodalTerms, frames: Frames) -> Numbers:
    """The mass of a steady state over the rate at which it leaves."""
    terms, frames = detach((terms, frames))
    masses = terms.cells.weights * frames.last.values.sum(-1)
    rate = abs(frames.escape_rate).sum(-1) + abs(masses * terms.loss).sum()
    return relative(abs(masses).sum(), rate)


def _has_an_exit(sampled: SampledProblem, terms: NodalTerms) -> Numbers:
    return terms.loss.any() | any(end in EXITS for end in sampled.problem.ends)


def _is_recurrent(sampled: SampledProblem, terms: NodalTerms) -> Numbers:
    """Whether the particles make a free Lévy flight that is recurrent, as it is for s ≥ 1/2."""
    is_free = ~_has_an_exit(sampled, terms) & ~terms.force.any()
    return is_free & (terms.friction > 0).all() & (terms.noise > 0).all() & (terms.s >= 0.5)


def _mass_can_leave(sampled: SampledProblem, terms: NodalTerms) -> Numbers:
    """Whether mass can leave."""
    return terms.loss.any() | (
        ("periodic" not in sampled.problem.ends) & ~terms.walls.reflects.all()
    )


def _pin(terms: NodalTerms, layout: Layout) -> Numbers:
    """A removal rate at one node, which makes the matrix of a closed system nonsingular.

    The node is at the bottom of the potential, where the steady state is sure to have mass.
    """
    xp = numpy_for(terms, layout)
    distance = abs(terms.cells.x).ravel()
    index, work = np.arange(distance.size), terms.cells.antiderivative(terms.force).ravel()
    lowest = xp.argmin(xp.where(work == work.max(), distance, np.inf))
    return ((index == lowest) * terms.eps * layout.ordinates.typical).reshape(terms.force.shape)


_SAME_TEMPERATURE = 1e-6  # As a relative difference.
# In kT. A smaller net work over a period is the quadrature error of a force with mean 0.
_NO_TILT = 1e-5


def _boltzmann_equilibrium(
    sampled: SampledProblem, terms: NodalTerms, ordinates: Ordinates, mass: float
) -> Equilibrium | None:
    """The steady state of the nearest system in detailed balance, or None if this is not one."""
    xp, cells, v = numpy_for(terms, mass, sampled.ends), terms.cells, ordinates.velocities()
    friction = terms.friction[..., len(v) // 2]
    has_temperature = (friction > 0).all() & (terms.noise > 0).all()
    temperatures = xp.where(has_temperature, terms.noise / xp.where(friction > 0, friction, 1), 1.0)
    temperature = temperatures.mean()
    force = terms.force
    if "periodic" in sampled.problem.ends:
        force = force - (cells.weights * force).sum() / cells.widths.sum()

    walls = [end.width**2 for end in sampled.ends if isinstance(end, Thermal)]
    is_balanced = detach(
        has_temperature
        & (terms.s == 1)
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
        s=xp.ones(()),
        friction=friction[..., None] * np.ones(len(v)),
        noise=temperature * friction,
        force=force,
        walls=sampled.walls((left, right), cells, ordinates, force)[0],
    )
    return Equilibrium(values, balanced, is_balanced)
