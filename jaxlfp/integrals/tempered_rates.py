"""Tempered jumps on a stretched lattice, as rates between its nodes, by product integration.

In each cell, Gauss's rule weighs the density of the jumps against the polynomials that interpolate
in the index of the nodes. Jumps within one cell meet one central polynomial, on a graded rule. So
it holds however much shorter than a cell the jumps are.

Source: Linz, Analytical and Numerical Methods for Volterra Equations (1985), chapter 8.
Derivations: "Tempered and mixed noise".
"""

import functools
from typing import Any

import numpy as np

from ..model.noise import LEAST_TEMPERING, Noise
from ..support.arrays import Numbers, xp
from ..support.special import abs_power
from .panels import rule

_REACH = 4  # The nodes on each side of a point that its polynomial goes through.
_IN_A_CELL, _GRADED, _FOR_A_POWER = 6, 32, 48  # The nodes of three Gauss rules.
_DEPTH = 10.0  # Jumps below exp(−this) of a cell count only by their first two moments.
_DECAY = 37.0


def tempered_rates(law: Noise, separations: Numbers) -> Any:
    """The rates for a unit strength, of the jumps that end within the first node past each end."""
    count, skew = len(separations), 0.0 if law.skew is None else law.skew
    rows = np.arange(count)[:, None]

    def weighed(values: Any, rule: tuple[np.ndarray, ...], is_used: Any = True) -> Any:
        """The integral of each polynomial, from the separations at the nodes of its stencil."""
        z, slope = values @ rule[0], values @ rule[1]
        distance = xp.where(is_used, abs(z), 1.0)
        density = xp.exp(-(1 + law.index) * xp.log(distance) - law.tempering * distance)
        return (density * (slope * (is_used * (1 + skew * xp.sign(z))))) @ (rule[0] * rule[2]).T

    cells = xp.stack([separations[:, at : at + count + 1] for at in range(2 * _REACH)], axis=-1)
    is_apart = ~np.isin(np.arange(count + 1) - rows, [0, 1])[..., None]
    shares = weighed(cells, _in_a_cell(), is_apart)
    far = sum(xp.pad(shares[..., at], ((0, 0), (at, 7 - at))) for at in range(2 * _REACH))

    own, (powers, graded) = separations[rows, rows + np.arange(2 * _REACH + 1)], _around_a_node()
    slope, bend = (own @ powers[1])[:, None], (own @ powers[2])[:, None]
    first = powers[1] / slope
    half_of_second = (powers[2] - bend * first) / slope**2
    cut = slope * np.exp(-_DEPTH)
    mean, square = _moments(law, cut)
    # The cuts on the two sides differ, by twice the bend times the square of the depth.
    mean += 2 * law.jump_rate * bend * np.exp(-2 * _DEPTH) * _density(law, cut, 1 - law.index) / cut
    near = law.jump_rate * weighed(own, graded) + mean * first + square * half_of_second
    steps = np.arange(separations.shape[1]) - rows
    is_near = (steps >= 0) & (steps <= 2 * _REACH)
    return law.jump_rate * far + is_near * near[rows, steps.clip(0, 2 * _REACH)]


def integral_beyond(law: Noise, power: Any, distance: Numbers) -> Any:
    """∫z^{power−1}·exp(−λz) dz from a distance on."""
    span = xp.log1p(_DECAY / (distance * xp.maximum(law.tempering, LEAST_TEMPERING)))
    span = xp.minimum(span, _DECAY / xp.maximum(-power, 1e-3))
    return _over_a_span(law, power, distance, span)


def _moments(law: Noise, cut: Numbers) -> tuple[Any, Any]:
    """The first two moments of the jumps up to a size, by parts, in which s = 1 is regular."""
    top = xp.minimum(cut, _DECAY / xp.maximum(law.tempering, LEAST_TEMPERING))

    def below(power: Any) -> Any:
        return -_over_a_span(law, power, top, -_DECAY / xp.maximum(power, 1.0) + 0 * top)

    rest = 2 - law.index
    square = 2 * law.small_jump_rate * (_density(law, cut, rest) + law.tempering * below(rest + 1))
    if law.skew is None:
        return 0.0, square
    # For s > ½ the longer jumps' mean is taken out instead.
    others = xp.where(law.s < 0.5, below(rest), -integral_beyond(law, rest, cut))
    mean = _density(law, cut, rest - 1) + law.tempering * others
    return 2 * law.skew * law.jump_rate / (rest - 1) * mean, square


def _density(law: Noise, z: Numbers, power: Any) -> Any:
    return abs_power(z, power) * xp.exp(-law.tempering * z)


def _over_a_span(law: Noise, power: Any, start: Numbers, span: Numbers) -> Any:
    """∫z^{power−1}·exp(−λz) dz, over this span of ln z from a start."""
    gauss = rule(_FOR_A_POWER, closed=False)
    z = start[..., None] * xp.exp(span[..., None] * (1 + gauss.nodes) / 2)
    return span / 2 * (_density(law, z, power) @ gauss.weights)


def _sampled(powers: np.ndarray, u: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The polynomials with these coefficients at the points u, their slopes, and the weights."""
    polynomial = np.polynomial.polynomial
    return polynomial.polyval(u, powers), polynomial.polyval(u, polynomial.polyder(powers)), weights


def _lagrange_powers(nodes: np.ndarray) -> np.ndarray:
    """A column of coefficients for each node's polynomial. Whole nodes keep each 0 exact."""
    columns = [np.poly(nodes[nodes != at])[::-1] / np.prod(at - nodes[nodes != at]) for at in nodes]
    return np.transpose(columns)


@functools.cache
def _in_a_cell() -> tuple[np.ndarray, ...]:
    gauss, nodes = rule(_IN_A_CELL, closed=False), np.arange(1.0 - _REACH, _REACH + 1)
    return _sampled(_lagrange_powers(nodes), (1 + gauss.nodes) / 2, gauss.weights / 2)


@functools.cache
def _around_a_node() -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """The central polynomials less their constant terms, and the graded rule on both sides."""
    gauss, powers = rule(_GRADED, closed=False), _lagrange_powers(np.arange(-_REACH, _REACH + 1.0))
    powers[0], u = 0.0, np.exp(-_DEPTH * (1 + gauss.nodes) / 2)
    return powers, _sampled(powers, np.append(u, -u), np.tile(_DEPTH / 2 * gauss.weights * u, 2))
