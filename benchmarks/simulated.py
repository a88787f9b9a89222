"""Simulated records and breakthrough curves, from SciPy. They share no code with the package."""

import numpy as np
from scipy.signal import lfilter
from scipy.stats import levy_stable


def jumps(rng, s, skew, shape, ndim=1):
    """Stable vectors along a last axis, whose transform is exp(−|k|^{2s}) without skew."""
    if ndim == 1:
        return levy_stable.rvs(2 * s, skew, size=(*shape, 1), random_state=rng)
    scale = np.cos(np.pi * s / 2) ** (1 / s)
    mixing = levy_stable.rvs(s, 1, scale=scale, size=(*shape, 1), random_state=rng) if s < 1 else 1
    return np.sqrt(2 * mixing) * rng.normal(size=(*shape, ndim))


def paths(rng, s, friction, noise, dt, points, tracks, force=0.0, skew=0.0, ndim=1, parts=16):
    """x and v of shape (points, tracks, ndim), from a thermal velocity, by small steps."""
    h = dt / parts
    decay, thermal = np.exp(-friction * h), (noise / (2 * s * friction)) ** (0.5 / s)
    kicks = thermal * jumps(rng, s, skew, (points * parts, tracks), ndim)
    kicks[1:] *= (1 - decay ** (2 * s)) ** (0.5 / s)
    v = lfilter([1], [1, -decay], kicks, axis=0) + np.asarray(force) / friction
    x = h * (np.cumsum(v, 0) - v / 2)
    return x[::parts], v[::parts]


def breakthrough(seed, count=60, noise=0.01):
    """A station's series with errors, and the s, skew, force and noise of the limit behind it.

    The distance and the speed span six decades each, and the width three decades of the distance.
    """
    rng = np.random.default_rng(seed)
    s, skew = rng.uniform(0.3, 0.95), rng.choice([-1, 1]) * rng.uniform(0.2, 0.95)
    distance, speed = 10 ** rng.uniform(-3, 3, 2)
    width, arrival = distance * 10 ** rng.uniform(-3.5, -0.7), distance / speed
    coefficient = width ** (2 * s) / arrival
    force = (distance - skew * np.tan(np.pi * s) * width) / arrival
    t = arrival * np.exp(width / distance * np.sinh(np.linspace(-2.6, 2.6, count)))
    scale = (coefficient * t) ** (0.5 / s)
    density = levy_stable.pdf((distance - force * t) / scale, 2 * s, skew) / scale
    density += noise * density.max() * rng.normal(size=count)
    return (t, distance, density), {"s": s, "skew": skew, "force": force, "noise": coefficient}
