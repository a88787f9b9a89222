"""The two compiled solves on given grids: Weeks' method in time, and the steady state.

With W = (σ + A)/(σ − A), the step of Crank and Nicolson,

    exp(tA) = 2 Σ (−1)^k exp(−σt) L_k(2σt) · σ(σ − A)^{−1} W^k,

which inverts the Laplace transform with Laguerre functions. Tapered, the series converges faster
than any power for the slow modes, and gives 0 for the stiff ones. Its solves share one matrix, and
serve a whole range of times.

Source: Weeks, J. ACM 13, 419 (1966). Derivations: "Time" and "Steady states and exit times".
"""

import dataclasses
import functools
import math
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import erfc

from ...support.host import Numbers, numpy_for, on_host
from ...support.precision import compiled, compiled_quickly
from ...support.tracing import is_concrete
from .factors import factorise, solve
from .system import NodalValues, System, Terms

FEWEST_TERMS, MOST_TERMS = 64, 1024
# A series is accurate for σt between about these shares of its number of terms.
_EARLIEST, _LATEST = 0.07, 0.45
_TAPER_AT, _TAPER_SLOPE = 0.6, 1.1
_FEWER = 0.8  # A series cut to this share of the terms estimates the error.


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
        for share in (1, _FEWER)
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


class NodalMass(eqx.Module):
    """The mass at the nodes, and the mass that has `gone`: to the left, to the right, by loss."""

    values: Float[Array, "*nt cells order nv"]
    gone: Float[Array, "*nt 3"]


class Frames(NamedTuple):
    """What a run gives at each of its times.

    Attributes:
        content: with the sum over v as its only velocity, unless f was asked for.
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
    """The steady state of the `balanced` terms, which `applies` if they are those of the run."""

    values: NodalValues
    balanced: Terms
    applies: Bool[Array, ""]


def solve_transient(terms: Terms, start: NodalMass, series: WeeksSeries, with_f: bool) -> Frames:
    """The solution at the times of a series. A plain call sums its groups on the host."""
    if not is_concrete((terms, start)):
        return _in_one_program(terms, start, series, with_f)
    system, groups = _system(terms), map(WeeksSeries._make, zip(*series, strict=True))
    each = (_group(system, terms.source, start, group, with_f) for group in groups)
    return functools.reduce(_added, each)


@compiled
def _in_one_program(terms: Terms, start: NodalMass, series: WeeksSeries, with_f: bool) -> Frames:
    system = System.of(terms)

    def add(so_far: Frames, group: WeeksSeries) -> tuple[Frames, None]:
        return _added(so_far, _group(system, terms.source, start, group, with_f)), None

    return jax.lax.scan(add, _blank(start, series.weights.shape[1], with_f), series)[0]


_system = compiled_quickly(System.of)


def _added(one: Frames, other: Frames) -> Frames:
    return jax.tree.map(operator.add, one, other)


def _group(
    system: System, source: NodalValues, start: NodalMass, group: WeeksSeries, with_f: bool
) -> Frames:
    """What the solves with one shift add to each time."""
    shift, weights, shorter = group
    states, fluxes, rates = on_host(_solves(system, source, start, shift, weights.shape[-1] - 1))
    xp, kept = numpy_for(states, group), _kept(states, with_f)

    def total(weights: Numbers, tree: Any) -> Any:
        return jax.tree.map(lambda each: xp.tensordot(weights, each, axes=1), tree)

    # The flux is not linear in g where a wall injects, but each time's weights sum to 1.
    return Frames(
        total(weights, kept),
        total(shorter, kept),
        total(weights, fluxes),
        total(shorter, fluxes),
        total(weights, rates),
        total(weights[-1], states),
    )


@compiled
def _solves(
    system: System, source: NodalValues, start: NodalMass, shift: Numbers, count: int
) -> tuple[NodalMass, Array, Array]:
    """The start and so many solves after it, with their fluxes and their rates of escape."""
    shifted = dataclasses.replace(system, rate=system.rate + shift)
    factors = factorise(shifted)

    def step(before: NodalMass, _: None) -> tuple[NodalMass, NodalMass]:
        g = solve(shifted, factors, shifted.load(shift * before.values + source))
        middle = NodalMass(g, before.gone + _leaving(system, g) / shift)
        return jax.tree.map(lambda now, then: 2 * now - then, middle, before), middle

    later = jax.lax.scan(step, start, length=count)[1]
    states = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start, later)
    return states, jax.vmap(system.flux)(states.values), jax.vmap(system.escape_rate)(states.values)


@compiled
def solve_steady(
    terms: Terms, mass: Array, pin: Any, with_f: bool, known: Equilibrium | None = None
) -> Frames:
    """The state in which what is added leaves again.

    In a closed system nothing does either. Mass is then both added and removed at the one node
    where `pin` is not 0, which changes nothing, and the result is scaled to this `mass`. Where an
    equilibrium is `known`, the solve is for the departure from it, and keeps its mass.
    """
    system = System.of(terms)
    pinned = dataclasses.replace(system, pin=pin)
    right_side = system.load(terms.source) + pin[..., None] * system.balance
    base = jnp.zeros_like(right_side)
    if known is not None:
        base = jnp.where(known.applies, known.values, base)
        defect = jnp.where(system.balance, 0.0, System.of(known.balanced)(base) - system(base))
        right_side = jnp.where(known.applies, defect, right_side)
    solved = solve(pinned, factorise(pinned), right_side)
    is_closed, total = pin.any(), (system.cells.weights * (base + solved).sum(-1)).sum()
    scale = jnp.where(is_closed, mass / jnp.where(is_closed & (total != 0), total, 1.0), 1.0)
    g, flux = (base + solved) * scale, system.flux(solved * scale)[None]  # The base has no flux.
    content = _kept(NodalMass(g[None], jnp.zeros((1, 3))), with_f)
    last = NodalMass(g, jnp.zeros(3))
    return Frames(content, content, flux, flux, system.escape_rate(g)[None], last)


def _blank(start: NodalMass, times: int, with_f: bool) -> Frames:
    kept = jax.tree.map(lambda each: jnp.zeros((times, *each.shape)), _kept(start, with_f))
    cells, order, _ = start.values.shape
    flux, last = jnp.zeros((times, cells, order + 1)), jax.tree.map(jnp.zeros_like, start)
    return Frames(kept, kept, flux, flux, jnp.zeros((times, 2)), last)


def _leaving(system: System, g: NodalValues) -> Float[Array, " 3"]:
    lost = (system.cells.weights * system.rate * g.sum(-1)).sum()
    return jnp.append(system.escape_rate(g), lost)


def _kept(content: NodalMass, with_f: bool) -> NodalMass:
    return content if with_f else NodalMass(content.values.sum(-1, keepdims=True), content.gone)
