"""References for the survey, in NumPy and SciPy. They share no code with jaxlfp."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, linalg, optimize, special


def exponent(xi: Any, s: float, skew: float, tempering: float) -> Any:
    """ψ(ξ) of jumps of unit strength, for ξ ≥ 0."""
    if not tempering:
        return xi ** (2 * s) * (1 + 1j * skew * math.tan(math.pi * s))
    y = xi / tempering
    logarithm, angle = np.log1p(y * y) / 2, np.arctan(y)
    if s == 0.5:
        return 2 * tempering * (y * angle - logarithm) / math.pi + 0j
    even = np.expm1(2 * s * logarithm) * np.cos(2 * s * angle) - 2 * np.sin(s * angle) ** 2
    odd = np.exp(2 * s * logarithm) * np.sin(2 * s * angle) - (s > 0.5) * 2 * s * y
    return tempering ** (2 * s) * (even + 1j * skew * odd) / math.cos(math.pi * s)


@functools.cache
def _kicks(tau: float) -> tuple[np.ndarray, np.ndarray]:
    """How far a unit kick has gone at Gauss's nodes in its age, then 1; and their weights."""
    edges = np.append(0.0, min(tau, 40.0) * 0.5 ** np.arange(18.0)[::-1])
    nodes, weights = np.polynomial.legendre.leggauss(8 if tau else 1)
    halves = np.diff(edges)[:, None] / 2
    ages = edges[:-1, None] + halves * (1 + nodes)
    return np.append(-np.expm1(-ages), 1.0), np.append(halves * weights, 0.0)


class Flight(NamedTuple):
    """Particles under a uniform force, from a cloud with Gaussian velocities.

    Attributes:
        eps: 0 for the diffusion limit.
        shape, size: "point", or "bell" with this standard deviation, or "box" with this half width.
    """

    s: float
    eps: float
    skew: float
    force: float
    at: float
    drift: float
    width: float
    shape: str
    size: float
    tempering: float = 0.0
    brownian: float = 0.0

    def exponent(self, t: float, k: Any) -> Any:
        """−ln of the transform of what the noise has added to x."""
        tau, eps = t / (self.eps or 1.0) ** (2 * self.s), self.eps or 1.0
        reaches, weights = _kicks(tau if self.eps else 0.0)
        psi = exponent(np.multiply.outer(k, eps * reaches), self.s, self.skew, self.tempering)
        psi += self.brownian * np.multiply.outer(k, eps * reaches) ** 2
        return psi @ weights + (tau - weights.sum()) * psi[..., -1]

    def wavenumber(self, t: float, decay: float) -> float:
        """Where that exponent has this real part."""
        return math.exp(
            optimize.brentq(lambda u: self.exponent(t, math.exp(u)).real - decay, -30, 60)
        )

    def law(self, t: float) -> tuple[float, float, float]:
        """The shift of a particle by this time, c^{2s} for its jumps, and its spread from v."""
        s, eps = self.s, self.eps
        if not eps:
            return self.at + self.force * t, t, 0.0
        tau = t / eps ** (2 * s)
        early = integrate.quad(lambda u: (-math.expm1(-u)) ** (2 * s), 0, min(tau, 40), epsabs=0)[0]
        reach = -eps * math.expm1(-tau)
        pushed = self.force * eps ** (2 * s) * (tau + math.expm1(-tau))
        jumps = eps ** (2 * s) * (early + max(tau - 40, 0))
        return self.at + self.drift * reach + pushed, jumps, self.width * reach

    def scale(self, t: float) -> float:
        """About the width of the cloud."""
        return 1 / self.wavenumber(t, 1.0) + self.law(t)[2] + self.size

    def transform(self, t: float) -> tuple[float, float, Callable[[np.ndarray], np.ndarray]]:
        """The shift, the k past which nothing is left, and the transform about that shift."""
        shift, jumps, spread = self.law(t)
        spread = math.hypot(spread, self.size * (self.shape == "bell"))
        factor = jumps * (1 + 1j * self.skew * math.tan(math.pi * self.s))
        box = self.size / math.pi * (self.shape == "box")
        last = min(self.wavenumber(t, 32.0), 8 / spread if spread else math.inf)
        is_stable = not (self.tempering or self.brownian)

        def at(k: np.ndarray) -> np.ndarray:
            by_noise = factor * k ** (2 * self.s) if is_stable else self.exponent(t, k)
            return np.sinc(k * box) * np.exp(-by_noise - (spread * k) ** 2 / 2)

        return shift, last, at

    def on_a_ring(self, t: float, x: np.ndarray, length: float) -> np.ndarray:
        """The density on a periodic line of this length."""
        shift, last, transform = self.transform(t)
        k = np.arange(1, last * length / (2 * math.pi) + 2) * (2 * math.pi / length)
        modes = transform(k)
        return np.array([1 + 2 * (modes @ np.exp(1j * k * (at - shift))).real for at in x]) / length

    def on_the_line(self, t: float, x: np.ndarray) -> np.ndarray:
        """The density on the open line."""
        shift, last, transform = self.transform(t)
        even = np.linspace(0, last, 9 + int(last * self.size / 20))[1:]
        pieces = list(itertools.pairwise([0, *(even[0] * 4.0 ** np.arange(-14, 0)), *even]))

        def part(function: Callable, weight: str, distance: float) -> float:
            options = {"weight": weight, "wvar": distance, "epsabs": 1e-12 / self.scale(t)}
            return sum(integrate.quad(function, *ends, **options)[0] for ends in pieces)

        cosines, sines = (lambda k: transform(k).real), (lambda k: transform(k).imag)
        found = [part(cosines, "cos", at - shift) - part(sines, "sin", at - shift) for at in x]
        return np.array(found) / math.pi


def limit_under_waves(
    s: float, waves: dict[int, complex], ripple: float, t: float, x: np.ndarray
) -> np.ndarray:
    """The limit on [−π, π) from 1 + ripple·cos x, under the force Σ Re waves[n]·exp(inx)."""
    k = np.arange(-240, 241)
    product = sum(
        size / 2 * np.eye(len(k), k=-n) + np.conj(size) / 2 * np.eye(len(k), k=n)
        for n, size in waves.items()
    )
    matrix = -np.diag(abs(k) ** (2.0 * s)) - 1j * k[:, None] * product
    modes = linalg.expm(t * matrix) @ ((k == 0) + ripple / 2 * (abs(k) == 1))
    return (np.exp(1j * np.outer(x, k)) @ modes).real


def mean_exit_time(s: float, skew: float, at: float) -> float:
    """The mean time to leave (−1, 1) in the limit, by Getoor's formula and its skewed form."""
    index, tilt = 2 * s, skew * math.tan(math.pi * s)
    positive = 0.5 + math.atan(tilt) / (math.pi * index)
    distances = (1 - at) ** (index * positive) * (1 + at) ** (index * (1 - positive))
    return distances / (math.gamma(1 + index) * math.hypot(1, tilt))


def brownian_between_walls(at: float, force: float, t: float, x: np.ndarray) -> np.ndarray:
    """The density of a diffusion with D = 1 between absorbing walls at ±1, by images."""
    images = 4 * np.arange(-12, 13)[:, None]
    bells = [np.exp(-((x - start + images) ** 2) / (4 * t)) for start in (at, 2 - at)]
    tilt = np.exp(force * (x - at) / 2 - force**2 * t / 4)
    return tilt * (bells[0] - bells[1]).sum(0) / math.sqrt(4 * math.pi * t)


def isotropic(s: float, t: float, size: float, ndim: int, radii: np.ndarray) -> np.ndarray:
    """The limit in open space from a Gaussian cloud of this width, by Hankel's transform."""
    last = min((36 / t) ** (0.5 / s), 9 / size if size else math.inf)
    edges = np.append(0, last * np.geomspace(1e-9, 1, 6000))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    k = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    modes = np.outer(np.diff(edges), weights / 2).ravel() * np.exp(
        -t * k ** (2 * s) - (size * k) ** 2 / 2
    )
    phases = np.outer(radii, k)
    if ndim == 2:
        return special.j0(phases) @ (modes * k) / (2 * math.pi)
    return np.sinc(phases / math.pi) @ (modes * k**2) / (2 * math.pi**2)
