"""The solves on given grids: Weeks' method in time, and the steady state.

With W = (σ + A)/(σ − A), the step of Crank and Nicolson,

    exp(tA) = 2 Σ (−1)^k exp(−σt) L_k(2σt) · σ(σ − A)^{−1} W^k,

which inverts the Laplace transform with Laguerre functions. Tapered, the series converges faster
than any power for the slow modes, and gives 0 for the stiff ones. Its solves share one matrix, and
serve a whole range of times.

Source: Weeks, J. ACM 13, 419 (1966). Derivations: "Time" and "Steady states and exit times".
"""

import dataclasses
import math
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import erfc

from ...support import blas
from ...support.host import numpy_for
from ...support.precision import in_numpy_if_known
from ...support.scans import scan
from ...support.special import relative
from ..cell_state import NodalMass
from .factors import factorise, solve
from .system import NodalTerms, NodalValues, System

FEWEST_TERMS, MOST_TERMS = 64, 1024
# A series is accurate for σt between about these shares of its number of terms.
_EARLIEST, _LATEST = 0.07, 0.45
_TAPER_AT, _TAPER_SLOPE = 0.6, 1.1  # The taper is ½ at this share of the terms; its steepness.
_SHORTER_SHARE = 0.8  # A series cut to this share of the terms estimates the error.


class WeeksSeries(NamedTuple):
    """One shift σ for each group of times, and the weights of its solves in each time.

    The first weight is that of the initial state. A time has weights of 0 in the other groups.
    """

    shifts: Float[np.ndarray, " groups"]
    weights: Float[np.ndarray, "groups nt 1+terms"]
    shorter: Float[np.ndarray, "groups nt 1+terms"]


def weeks_series(elapsed: np.ndarray, terms: int) -> WeeksSeries:
    """The series of this many terms, for increasing times since the start."""
    ends = [elapsed[-1] or 1.0]
    groups = np.zeros(len(elapsed), int)
    for index in reversed(np.flatnonzero(elapsed)):
        if elapsed[index] < ends[-1] * _EARLIEST / _LATEST:
            ends.append(elapsed[index])
        groups[index] = len(ends) - 1
    shifts = _LATEST * terms / np.array(ends)
    scaled = np.where(elapsed > 0, shifts[groups] * elapsed, 1.0)
    belongs, is_later = (groups == np.arange(len(ends))[:, None])[..., None], elapsed[:, None] > 0
    full, shorter = (
        belongs * np.hstack([~is_later, is_later * _weights(scaled, terms, share * terms)])
        for share in (1, _SHORTER_SHARE)
    )
    return WeeksSeries(shifts, full, shorter)


def _weights(scaled: np.ndarray, terms: int, used: float) -> np.ndarray:
    """For each σt, the weights of a series that is tapered to nothing by `used` terms."""
    functions = [np.zeros_like(scaled), np.exp(-scaled)]
    for n in range(terms - 1):  # The recurrence of (−1)^n exp(−σt) L_n(2σt).
        functions.append(((2 * scaled - 2 * n - 1) * functions[-1] - n * functions[-2]) / (n + 1))
    k = np.arange(terms)
    taper = erfc((k / used - _TAPER_AT) * _TAPER_SLOPE * math.sqrt(used)) / 2
    weights = 2 * np.stack(functions[1:], axis=-1) * taper
    # Solve k is at the time (2k + 1)/σ. A small, smooth correction makes the series exact for a
    # constant and for a steady growth, and so for the total mass.
    moments = np.stack([np.ones(terms), 2.0 * k + 1])
    bumps = moments * np.exp(-((k - used / 3) ** 2) / used)
    misses = np.stack([np.ones_like(scaled), scaled], axis=-1) - weights @ moments.T
    return weights + misses @ np.linalg.solve(bumps @ moments.T, bumps)


class Frames(NamedTuple):
    """What a run gives at each of its times.

    Attributes:
        content: the masses at the nodes. They are summed over v, unless f was asked for.
        shortened, shortened_flux: the content and the flux from the shorter series in time.
        last: the content at the last time, with every velocity.
    """

    content: NodalMass
    shortened: NodalMass
    flux: Float[Array, "nt cells order+1"]
    shortened_flux: Float[Array, "nt cells order+1"]
    escape_rate: Float[Array, "nt 2"]
    last: NodalMass


class Equilibrium(NamedTuple):
    """Boltzmann's steady state for the terms `balanced`.

    `applies` says whether those equal the run's own terms, which may not be known until run time.
    """

    values: NodalValues
    balanced: NodalTerms
    applies: Bool[Array, ""]


@blas.one_thread()
@in_numpy_if_known
def solve_transient(
    terms: NodalTerms, start: NodalMass, series: WeeksSeries, with_f: bool, imbalance: float
) -> Frames:
    """The solution at the times of a series."""
    system = System.of(terms)

    def add(so_far: Frames, group: tuple) -> tuple[Frames, None]:
        more = _group_frames(system, terms.source, start, WeeksSeries(*group), with_f, imbalance)
        return jax.tree.map(operator.add, so_far, more), None

    return scan(add, _zero_frames(start, series.weights.shape[1], with_f), series)[0]


def _group_frames(
    system: System,
    source: NodalValues,
    start: NodalMass,
    group: WeeksSeries,
    with_f: bool,
    imbalance: float,
) -> Frames:
    """The contribution to every saved time from the solves with one shift."""
    (shift, weights, shorter), xp = group, numpy_for(system)
    shifted = dataclasses.replace(system, rate=system.rate + shift)
    factors, added = factorise(shifted), system.load(source) + system.inflow()

    def step(before: tuple, _: object) -> tuple[tuple, tuple]:
        values, gone = before
        g = solve(shifted, factors, system.load(shift * values) + added, imbalance)
        leaving = _removal_rates(system, g) / shift
        return (2 * g - values, gone + 2 * leaving), (g, gone + leaving)

    first = start.values, start.gone
    later = scan(step, first, np.arange(weights.shape[-1] - 1))[1]
    states = NodalMass(*(xp.concatenate([a[None], b]) for a, b in zip(first, later, strict=True)))
    # The flux is not linear in g where a wall injects, but each time's weights sum to 1.
    kept, fluxes = _saved(states, with_f), system.flux(states.values)

    def total(weights: Any, tree: Any) -> Any:
        return jax.tree.map(lambda each: xp.tensordot(weights, each, axes=1), tree)

    return Frames(
        total(weights, kept),
        total(shorter, kept),
        total(weights, fluxes),
        total(shorter, fluxes),
        total(weights, system.escape_rate(states.values)),
        total(weights[-1], states),
    )


@blas.one_thread()
@in_numpy_if_known
def solve_steady(terms: NodalTerms, with_f: bool) -> Frames:
    """The state in which what is added leaves again."""
    system = System.of(terms)
    g = solve(system, factorise(system), system.load(terms.source) + system.inflow())
    return _steady_frames(system, g, g, with_f)


@blas.one_thread()
@in_numpy_if_known
def solve_closed(
    terms: NodalTerms, mass: Array, pin: Any, with_f: bool, known: Equilibrium | None
) -> Frames:
    """The steady state of a closed system, with this mass.

    Mass is both added and removed at the one node where `pin` is not 0, which changes nothing.
    Where an equilibrium is `known`, the solve is for the departure from it, and keeps its mass.
    """
    xp, system = numpy_for(terms), System.of(terms)
    pinned, right_side = system.pinned(pin), pin[..., None] * system.balance
    base = xp.zeros_like(right_side)
    if known is not None:
        base = xp.where(known.applies, known.values, base)
        defect = xp.where(system.balance, 0.0, System.of(known.balanced)(base) - system(base))
        right_side = xp.where(known.applies, defect, right_side)
    solved = solve(pinned, factorise(pinned), right_side)
    scale = relative(mass, (system.cells.weights * (base + solved).sum(-1)).sum())
    # The equilibrium has no flux.
    return _steady_frames(system, (base + solved) * scale, solved * scale, with_f)


def _steady_frames(system: System, g: NodalValues, flowing: NodalValues, with_f: bool) -> Frames:
    content, flux = _saved(NodalMass(g[None], np.zeros((1, 3))), with_f), system.flux(flowing[None])
    last = NodalMass(g, np.zeros(3))
    return Frames(content, content, flux, flux, system.escape_rate(g[None]), last)


def _zero_frames(start: NodalMass, times: int, with_f: bool) -> Frames:
    """Frames of zeros, to which the groups are added."""
    xp, (cells, order, _) = numpy_for(start), start.values.shape
    kept = jax.tree.map(lambda each: xp.zeros((times, *each.shape)), _saved(start, with_f))
    flux, last = xp.zeros((times, cells, order + 1)), jax.tree.map(xp.zeros_like, start)
    return Frames(kept, kept, flux, flux, xp.zeros((times, 2)), last)


def _removal_rates(system: System, g: NodalValues) -> Float[Array, " 3"]:
    """The rates at which mass leaves: to the left, to the right, and by loss."""
    lost = (system.cells.weights * system.rate * g.sum(-1)).sum()
    return numpy_for(g).append(system.escape_rate(g), lost)


def _saved(content: NodalMass, with_f: bool) -> NodalMass:
    """The content as it is saved: summed over v, unless f was asked for."""
    return content if with_f else NodalMass(content.values.sum(-1, keepdims=True), content.gone)
