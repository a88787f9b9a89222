"""The operators in v, and the periodic line without a force."""

from collections.abc import Iterator

import jax
import mpmath as mp
import numpy as np
from scipy.special import gamma
from scipy.stats import levy_stable

import jaxlfp as lfp

from ..cases import sine
from ..published import series_laplacian
from ..references import evolved, stable_density
from .table import Row

TITLE = "Equilibrium and the periodic line"
GRID = lfp.Grid(8, 128)


def equilibria() -> Iterator[Row]:
    """The stable law M, without skew and with it."""
    yield Row(
        "`equilibrium` at s = 0.502, v = 1",
        "Zolotarev's integral, in mpmath with 40 digits",
        stable_density(1.0, 0.502),
        lfp.equilibrium(1.0, 0.502),
        "velocity/test_equilibrium.py::test_against_mpmath",
    )
    yield Row(
        "`equilibrium` at s = 0.75, β = 0.7, v = 3",
        "SciPy's `levy_stable.pdf`",
        levy_stable.pdf(3.0, 1.5, 0.7, scale=1.5 ** (-1 / 1.5)),
        lfp.equilibrium(3.0, 0.75, skew=0.7),
        "model/test_medium.py::test_skew_has_the_sign_that_scipy_gives_it",
    )


def operators() -> Iterator[Row]:
    """The fractional Laplacian, its derivative in s, and the collisions."""
    v, node = np.asarray(GRID.v), 80

    def closed_form(s: float) -> mp.mpf:
        return 4**s * mp.gamma(0.5 + s) / mp.sqrt(mp.pi) * mp.hyp1f1(0.5 + s, 0.5, -(v[node] ** 2))

    def ours(s: float) -> jax.Array:
        return lfp.FractionalLaplacian(s, GRID.nv)(np.exp(-(v**2)))[node]

    yield Row(
        f"(−Δ)^s exp(−v²) at s = 0.75, at the node v ≈ {v[node]:.2f} of 128",
        "4^s Γ(½ + s)/√π · ₁F₁(½ + s; ½; −v²)",
        float(closed_form(0.75)),
        ours(0.75),
        "velocity/test_laplacian.py::test_gaussian",
    )
    yield Row(
        "Its derivative in s at s = ½, by `jax.grad`",
        "That formula, differentiated by mpmath",
        float(mp.diff(closed_form, 0.5)),
        jax.grad(ours)(0.5),
        "velocity/test_laplacian.py::test_derivative_in_s",
    )
    yield Row(
        "The largest entry of that operator's matrix at s = 0.4, nv = 128, lv = 2",
        "Xu and Wang's series, in `published.py`",
        series_laplacian(0.4, 128, 2.0).max(),
        lfp.FractionalLaplacian(0.4, 128, 2.0).matrix.max(),
        "velocity/test_laplacian.py::test_matrix_equals_the_published_series",
    )
    collide = lfp.CollisionOperator(1.0)
    mode = np.asarray((collide.v**3 - 3 * collide.v) * collide.equilibrium)
    yield Row(
        "The eigenvalue of `CollisionOperator` for (v³ − 3v)M, at s = 1",
        "The Ornstein-Uhlenbeck spectrum, −n",
        -3,
        mode @ collide(mode) / (mode @ mode),
        "velocity/test_collision.py::test_spectrum_at_s_one_is_that_of_ornstein_and_uhlenbeck",
        is_quoted=True,
    )


def amplitude(s: float, eps: float, method: lfp.MicroMacro | None = None) -> float:
    """The A in ρ(1, x) = 1 + A sin x."""
    solution = lfp.solve(lfp.Problem(s, eps, sine), GRID, [1.0], method, "density")
    return 2 * np.mean(np.asarray(solution.density[0]) * np.sin(GRID.x))


def evolution() -> Iterator[Row]:
    """The decay of a wave, and the growth of the tail."""
    yield Row(
        "A at s = 0.25, ε = 0.1, by `Exact`",
        "Quadrature along characteristics, in `references.py`",
        evolved(lambda xi: np.exp(-(xi**2) / 4), 0.25, 0.1, k=1, t=1.0),
        amplitude(0.25, 0.1),
        "methods/test_exact.py::test_reference_amplitudes",
    )
    yield Row(
        "A at s = 0.8, ε = 1e-8, by `MicroMacro` with dt = 0.01",
        "The diffusion limit, 1/e",
        np.exp(-1),
        amplitude(0.8, 1e-8, lfp.MicroMacro(0.01)),
        "methods/test_micro_macro.py::test_diffusion_limit",
    )
    s, t, v = 0.6, 0.5, 1e4
    uniform = lfp.solve(lfp.Problem(s, 1.0, lfp.Gaussian()), lfp.Grid(1), [t], save="density")
    yield Row(
        "f at v = 1e4, t = ½, s = 0.6, from a uniform Gaussian, by `Exact`",
        "One jump: Γ(2s) sin(πs)/π · (1 − e^{−2st}) v^{−1−2s}",
        gamma(2 * s) * np.sin(np.pi * s) / np.pi * -np.expm1(-2 * s * t) * v ** (-1 - 2 * s),
        uniform.f_at(0.0, v),
        "methods/test_exact.py::test_far_tail_has_the_size_that_the_jumps_give_it",
    )


def rows() -> Iterator[Row]:
    """The section's table."""
    yield from equilibria()
    yield from operators()
    yield from evolution()
