"""Cold releases at a point of the open line."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import levy_stable

import jaxlfp as lfp

from ..linear import Case
from .table import Row
from .theory import stable_tail

TITLE = "The open line and stable laws"
GRID = lfp.Grid(96, 32, lx=9.0)


def solve(case: Case, method: lfp.DiffusionLimit | None = None) -> lfp.Solution:
    """Our solution of a case that starts from a cold point."""
    force = lfp.Harmonic(case.stiffness, case.force / case.stiffness) if case.stiffness else None
    problem = lfp.Problem(
        case.s,
        initial=lfp.Gaussian(lfp.Point(case.at), case.drift, width=0.0),
        force=force or case.force,
        friction=case.friction,
        noise=case.noise,
        skew=case.skew,
        boundary="open",
    )
    return lfp.solve(problem, GRID, [case.t], method, "density")


def rows() -> Iterator[Row]:
    """The section's table."""
    case = Case(5.0, 0.7, friction=0.4, noise=0.3, skew=-1.0, stiffness=2.0, at=1.0)
    yield Row(
        "ρ(5, ½) from x = 1 in a trap of stiffness 2; s = 0.7, ν = 0.4, D = 0.3, β = −1",
        "Adaptive quadrature, in `linear.py`",
        case.projection(0.5),
        solve(case).density_at(0.5),
        "methods/test_open_line.py::test_reference_values",
    )

    case, x = Case(20.0, 0.8, noise=0.05, skew=0.9, force=0.2), float(GRID.x[64])
    yield Row(
        f"ρ(20, {x:g}) by `DiffusionLimit`; s = 0.8, D = 0.05, β = 0.9, E = 0.2",
        "SciPy's `levy_stable.pdf`",
        levy_stable.pdf(x, 1.6, 0.9, loc=4.0, scale=1.0),
        solve(case, lfp.DiffusionLimit()).density_at(x),
        "methods/test_open_line.py::test_the_fractional_advection_dispersion_equation",
    )

    case, width = Case(2.0, 0.5, friction=0.5, noise=0.8, force=1.0, drift=1.0), 0.3
    yield Row(
        "The mean of ρ over a bin of width w = 0.3 at the peak; t = 2, s = ν = ½, D = 0.8",
        "Cauchy's law of scale c: 2 arctan(w/2c)/(πw)",
        2 * np.arctan(width / (2 * case.scale())) / (np.pi * width),
        solve(case).density_at(case.centre()[0], width),
        "methods/test_open_line.py::test_bin_averages",
    )

    case = Case(2.0, 0.9, friction=0.5, noise=0.8, skew=0.6)
    x = 1e4 * case.scale()
    yield Row(
        "ρ at 1e4 widths; t = 2, s = 0.9, ν = ½, D = 0.8, β = 0.6",
        "Eight terms of a stable law's series in x^{−2s}",
        stable_tail(x, case.s, case.jumps(1.0, 0.0)),
        solve(case).density_at(x),
        "methods/test_open_line.py::test_the_tail_at_ten_thousand_widths",
    )

    case = Case(2.0, 1.0, friction=0.0, force=1.0, at=1e5)
    yield Row(
        "The peak of f at t = 2; s = 1, ν = 0, E = 1",
        "The Gaussian of integrated Brownian motion: √3/(2πDt²)",
        np.sqrt(3) / (2 * np.pi * case.noise * case.t**2),
        solve(case).f_at(*case.centre()),
        "methods/test_open_line.py::test_f_of_brownian_motion",
    )
