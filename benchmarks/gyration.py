"""References for linear motion in two and three dimensions. They share no code with the solver.

The motion comes from the exponential of its matrix, and the integrals from plain quadrature.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import integrate, linalg, special


@dataclass(frozen=True)
class Flight:
    """dx = εv dτ and dv = (δE/ε − νv + Ω v × ẑ) dτ + dL, with E = push − stiffness·x."""

    ndim: int
    s: float
    eps: float = 1.0
    friction: float = 1.0
    noise: float = 1.0
    magnetic: float = 0.0
    stiffness: float = 0.0
    push: tuple[float, ...] = (0.0, 0.0, 0.0)

    def generator(self):
        """The matrix for (x, εv, 1)."""
        d, delta = self.ndim, self.eps ** (2 * self.s)
        x, v, matrix = slice(d), slice(d, 2 * d), np.zeros((2 * d + 1, 2 * d + 1))
        matrix[x, v], matrix[v, x] = np.eye(d), -delta * self.stiffness * np.eye(d)
        matrix[v, v], matrix[v, -1] = -self.friction * np.eye(d), delta * np.array(self.push[:d])
        matrix[d, d + 1], matrix[d + 1, d] = self.magnetic, -self.magnetic
        return matrix

    def carried(self, t):
        """The matrices and the vector in x(t) = A x + B v + c."""
        d, tau = self.ndim, t / self.eps ** (2 * self.s)
        if self.stiffness or self.friction * tau < 50:
            flow = linalg.expm(tau * self.generator())
            return flow[:d, :d], self.eps * flow[:d, d:-1], flow[:d, -1]
        mobility = -np.linalg.inv(self.generator()[d:-1, d:-1])
        lagging = t * np.eye(d) - self.eps ** (2 * self.s) * mobility
        return np.eye(d), self.eps * mobility, lagging @ mobility @ np.array(self.push[:d])

    def exponent(self, k, t):
        """D∫|Gᵀk|^{2s} dτ for each row of k, with a graded rule on every quarter of a turn."""
        d, tau, k = self.ndim, t / self.eps ** (2 * self.s), np.atleast_2d(k)
        end = tau if self.stiffness or not self.friction else min(tau, 40 / self.friction)
        moving = self.generator()[:-1, :-1]
        turn = 2 * np.pi / max(_beat(self), 1e-9)
        step = turn / np.ceil(max(4, 16 * turn / end))
        nodes, weights = _graded_rule()
        starts = np.arange(0, end, step)
        total, flow, advance = np.zeros(len(k)), np.eye(2 * d), linalg.expm(step * moving)
        within = np.array([linalg.expm(step * u * moving) for u in nodes])
        for start in starts:
            span = min(step, end - start)
            if span < step:
                within = np.array([linalg.expm(span * u * moving) for u in nodes])
            response = (within @ flow)[:, :d, d:]
            total += span * weights @ np.linalg.norm(k @ response, axis=-1) ** (2 * self.s)
            flow = advance @ flow
        if end < tau:
            total += (tau - end) * np.linalg.norm(k @ response[-1], axis=-1) ** (2 * self.s)
        return self.noise * self.eps ** (2 * self.s) * total

    def mode(self, k, t, drift, width):
        """The factor by which exp(ik·x) times a Gaussian in v has changed, without a trap."""
        _, reach, shift = self.carried(t)
        start = width**2 * np.sum((k @ reach) ** 2) / 2
        return np.exp(-self.exponent(k, t)[0] - start - 1j * k @ (reach @ drift + shift))

    def cloud(self, x, t, at, drift, width, size=0.0):
        """The density at x, if it is round, from a Gaussian of this size in x and width in v."""
        memory, reach, shift = self.carried(t)
        r = np.linalg.norm(x - (memory @ at + reach @ drift + shift))
        jumps = self.exponent(np.eye(self.ndim)[0], t)[0]
        variance = size**2 * np.sum(memory[0] ** 2) + width**2 * np.sum(reach[0] ** 2)

        def integrand(k):
            wave = (
                special.j0(k * r) * k if self.ndim == 2 else np.sinc(k * r / np.pi) * k**2 / np.pi
            )
            return wave * np.exp(-jumps * k ** (2 * self.s) - variance * k**2 / 2) / (2 * np.pi)

        last = min((45 / jumps) ** (0.5 / self.s), np.sqrt(90 / max(variance, 1e-300)))
        edges = np.linspace(0, last, int(last * r / 20) + 30)
        pieces = itertools.pairwise(edges)
        return sum(
            integrate.quad(integrand, *piece, epsabs=1e-300, epsrel=1e-11, full_output=1)[0]
            for piece in pieces
        )

    def column(self, r, z, t):
        """The density of a cold point in 3D, at a distance r across the field and z along it."""
        across, along = self.exponent(np.eye(3)[[0, 2]], t) ** (-0.5 / self.s)
        nodes, weights = _graded_rule(parts=8)
        angles, radii = np.pi / 2 * nodes, (45 ** (0.5 / self.s)) * nodes
        directions = np.stack([across * np.sin(angles), 0 * angles, along * np.cos(angles)], 1)
        decay = np.exp(-self.exponent(directions, t)[:, None] * radii ** (2 * self.s))
        waves = special.j0(r * directions[:, :1] * radii) * np.cos(z * directions[:, 2:] * radii)
        inner = (decay * waves * radii**2) @ weights * 45 ** (0.5 / self.s)
        return across**2 * along / (4 * np.pi) * (inner * np.sin(angles)) @ weights


def _beat(flight):
    pull = flight.eps ** (2 * flight.s) * flight.stiffness
    return abs(np.sqrt((flight.friction + 1j * flight.magnetic) ** 2 - 4 * pull).imag)


def _graded_rule(parts=1):
    """Gauss's rule on pieces of [0, 1] that shrink toward both ends."""
    half = np.concatenate([[0], 0.25 * 4.0 ** np.arange(-10, 0), np.linspace(0.25, 0.5, 4 * parts)])
    half = np.union1d(half, np.linspace(0, 0.25, 4 * parts)) if parts > 1 else half
    edges, (nodes, weights) = np.union1d(half, 1 - half), np.polynomial.legendre.leggauss(12)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
