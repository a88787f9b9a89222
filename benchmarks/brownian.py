"""Brownian motion with a drift between absorbing walls at ±1, from its two classical series."""

import numpy as np


def exit_density(t, side, start, force, noise):
    """The density in time of an exit by the side −1 or 1. It keeps its relative accuracy."""
    t, side = (np.asarray(z, float)[..., None] for z in (t, side))
    distance, toward = 1 - side * start, side * force
    images = distance + 4 * np.arange(-20, 21)
    early = images * np.exp(-(images**2) / (4 * noise * t)) / np.sqrt(4 * np.pi * noise * t**3)
    k = np.arange(1, 42) * np.pi / 2
    late = noise * k * np.sin(k * distance) * np.exp(-noise * k**2 * t)
    tilt = np.exp(toward * (distance - toward * t / 2) / (2 * noise))
    return (tilt * np.where(noise * t < 1, early, late)).sum(-1)


def exit_probability(t, side, start, force, noise):
    """The probability of an exit by that side before t, by Gauss's rule in ln t."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    times = np.asarray(t, float)[..., None] * np.exp(-12 * (1 + nodes))
    return (
        12
        * (times * exit_density(times, np.asarray(side)[..., None], start, force, noise))
        @ weights
    )
