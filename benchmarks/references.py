"""References in mpmath and SciPy that share no code with the package."""

from itertools import pairwise

import mpmath as mp
import numpy as np
from scipy.integrate import quad
from scipy.special import spherical_jn


def stable_logarithms(x, s, skew=0.0, parameterization="S1"):
    """The logarithms of the standard stable density, cdf and sf, from Zolotarev's integrals.

    Their integrands are positive. They are cut where the exponent passes set levels.
    """
    with mp.workdps(80):
        x, alpha, skew = mp.mpf(x), 2 * mp.mpf(s), mp.mpf(skew)
        if alpha == 1:  # In S0 the law is analytic in s.
            alpha, parameterization = alpha + mp.mpf(10) ** -20, "S0"
        lean = 0 if alpha == 2 else skew * mp.tan(mp.pi * alpha / 2)
        x = (x + lean if parameterization == "S0" else x) or mp.mpf(10) ** -25
        sign = mp.sign(x)
        x, first, power = abs(x), mp.atan(sign * lean) / alpha, alpha / (alpha - 1)
        span = mp.pi / 2 + first
        if alpha < 1 and sign * skew == -1:
            return (-np.inf, -np.inf, 0.0) if sign < 0 else (-np.inf, 0.0, -np.inf)

        def exponent(place):
            """It rises with the place, which is a logit of Zolotarev's angle."""
            share = 1 / (1 + mp.exp(place if alpha > 1 else -place))
            angle = span * share - first
            ratio = x * mp.cos(angle) / mp.sin(alpha * span * share)
            size = abs(mp.cos(alpha * span * share - angle) / mp.cos(angle))
            return abs(ratio) ** power * mp.cos(alpha * first) ** (1 / (alpha - 1)) * size

        def place_where(level):
            low, high = mp.mpf(-120), mp.mpf(120)
            while high - low > 1e-24 and exponent(high) > 1.2 * exponent(low) - 0.2 * least:
                middle = (low + high) / 2
                low, high = (low, middle) if exponent(middle) > level else (middle, high)
            return low

        least = exponent(mp.mpf(-120)) if alpha == 2 or abs(skew) == 1 else 0
        if least > 1e15:  # The factor beside exp(−least) is then lost in round-off.
            tails = (0.0, -float(least)) if alpha > 1 else (-float(least), 0.0)
            return -float(least), *tails[:: int(sign)]
        rises = [*(mp.exp(-n) for n in (40, 28, 18, 11, 6, 3, 1, 0)), 2, 4, 8, *range(14, 120, 9)]
        cuts = {place_where(least + rise) for rise in rises} | set(map(mp.mpf, range(-120, 121, 2)))
        sums = [0, 0, 0]
        for low, high in pairwise(sorted(cuts)):
            for node, weight in zip(*np.polynomial.legendre.leggauss(16), strict=True):
                place = low + (high - low) * (1 + mp.mpf(node)) / 2
                g, measure = exponent(place), weight * (high - low) / 8 / mp.cosh(place / 2) ** 2
                decay = mp.exp(least - g) if -1 < g - least < 1e4 else 0
                rest = -mp.expm1(-g) if g < 1e4 else 1
                sums = [
                    a + measure * b for a, b in zip(sums, (g * decay, decay, rest), strict=True)
                ]
        density, decayed, rest = (span / mp.pi * each for each in sums)
        beside, log_decayed = 1 - span / mp.pi, mp.log(decayed) - least
        if alpha > 1:
            tails = mp.log(beside + rest), log_decayed
        elif sign * skew == 1:
            tails = log_decayed, mp.log(rest)
        else:
            tails = mp.log(beside + mp.exp(log_decayed)), mp.log(rest)
        log_density = mp.log(abs(power) / x * density) - least
        return tuple(map(float, (log_density, *tails[:: int(sign)])))


def stable_density(v, s):
    """M(v), which is the stable law at the scale (2s)^(−1/2s)."""
    scale = (2 * s) ** (-0.5 / s)
    return np.exp(stable_logarithms(v / scale, s)[0]) / scale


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


def isotropic_density(r, ndim, s, variance=0.0):
    """The inverse of exp(−k^{2s} − variance·k²/2) in so many dimensions, by Hankel's integral."""
    with mp.workdps(25):
        order = mp.mpf(ndim) / 2 - 1

        def integrand(k):
            wave = mp.besselj(order, k * r) * k ** (order + 1) / mp.mpf(r) ** order
            return wave * mp.exp(-(k ** (2 * s)) - variance * k**2 / 2)

        first = mp.quad(integrand, [0, *(2.0**-n * mp.pi / r for n in range(8, -1, -1))])
        rest = mp.nsum(
            lambda n: mp.quad(integrand, [n * mp.pi / r, (n + 1) * mp.pi / r]), [1, mp.inf]
        )
        return float((first + rest) / (2 * mp.pi) ** (order + 1))
