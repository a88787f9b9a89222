"""References in mpmath and SciPy that share no code with the package."""

from itertools import pairwise

import mpmath as mp
import numpy as np
from scipy.integrate import quad
from scipy.special import spherical_jn


def stable_density(v, s):
    """M(v) from Zolotarev's integral, whose integrand is positive, in 40 digits."""
    with mp.workdps(40):
        alpha = 2 * mp.mpf(s)
        scale = alpha ** (-1 / alpha)
        x = abs(mp.mpf(v)) / scale
        if x == 0:
            return float(mp.gamma(1 + 1 / alpha) / mp.pi / scale)
        if alpha == 1:
            return float(1 / (mp.pi * (1 + x * x)))
        power = alpha / (alpha - 1)

        def log_g(angle):
            ratio = x * mp.cos(angle) / mp.sin(alpha * angle)
            return power * mp.log(ratio) + mp.log(mp.cos((alpha - 1) * angle) / mp.cos(angle))

        def angle_where(level):
            low, high = mp.mpf(0), mp.pi / 2
            for _ in range(110):
                middle = (low + high) / 2
                low, high = (
                    (middle, high) if (log_g(middle) > level) == (alpha > 1) else (low, middle)
                )
            return middle

        levels = (-30, -20, -12, -6, -3, -1, 0, 1, 2, 4)
        cuts = sorted([0, mp.pi / 2, *(angle_where(level) for level in levels)])
        width = cuts[-2] - cuts[1]

        def integrand(angle):
            g = log_g(angle).real
            return mp.exp(g - mp.exp(g)) / width if g < 6 else 0

        integral = mp.quad(integrand, cuts, maxdegree=4)
        return float(abs(power) / (mp.pi * x) * integral * width / scale)


def damping(s, b, xi, tau):
    """∫_0^τ |b + (ξ − b)e^{−σ}|^{2s} dσ by adaptive quadrature."""
    end = min(tau, 45.0 + max(0.0, np.log(abs(xi) / b + 1)) if b else 45.0 / s)
    zero = np.log1p(-xi / b) if b and xi < 0 else 0.0
    cuts = sorted({0.0, end, *(c for c in (zero, 1.0, 5.0) if 0 < c < end)})

    def integrand(sigma):
        return abs(xi * np.exp(-sigma) - b * np.expm1(-sigma)) ** (2 * s)

    pieces = (quad(integrand, *ends, epsabs=0, epsrel=2e-13, limit=200) for ends in pairwise(cuts))
    return sum(piece[0] for piece in pieces) + b ** (2 * s) * (tau - end)


def evolved(transform, s, eps, k, t, xi=0.0):
    """f̂(t, k, ξ) for the initial state exp(ikx)·F(v), given the transform of F."""
    b, tau = eps * k, t / eps ** (2 * s)
    return transform(xi * np.exp(-tau) - b * np.expm1(-tau)) * np.exp(-damping(s, b, xi, tau))


def inverted(transform, s, eps, k, t, velocities, reach=400.0, even=0):
    """F(t, v) from polynomials on panels graded toward both cusps."""
    cusp = max(-eps * k * np.expm1(min(t / eps ** (2 * s), 50)), -reach)
    offsets = np.concatenate([0.2 * 5.0 ** -np.arange(11), np.geomspace(0.5, reach, 24)])
    offsets = np.append(offsets, np.arange(1.0, even))
    offsets = np.concatenate([offsets, -offsets, [0]])
    edges = np.unique(np.concatenate([offsets, cusp + offsets]))
    nodes, weights = np.polynomial.legendre.leggauss(16)
    total = np.zeros(len(velocities), complex)
    for low, high in pairwise(edges):
        half, middle = (high - low) / 2, (high + low) / 2
        values = [evolved(transform, s, eps, k, t, xi) for xi in middle + half * nodes]
        # The polynomial through the values times exp(iξv) integrates to spherical Bessel functions.
        n = np.arange(16)
        series = (n + 0.5) * (np.polynomial.legendre.legvander(nodes, 15).T @ (weights * values))
        bessel = spherical_jn(n[:, None], half * np.abs(velocities))
        moments = 2 * (1j * np.where(velocities < 0, -1, 1)) ** n[:, None] * bessel
        total += half * np.exp(1j * middle * velocities) * (series @ moments)
    return total / (2 * np.pi)


def gaussian_density(s, eps, t, x, lx):
    """ρ(t, x) for the initial state exp(−15x² − v²)/√π, repeated with period 2·lx."""
    density = np.zeros_like(x)
    for k in np.arange(0, 50, np.pi / lx):
        mode = evolved(lambda xi: np.exp(-(xi**2) / 4), s, eps, k, t) * np.exp(-(k**2) / 60)
        density += (2 if k else 1) * mode * np.cos(k * x)
    return density * np.sqrt(np.pi / 15) / (2 * lx)
