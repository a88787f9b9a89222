"""`Exact`: the method of characteristics for linear motion, with no time stepping.

Derivations: "Exact", "The open line" and "Two and three dimensions".
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..model.features import IN_SPACE, LINEAR, MIXED, NUMBERS, ONLY_ON_A_LINE
from ..model.forces import push_and_stiffness
from ..model.grid import Grid
from ..model.problem import Equation, Problem
from ..model.state import Fields, Outcome
from ..support import arguments
from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.checks import Check
from ..support.chunks import over_times
from ..support.compilation import compiled
from ..support.tracing import known_equal
from ..transforms.characteristics import EvolvedSpectrum
from ..transforms.sampled import tabulation_bytes
from ..transforms.spectrum import Spectrum, inversion_bytes
from .closed_form import ClosedFormMethod
from .initial import Start, spectral_start
from .scope import IN_CLOSED_FORM, Scope


class Exact(ClosedFormMethod):
    """Solve along the characteristics of the equation for the transform f̂(k, ξ).

    Its only errors are those of quadrature, and its cost depends on neither ε nor t.
    A force must be uniform or, on the open line, a `Harmonic`.

    Args:
        refine: cut every panel of those quadratures into at least this many. It raises that itself
            when a check asks for it.
    """

    scope = Scope(
        takes=NUMBERS | MIXED | LINEAR | IN_SPACE,
        not_together=ONLY_ON_A_LINE,
        analyses=IN_CLOSED_FORM,
        call="Exact()",
        error_in_time="none",
        use="No force, a uniform force, or a harmonic trap in open space",
        adapts=True,
    )

    refine: int = eqx.field(static=True)

    def __init__(self, refine: int = 1) -> None:
        self.refine = arguments.count("refine", refine, least=1)

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        if grid.ndim > 1:
            return super().working_bytes(grid, with_f)
        sampling = self.refine * super().working_bytes(grid, with_f)
        return sampling + with_f * (
            tabulation_bytes(self.refine) + inversion_bytes(grid, self.refine)
        )

    def periodic_start(self, problem: Problem, grid: Grid) -> Start[Any]:
        start = spectral_start(problem, grid, self.tolerance_in_x, self.refine)
        earlier = start.state
        if not isinstance(earlier, EvolvedSpectrum):
            return start
        before, now = (earlier.numbers, earlier.push), (problem.medium.numbers, problem.force)
        if not known_equal(before, now):
            return start
        # One longer evolution is cheaper than two in a row.
        return Start(earlier.origin, start.time - earlier.elapsed, start.checks)

    def on_a_periodic_line(
        self, equation: Equation, grid: Grid, start: Start, elapsed: Array, with_f: bool
    ) -> Outcome:
        last = EvolvedSpectrum(
            **equation.numbers,
            origin=start.state,
            wavenumbers=xp.asarray(grid.wavenumbers),
            elapsed=elapsed[-1],
            refine=self.refine,
            push=None if equation.linear is None else push_and_stiffness(equation.linear)[0],
        )
        data = grid.as_data()
        fields, checks = over_times(_density, elapsed, last, data)
        if with_f:
            dense = dataclasses.replace(last, origin=_tabulated(start.state, data, self.refine))
            more, checks = over_times(_distribution, elapsed, dense, data)
            fields |= more
        fields |= {"frames": elapsed} | equation.exact_force_fields(grid, len(elapsed))
        return Outcome(fields, last, checks)


@compiled
def _tabulated(spectrum: Spectrum, grid: Grid, refine: int) -> Spectrum:
    return spectrum.for_many_points(grid, refine)


def _density(elapsed: Scalar, last: EvolvedSpectrum, grid: Grid) -> tuple[Fields, list[Check]]:
    return {"density": grid.from_modes(last.at_frame(elapsed)(jnp.zeros((1, 1)))[:, 0])}, []


def _distribution(elapsed: Scalar, last: EvolvedSpectrum, grid: Grid) -> tuple[Fields, list[Check]]:
    modes, checks = last.at_frame(elapsed).modes_at(grid, grid.v)
    return {"f": grid.from_modes(modes)}, checks
