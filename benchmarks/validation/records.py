"""The stable law, the limit between walls, and the likelihoods of records."""

from collections.abc import Iterator

import numpy as np
from scipy import special, stats

import jaxlfp as lfp

from ..brownian import exit_density
from ..references import stable_logarithms
from .table import Row

TITLE = "Stable laws and likelihoods"
GRID, LIMIT = lfp.Grid(20, lx=1.0), lfp.DiffusionLimit()


def flight(s: float, at: float, **terms: float) -> lfp.Problem:
    """A release between two absorbing walls."""
    return lfp.Problem(s, initial=lfp.Gaussian(lfp.Point(at)), boundary="absorbing", **terms)


def stable_laws() -> Iterator[Row]:
    """In the middle of the parameters' range, and at its edges."""
    for words, (x, s, skew, form) in {
        "at x = 2.5; s = ½, β = −0.3, in S0": (2.5, 0.5, -0.3, "S0"),
        "at x = 8, where a Gaussian gives way to a power law; s = 0.9999": (8.0, 0.9999, 0, "S1"),
        "at x = 1e10 on a light side; s = 0.8, β = −1": (1e10, 0.8, -1.0, "S1"),
    }.items():
        yield Row(
            f"`Stable.logpdf` {words}",
            "Zolotarev's integral in mpmath",
            stable_logarithms(x, s, skew, form)[0],
            lfp.Stable(s, skew, parameterization=form).logpdf(x),
            "stable/test_law.py::test_against_mpmath",
        )


def exits() -> Iterator[Row]:
    """By `DiffusionLimit`."""
    s, x, problem = 0.3, 0.2, flight(0.3, 0.2)
    right = lfp.solve(problem, GRID, [40.0], LIMIT, "density").escaped[0, 1]
    yield Row(
        "The limit's mean exit time from x = 0.2, and the share that leaves on the right; s = 0.3",
        "(1 − x²)^s/Γ(1 + 2s), and the incomplete beta function",
        [(1 - x**2) ** s / special.gamma(1 + 2 * s), special.betainc(s, s, (1 + x) / 2)],
        [lfp.exit_time(problem, GRID, LIMIT), right],
        "methods/diffusion_limit/test_walls.py::test_the_mean_exit_time_and_the_side",
    )
    t = np.array([0.3, 20.0])
    yield Row(
        "The log-likelihoods of exits on the right at t = 0.3 and 20; s = 1, E = 1.5, D = 0.8",
        "The Brownian series, in `brownian.py`",
        np.log(exit_density(t, 1, 0.2, 1.5, 0.8)),
        lfp.log_likelihood(flight(1.0, 0.2, force=1.5, noise=0.8), GRID, lfp.Exits(t, 1), LIMIT),
        "data/test_exits.py::test_the_density_keeps_its_relative_accuracy_far_into_the_tail",
    )


def tracks() -> Iterator[Row]:
    """One increment, from 0.3 to 1 in the time 0.8, with ν = 1.5 and D = 0.4."""
    medium = {"initial": lfp.Gaussian(), "friction": 1.5, "noise": 0.4}
    times, values, kept = [0.0, 0.8], [0.3, 1.0], np.exp(-1.5 * 0.8)
    scale = (0.4 * (1 - kept**1.4) / (1.4 * 1.5)) ** (1 / 1.4)
    yield Row(
        "The log-likelihood of a step in v; s = 0.7, β = 0.3",
        "SciPy's `levy_stable.logpdf`",
        stats.levy_stable.logpdf(1.0, 1.4, 0.3, 0.3 * kept, scale),
        lfp.log_likelihood(lfp.Problem(0.7, skew=0.3, **medium), None, lfp.Tracks(times, v=values)),
        "data/test_tracks.py::test_a_series_of_velocities_has_its_exact_transitions",
    )
    problem, detector = lfp.Problem(0.5, **medium), lfp.Detector(blur=0.2)
    yield Row(
        "That of a displacement with inertia and a blur of 0.2; s = ½",
        "Voigt's profile",
        np.log(special.voigt_profile(0.7, 0.2 * 2**0.5, 0.4 * 0.8 / 1.5)),
        lfp.log_likelihood(problem, None, lfp.Tracks(times, values), detector=detector),
        "data/test_tracks.py::test_displacements_with_inertia_and_blur",
    )


def rows() -> Iterator[Row]:
    """The section's table."""
    yield from stable_laws()
    yield from exits()
    yield from tracks()
