"""The two compiled computations on given grids: the evolution in time, and the steady state."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..support.precision import compiled
from .factors import factorise, solve
from .laguerre import Series
from .system import System, Terms, Values


class Content(eqx.Module):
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

    content: Content
    shortened: Content
    flux: Float[Array, "nt cells order+1"]
    shortened_flux: Float[Array, "nt cells order+1"]
    escape_rate: Float[Array, "nt 2"]
    last: Content


class Equilibrium(NamedTuple):
    """The steady state of the `balanced` terms, which `applies` if they are those of the run."""

    values: Values
    balanced: Terms
    applies: Bool[Array, ""]


@compiled
def evolve(terms: Terms, start: Content, series: Series, with_f: bool) -> Frames:
    """The solution at the times of a series."""
    system = System.of(terms)

    def solves(shift: Array) -> Content:
        shifted = dataclasses.replace(system, rate=system.rate + shift)
        factors = factorise(shifted)

        def step(before: Content, _: None) -> tuple[Content, Content]:
            g = solve(shifted, factors, shifted.load(shift * before.values + terms.source))
            middle = Content(g, before.gone + _leaving(system, g) / shift)
            return jax.tree.map(lambda now, then: 2 * now - then, middle, before), middle

        later = jax.lax.scan(step, start, length=series.weights.shape[-1] - 1)[1]
        return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start, later)

    def group(shift: Array, weights: Array, shorter: Array) -> Frames:
        def total(weights: Array, tree: Any) -> Any:
            return jax.tree.map(lambda each: jnp.tensordot(weights, each, axes=1), tree)

        states = solves(shift)
        kept, fluxes = _kept(states, with_f), jax.vmap(system.flux)(states.values)
        # The flux is not linear in g where a wall injects, but each time's weights sum to 1.
        return Frames(
            total(weights, kept),
            total(shorter, kept),
            total(weights, fluxes),
            total(shorter, fluxes),
            total(weights, jax.vmap(system.escape_rate)(states.values)),
            total(weights[-1], states),
        )

    def add(so_far: Frames, row: Any) -> tuple[Frames, None]:
        return jax.tree.map(jnp.add, so_far, group(*row)), None

    return jax.lax.scan(add, _blank(start, series.weights.shape[1], with_f), series)[0]


@compiled
def settle(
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
    content = _kept(Content(g[None], jnp.zeros((1, 3))), with_f)
    last = Content(g, jnp.zeros(3))
    return Frames(content, content, flux, flux, system.escape_rate(g)[None], last)


def _blank(start: Content, times: int, with_f: bool) -> Frames:
    kept = jax.tree.map(lambda each: jnp.zeros((times, *each.shape)), _kept(start, with_f))
    cells, order, _ = start.values.shape
    flux, last = jnp.zeros((times, cells, order + 1)), jax.tree.map(jnp.zeros_like, start)
    return Frames(kept, kept, flux, flux, jnp.zeros((times, 2)), last)


def _leaving(system: System, g: Values) -> Float[Array, " 3"]:
    lost = (system.cells.weights * system.rate * g.sum(-1)).sum()
    return jnp.append(system.escape_rate(g), lost)


def _kept(content: Content, with_f: bool) -> Content:
    return content if with_f else Content(content.values.sum(-1, keepdims=True), content.gone)
