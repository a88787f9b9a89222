"""References in SciPy that take more than a line. They share no code with the package."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, optimize, special
from scipy.stats import levy_stable

Beam = tuple[float, float, float]  # The share, drift and width of a Gaussian in v.


def plasma_root(k: float, beams: Sequence[Beam], guess: complex) -> complex:
    """The p nearest the guess for which exp(pt + ikx) is a mode of a collisionless plasma."""
    shares, drifts, widths = np.transpose(beams)

    def dielectric(p: complex) -> complex:
        z = (1j * p - k * drifts) / (np.sqrt(2) * k * widths)
        plasma_z = 1j * np.sqrt(np.pi) * special.wofz(z)
        return 1 + np.sum(shares * (1 + z * plasma_z) / (k * widths) ** 2)

    return optimize.newton(dielectric, guess, tol=1e-13)


def lowest_eigenvalue(s: float, size: int = 200) -> float:
    """Of (−Δ)^s on (−1, 1) with 0 outside, by the method of Rayleigh and Ritz.

    The operator takes (1 − x²)^s P_n to Γ(2s + n + 1)/n! · P_n, for Jacobi's P_n with both indices
    s. The stiffness matrix in that basis is therefore diagonal.
    """
    n = 2 * np.arange(size)

    def gram(power: float) -> np.ndarray:
        x, weights = special.roots_jacobi(2 * size, power, power)
        values = special.eval_jacobi(n[:, None], s, s, x)
        return (values * weights) @ values.T

    stiffness = np.diag(special.poch(n + 1, 2 * s) * np.diag(gram(s)))
    return 1 / linalg.eigvalsh(gram(2 * s), stiffness)[-1]


def stable_tail(x: float, s: float, exponent: complex, terms: int = 8) -> float:
    """The series at large x > 0 of the density whose transform is exp(−exponent·k^{2s}), k > 0."""
    n = np.arange(1, terms + 1)
    ratio = -exponent * np.exp(1j * np.pi * s) / x ** (2 * s)
    return -np.sum(special.poch(n + 1, (2 * s - 1) * n) * ratio**n).imag / (np.pi * x)


def stable_fit(
    days: np.ndarray, edges: np.ndarray, data: np.ndarray, start: Sequence[float]
) -> tuple[np.ndarray, float]:
    """Fit a spreading stable law to bins, with a free amplitude for each day.

    Returns s, the skew, the velocity and the coefficient of dispersion, and the sum of squares.
    """

    def residuals(numbers: np.ndarray) -> np.ndarray:
        s, skew, velocity, coefficient = numbers
        centre, scale = velocity * days[:, None], (coefficient * days[:, None]) ** (0.5 / s)
        bins = np.diff(levy_stable.cdf(edges, 2 * s, skew, centre, scale))
        amplitudes = np.sum(bins * data, 1) / np.sum(bins**2, 1)
        return (amplitudes[:, None] * bins - data).ravel()

    # A skewed law has no limit at s = ½, so the search stays on one side.
    bounds = [0.1, -1, -np.inf, 0], [0.49, 1, np.inf, np.inf]
    stops = {"ftol": 1e-13, "xtol": 1e-10, "gtol": None}
    best = optimize.least_squares(residuals, start, bounds=bounds, x_scale="jac", **stops)
    return best.x, 2 * best.cost
