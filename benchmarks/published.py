"""Xu and Wang's formulas in plain NumPy and SciPy: a baseline for speed, and a reference."""

import numpy as np
import scipy.linalg
from scipy.special import gamma, gammaln, gammasgn


def series_laplacian(s: float, nv: int, lv: float = 3.0, l_lim: int = 300) -> np.ndarray:
    """The matrix of (−Δ)^s from the paper's series, for ascending v. It needs s ≠ ½ and s < 1."""
    q = np.pi * (np.arange(nv)[::-1] + 0.5) / nv
    blocks, inner = np.arange(-l_lim, l_lim + 1)[:, None], np.arange(nv) - nv // 2
    index = blocks * nv + inner

    def gamma_ratio(top, bottom):
        return gammasgn(top) * np.exp(gammaln(top) - gammaln(bottom))

    # Each ratio of gamma functions depends on one integer or half-integer, so it is tabulated.
    outer = (-1.0) ** blocks * gamma_ratio(s - 0.5 + abs(index), 1.5 - s + abs(index))
    halves = np.arange(2 * abs(index).max() + nv) / 2
    shifted = gamma_ratio(halves - 0.5 - s, halves + 1.5 + s)
    sums = np.zeros((nv, nv), complex)
    for m in range(1, nv):
        terms = outer * ((1 - 2 * s) * m**2 - 4 * m * index) * shifted[abs(m - 2 * index)]
        if m % 2:
            sums[m] = 1j * (terms * np.sign(m - 2 * index)).sum(0)
        else:
            sums[m] = terms.sum(0) / np.tan(np.pi * s)
    constant = 4**s * gamma(0.5 + s) / (np.sqrt(np.pi) * abs(gamma(-s)))
    images = (sums @ np.exp(2j * np.outer(inner, q))).real * np.sin(q) ** (2 * s - 1)
    cosines = 2 / nv * np.cos(np.outer(np.arange(nv), q))
    return constant / (8 * lv ** (2 * s)) * images.T @ cosines


class ThreeSteps:
    """The paper's three steps on (nx, nv) arrays, with the velocity solve factored once."""

    def __init__(self, s, eps, dt, gamma, k, v, laplacian, collision, equilibrium):
        self.a = eps ** (2 * s) / dt
        self.laplacian, self.equilibrium = laplacian, equilibrium
        self.factors = scipy.linalg.lu_factor((self.a + gamma) * np.eye(len(v)) - collision)
        self.transport = self.a / (self.a - gamma + 1j * eps * k[:, None] * v)
        self.decay = 1 / (1 + dt * k[:, None] ** (2 * s))

    def __call__(self, eta: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        laplacian, m, nx = self.laplacian, self.equilibrium, len(g)
        source = (eta * m) @ laplacian.T - m * (eta @ laplacian.T) - eta * (laplacian @ m)
        g = scipy.linalg.lu_solve(self.factors, (self.a * g - source).T).T
        g = np.fft.irfft(self.transport * np.fft.rfft(g, axis=0), nx, axis=0)
        return np.fft.irfft(self.decay * np.fft.rfft(eta, axis=0), nx, axis=0), g
