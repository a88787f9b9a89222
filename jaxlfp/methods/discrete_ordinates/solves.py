"""The solves on given grids: Weeks' method in time, and the steady state.

With W = (σ + A)/(σ − A), the step of Crank and Nicolson,

    exp(tA) = 2 Σ (−1)^k exp(−σt) L_k(2σt) · σ(σ − A)^{−1} W^k,

which inverts the Laplace transform with Laguerre functions. Tapered, the series converges faster
than any power for the slow modes, and gives 0 for the stiff ones. Its solves share one matrix, and
serve a whole range of times.

Source: Weeks, J. ACM 13, 419 (1966). Derivations: "Time" and "Steady states and exit times".
"""

import math
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import erfc

from ...support import blas
from ...support.arrays import Numbers, xp
from ...support.compilation import in_numpy_if_known
from ...support.host import detach
from ...support.scans import scan
from ...support.special import safe_divide
from .factors import condense, factorise, join, solve
from .system import NodalTerms, NodalValues, System

FEWEST_TERMS, MOST_TERMS = 64, 1024
# A series is accurate for σt between about these shares of its number of terms.
_EARLIEST, _LATEST = 0.07, 0.45
_TAPER_AT, _TAPER_SLOPE = 0.6, 1.1  # The taper is ½ at this share of the terms; its steepness.
_SHORTER_SHARE = 0.8  # A series cut to this share of the terms estimates the error.


class WeeksSeries(NamedTuple):
    """One shift σ for each group of times, and the weights of its solves in each time.

    The first weight is that of the initial state. A time has weights of 0 in the other groups.
    The weights of the full series are followed by those of a shorter one.
    """

    shifts: Float[np.ndarray, " groups"]
    weights: Float[np.ndarray, "groups 2 nt 1+terms"]
    elapsed: Float[np.ndarray, "groups nt"]


def weeks_series(times: Numbers, terms: int) -> WeeksSeries:
    """The series of this many terms, for increasing times since the start."""
    elapsed = detach(times)
    ends = [elapsed[-1] or 1.0]
    groups = np.zeros(len(elapsed), int)
    for index in reversed(np.flatnonzero(elapsed)):
        if elapsed[index] < ends[-1] * _EARLIEST / _LATEST:
            ends.append(elapsed[index])
        groups[index] = len(ends) - 1
    shifts = _LATEST * terms / np.array(ends)
    scaled = xp.where(elapsed > 0, shifts[groups] * times, 1.0)
    belongs, is_later = (groups == np.arange(len(ends))[:, None])[..., None], elapsed[:, None] > 0
    full, shorter = (
        belongs * xp.hstack([~is_later, is_later * _weights(scaled, terms, share * terms)])
        for share in (1, _SHORTER_SHARE)
    )
    return WeeksSeries(shifts, xp.stack([full, shorter], axis=1), belongs[..., 0] * times)


def _weights(scaled: Numbers, terms: int, used: float) -> Numbers:
    """For each σt, the weights of a series that is tapered to nothing by `used` terms."""
    functions = [0 * scaled, xp.exp(-scaled)]
    for n in range(terms - 1):  # The recurrence of (−1)^n exp(−σt) L_n(2σt).
        functions.append(((2 * scaled - 2 * n - 1) * functions[-1] - n * functions[-2]) / (n + 1))
    k = np.arange(terms)
    taper = erfc((k / used - _TAPER_AT) * _TAPER_SLOPE * math.sqrt(used)) / 2
    weights = 2 * xp.stack(functions[1:], axis=-1) * taper
    # Solve k is at the time (2k + 1)/σ. A small, smooth correction makes the series exact for a
    # constant and for a steady growth, and so for the total mass.
    moments = np.stack([np.ones(terms), 2.0 * k + 1])
    bumps = moments * np.exp(-((k - used / 3) ** 2) / used)
    misses = xp.stack([np.ones(len(scaled)), scaled], axis=-1) - weights @ moments.T
    return weights + misses @ np.linalg.solve(bumps @ moments.T, bumps)


class Saved(NamedTuple):
    """What a run gives at each of its times: from the full series, and from any shorter one.

    Attributes:
        values, gone: as in a `NodalMass`. The values are summed over v, unless f was asked for.
    """

    values: Float[Array, "series nt cells order nv"]
    gone: Float[Array, "series nt 3"]
    flux: Float[Array, "series nt cells order+1"]
    escape_rate: Float[Array, "series nt 2"]


class Extrapolation(NamedTuple):
    """The cells that lie within each of several cut-offs, and the weight of each solution."""

    keeps: Bool[Array, "n cells 1 1"]
    weights: Float[Array, " n"]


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
    terms: NodalTerms,
    start: NodalValues,
    gone: Array,
    series: WeeksSeries,
    with_f: bool,
    imbalance: float,
    is_late: bool,
) -> tuple[Saved, NodalValues]:
    """The solution at the times of a series, and its values at the last with every velocity.

    If it `is_late`, the series is for exp(t(A + λ)), with λ the slowest rate of decay, and so keeps
    its relative accuracy. It then acts on the time that the particles have yet to spend at each
    node, G = −A⁻¹g. That gives both g and the mass that has yet to leave.
    """
    system = System.of(terms)
    added = system.load(terms.source) + system.inflow()
    to_spend, slowest = _slowest_decay(system, start) if is_late else (start, 0.0)
    in_the_end = gone + _removal_rates(system, to_spend)

    def add(so_far: tuple, group: tuple) -> tuple[tuple, None]:
        shift, weights, elapsed = group
        # Past this rate the solution underflows at every time of the group.
        decay = xp.minimum(slowest, 5000 / xp.maximum(elapsed.max(), 1e-300))
        decays = decay * elapsed.max() > 1

        def either(late: Any, usual: Any) -> Any:
            return xp.where(decays, late(), usual) if is_late else usual

        decay = either(lambda: decay, 0.0)
        shifted = system._replace(rate=system.rate + (shift - decay))
        factors = factorise(shifted)

        def step(before: tuple, _: object) -> tuple[tuple, tuple]:
            values, gone = before
            g = solve(shifted, factors, system.load(shift * values) + added, imbalance)
            leaving = _removal_rates(system, g)
            result = (
                either(lambda: shift * (values - g) + decay * g, g),
                either(lambda: -leaving, gone + leaving / shift),
            )
            return (2 * g - values, gone + 2 * leaving / shift), result

        first = either(lambda: to_spend, start), gone
        later = scan(step, first, np.arange(weights.shape[-1] - 1))[1]
        values, left = (
            xp.concatenate([a[None], b]) for a, b in zip((start, gone), later, strict=True)
        )
        offset = either(lambda: weights[..., 1:].sum(-1, keepdims=True) * in_the_end, 0.0)
        weights = weights * xp.exp(-decay * elapsed)[:, None]
        # The flux is not linear in g where a wall injects, but there each time's weights sum to 1.
        each = _saved(system, values, left, values, with_f)
        saved = Saved(*(xp.tensordot(weights, part, axes=1) for part in each))
        more = saved._replace(gone=saved.gone + offset), xp.tensordot(weights[0, -1], values, 1)
        return jax.tree.map(operator.add, so_far, more), None

    blank = _saved(system, start, gone, start, with_f)
    zeros = Saved(*(xp.zeros((*series.weights.shape[1:3], *part.shape)) for part in blank))
    return scan(add, (zeros, xp.zeros_like(start)), series)[0]


def _slowest_decay(system: System, start: NodalValues) -> tuple[NodalValues, Any]:
    """−A⁻¹ times the start, and the slowest rate of decay, by inverse iteration."""
    factors, fixed = factorise(system), detach(system)
    to_spend = solve(system, factors, system.load(start))

    def iterate(g: NodalValues, _: object) -> tuple[NodalValues, Any]:
        g = solve(fixed, factors, fixed.load(g), 1e-6)
        time = (fixed.weights * abs(g.sum(-1))).sum()
        return g / time, 1 / time

    rate = scan(iterate, abs(detach(to_spend)), np.arange(16))[1][-1]
    return to_spend, xp.nan_to_num(rate, posinf=0.0)


@blas.one_thread()
@in_numpy_if_known
def solve_steady(
    terms: NodalTerms, with_f: bool, far: Extrapolation | None
) -> tuple[Saved, NodalValues]:
    """The state in which what is added leaves again, and its values with every velocity."""
    system = System.of(terms)
    g = _on_the_whole_line(system, system.load(terms.source) + system.inflow(), far)
    return _saved(system, g[None, None], np.zeros((1, 1, 3)), g[None, None], with_f), g


@blas.one_thread()
@in_numpy_if_known
def solve_closed(
    terms: NodalTerms,
    mass: Array,
    pin: Any,
    with_f: bool,
    known: Equilibrium | None,
    far: Extrapolation | None,
) -> tuple[Saved, NodalValues]:
    """The steady state of a closed system, with this mass.

    Mass is both added and removed at the one node where `pin` is not 0, which changes nothing.
    Where an equilibrium is `known`, the solve is for the departure from it, and keeps its mass.
    """
    system = System.of(terms)
    right_side = pin[..., None] * system.balance
    base = xp.zeros_like(right_side)
    if known is not None:
        base = xp.where(known.applies, known.values, base)
        defect = xp.where(system.balance, 0.0, System.of(known.balanced)(base) - system(base))
        right_side = xp.where(known.applies, defect, right_side)
    solved = _on_the_whole_line(system.pinned(pin), right_side, far)
    scale = safe_divide(mass, (system.weights * (base + solved).sum(-1)).sum())
    g, flowing = (base + solved) * scale, solved * scale  # The equilibrium has no flux.
    return _saved(system, g[None, None], np.zeros((1, 1, 3)), flowing[None, None], with_f), g


def _on_the_whole_line(system: System, right_side: NodalValues, far: Extrapolation | None) -> Any:
    """The solution, extrapolated from several cut-offs if the cells do not go far enough.

    The cells past a cut-off get the width 0, so all the solves share the inverses of the others.
    """
    if far is None:
        return solve(system, factorise(system), right_side)
    condensed = condense(system)

    def add(total: NodalValues, row: tuple) -> tuple[NodalValues, None]:
        keeps, weight = row
        shorter = system._replace(weights=system.weights * keeps[..., 0])
        g = solve(shorter, join(shorter, condensed, keeps), right_side * keeps)
        return total + weight * g * keeps, None

    return scan(add, xp.zeros_like(right_side), far)[0]


def _removal_rates(system: System, g: NodalValues) -> Float[Array, " 3"]:
    """The rates at which mass leaves: to the left, to the right, and by loss."""
    lost = (system.weights * system.rate * g.sum(-1)).sum()
    return xp.append(system.escape_rate(g), lost)


def _saved(system: System, g: Any, gone: Any, flowing: Any, with_f: bool) -> Saved:
    """What is saved of these values, which may have leading axes."""
    values = g if with_f else g.sum(-1, keepdims=True)
    return Saved(values, gone, system.flux(flowing), system.escape_rate(g))
