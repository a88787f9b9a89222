"""Linear motion by adaptive quadrature in SciPy, which shares no code with the package."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import mpmath as mp
import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

_FORGOTTEN = 60  # After this many decay times a response is 0, or constant.


@dataclass(frozen=True)
class Case:
    """dx = v dt and dv = (force − stiffness·x − friction·v) dt + dL, from a Gaussian in x and v."""

    t: float
    s: float
    friction: float = 1.0
    noise: float = 1.0
    skew: float = 0.0
    force: float = 0.0
    stiffness: float = 0.0
    at: float = 0.0
    drift: float = 0.0
    size: float = 0.0
    width: float = 0.0

    @cache  # noqa: B019 (a case is a value, and there are few)
    def propagator(self):
        """The matrix that takes (x, v, 1) through the time t without noise, in 50 digits."""
        with mp.workdps(50):
            rates = [[0, 1, 0], [-self.stiffness, -self.friction, self.force], [0, 0, 0]]
            return np.array(mp.expm(mp.matrix(rates) * self.t).tolist(), float)

    def centre(self):
        """Where the noiseless particle is, and its velocity."""
        return (self.propagator() @ [self.at, self.drift, 1.0])[:2]

    def response(self, u, k, xi):
        """k·x + ξ·v at a time u after a unit kick in v."""
        half = self.friction / 2
        gap = np.sqrt(complex(half**2 - self.stiffness))
        slow = self.stiffness / (half + gap) if self.stiffness else 0.0
        x = np.exp(-slow * u) * (-np.expm1(-2 * gap * u) / (2 * gap) if gap else u)
        return (k * x + xi * (np.exp(-(half + gap) * u) - slow * x)).real

    @cache  # noqa: B019
    def jumps(self, k, xi):
        """D ∫ |q|^{2s} (1 + iβ sign q tan πs) du, for the response q."""
        half, index = self.friction / 2, 2 * self.s
        gap = np.sqrt(complex(half**2 - self.stiffness))
        slow = (self.stiffness / (half + gap)).real if self.stiffness else self.friction
        end = min(self.t, _FORGOTTEN / (min(index, 1) * slow)) if slow else self.t
        first = min(end, 1 / (self.friction + self.stiffness**0.5 + 1 / self.t)) / 4
        cuts = [0, *np.geomspace(first, end, 30), *np.linspace(0, end, int(gap.imag * end) + 2)]
        cuts = np.unique(np.minimum(cuts, end))

        def q(u):
            return self.response(u, k, xi)

        zeros = [brentq(q, a, b, xtol=1e-300) for a, b in pairwise(cuts) if q(a) * q(b) < 0]
        twist = 1j * self.skew * np.tan(np.pi * self.s)
        total = abs(q(self.t)) ** index * (self.t - end) * (1 + twist * np.sign(q(self.t)))
        for a, b in pairwise(np.unique([*cuts, *zeros])):
            piece = quad(lambda u: abs(q(u)) ** index, a, b, epsabs=0, epsrel=1e-13, full_output=1)
            total += piece[0] * (1 + twist * np.sign(q((a + b) / 2)))
        return self.noise * total

    def widths(self, k, xi):
        """The standard deviation that the initial state gives to k·x + ξ·v."""
        return np.hypot(*(np.array([k, xi]) @ self.propagator()[:2, :2] * [self.size, self.width]))

    def transform(self, k, xi=0.0):
        """⟨exp(−i(kx + ξv))⟩."""
        phase = self.centre() @ [k, xi]
        return np.exp(-1j * phase - self.widths(k, xi) ** 2 / 2 - self.jumps(k, xi))

    def scale(self, k=1.0, xi=0.0):
        """The width of the law of k·x + ξ·v."""
        return self.widths(k, xi) + self.jumps(k, xi).real ** (0.5 / self.s)

    def projection(self, points, k=1.0, xi=0.0):
        """The density of k·x + ξ·v. By default that is the density in x."""
        scale, index = self.scale(k, xi), 2 * self.s
        jumps, gaussian = self.jumps(k, xi) / scale**index, self.widths(k, xi) / scale

        # Near s = 1/2 skew moves the law by many widths, which would make the transform ring.
        lean = jumps.imag * (abs(self.s - 0.5) < 0.05)

        def transform(r):
            return np.exp(1j * lean * r - jumps * r**index - (gaussian * r) ** 2 / 2)

        reach = brentq(lambda r: jumps.real * r**index + (gaussian * r) ** 2 / 2 - 42, 0, 1e12)
        cuts = [0, *np.geomspace(1e-10, reach, 60)]

        def at(y):
            options = {"wvar": y, "epsabs": 1e-15, "limit": 200, "full_output": 1}
            return sum(
                quad(lambda r: transform(r).real, a, b, weight="cos", **options)[0]
                - quad(lambda r: transform(r).imag, a, b, weight="sin", **options)[0]
                for a, b in pairwise(cuts)
            )

        scaled = (np.asarray(points, float) - self.centre() @ [k, xi]) / scale
        return np.vectorize(at)(scaled - lean) / (np.pi * scale)
