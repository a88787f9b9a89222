"""f on the open line, as its sources and the propagators that have acted on them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array

from ...model.boundaries import Names
from ...model.grid import Grid
from ...model.state import State
from ...stable import standard
from ...support.arguments import Scalar
from ...support.arrays import xp
from ...support.checks import Check, worst
from ...support.host import on_host
from ...velocity.equilibrium import thermal_density
from .marginal import Marginal, moments
from .phase_space import distribution
from .propagators import DiffusionPropagator, InitialVelocities, KineticPropagator, Propagator
from .sources import PointSource, PropagatedSource, Source


class SourceGroup(eqx.Module):
    """Sources of one kind, and their initial velocities in `scatters`, stacked on a first axis."""

    sources: Source
    scatters: InitialVelocities


class OpenLineState(State):
    """The sum of the sources in `releases`, after each of the propagators in `flows` in turn.

    Each source is inverted around its own centre, so they may be any distance apart.
    """

    releases: list[SourceGroup]
    flows: list[Propagator]
    refine: int = eqx.field(static=True, default=1)

    is_series, is_pointwise, has_exact_tails = False, True, True

    def kinds_of_ends(self) -> Names:
        return "open", "open"

    def at_frame(self, frame: Array) -> Self:
        last = dataclasses.replace(self.flows[-1], elapsed=frame)
        return dataclasses.replace(self, flows=[*self.flows[:-1], last])

    def density_at(self, x: Array, bin_width: Array | None = None) -> tuple[Array, list[Check]]:
        return self._summed(lambda source: Marginal(source, self.refine).at(x, bin_width))

    @property
    def has_tilted_tails(self) -> bool:
        is_tempered = any(flow.law.tempering is not None for flow in self.flows)
        return is_tempered and all(isinstance(r.sources, PointSource) for r in self.releases)

    @property
    def is_stable(self) -> bool:
        is_one_limit = [type(flow) for flow in self.flows] == [DiffusionPropagator]
        is_one_limit = is_one_limit and self.flows[0].law.is_stable
        return is_one_limit and all(isinstance(r.sources, PointSource) for r in self.releases)

    def stable_density(self, frames: Any, x: Any, in_logarithm: bool = False) -> Array:
        state: Any = on_host(self.at_frame(frames))
        (limit,), (points,) = state.flows, (each.sources for each in state.releases)
        scale = limit.scale_power ** (0.5 / limit.s)
        starts, masses = (z.reshape(-1, *[1] * np.ndim(x)) for z in (points.centre, points.mass))
        scaled = (x - limit.centre(starts)) / scale
        law = scaled, limit.s, 0.0 if limit.skew is None else limit.skew
        if not in_logarithm:
            return (masses * on_host(standard.density(*law))).sum(0) / scale
        return logsumexp(standard.log_density(*law), 0, masses) - xp.log(scale)

    def velocity_density_at(self, grid: Grid, v: Array) -> tuple[Array, list[Check]]:
        return self._summed(lambda source: Marginal(source, self.refine, in_v=True).at(v))

    def f_at(self, grid: Grid, x: Array, v: Array) -> tuple[Array, list[Check]]:
        last: Any = self.flows[-1]
        if isinstance(last, KineticPropagator):
            return self._summed(lambda source: distribution(source, last, x, v, self.refine))
        limit: DiffusionPropagator = last
        density, checks = self.density_at(x)
        return density * thermal_density(v - limit.velocity(x), limit), checks

    def mass(self) -> Scalar:
        zero = jnp.zeros(())
        masses = (jax.vmap(lambda source: source(zero, zero))(r.sources) for r in self.releases)
        return jnp.concatenate([mass.real for mass in masses]).sum()

    def central_moments(self, in_v: bool) -> Array:
        centres, own = self._stacked(lambda source: moments(source, in_v))
        mass = own[:, 0].sum()
        offsets = centres - (centres * own[:, 0] + own[:, 1]).sum() / mass
        about_the_mean = (
            sum(math.comb(n, k) * own[:, k] * offsets ** (n - k) for k in range(n + 1)).sum()  # type: ignore[union-attr]
            for n in (2, 4)
        )
        return jnp.array([*about_the_mean]) / mass

    def centre_and_width(self) -> tuple[Scalar, Scalar]:
        def one(source: PropagatedSource) -> Array:
            density = Marginal(source, 1).inverse
            peak = jnp.abs(density.values) * density.panels.halves[:, None]
            mass = jnp.abs(density.values[0, 0])
            return jnp.array(
                [mass, density.centre, mass / (peak * density.panels.rule.weights).sum()]
            )

        mass, centres, widths = self._stacked(one).T
        shares = mass / mass.sum()
        centre = (shares * centres).sum()
        return centre, (shares * (jnp.nan_to_num(widths) + jnp.abs(centres - centre))).sum()

    def _summed(
        self, function: Callable[[PropagatedSource], tuple[Array, list[Check]]]
    ) -> tuple[Array, list[Check]]:
        values, checks = self._stacked(function)
        return values.sum(0), [worst(check) for check in checks]

    def _stacked(self, function: Callable[[PropagatedSource], Any]) -> Any:
        """The function's result for each source, stacked along a first axis."""

        def one(member: SourceGroup) -> Any:
            return function(PropagatedSource(member.sources, member.scatters, self.flows))

        results = [jax.lax.map(one, group) for group in self.releases]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *results)
