"""The stable law of a particle's next position or velocity, under linear motion.

Sources: Sato, Lévy Processes and Infinitely Divisible Distributions (1999), section 17; Varin, Reid
and Firth, Stat. Sin. 21, 5 (2011). Derivations: "The likelihood of tracks".
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..integrals.kicks import Kicks
from ..integrals.panels import Panels, look_up
from ..integrals.rules import tanh_sinh
from ..methods.open_line.propagators import Propagator
from ..model.forces import Harmonic
from ..model.medium import Medium
from ..model.problem import Problem
from ..model.vectors import as_vector
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.chunks import in_chunks
from ..support.compilation import compiled
from ..support.precision import matmul
from ..support.special import abs_power, phi1, quotient

FOREVER = 1e100
_MOST_DURATIONS = 96  # For more distinct durations, the law is interpolated in ln t.
_ORDER = 14  # The nodes of that interpolation in each two octaves.
_DURATIONS_AT_ONCE = 256
_RULE = tanh_sinh(1 / 8, 24)

Times = Float[np.ndarray, " n"]
"""The time that each increment takes."""


class Transition(NamedTuple):
    """Stable laws in the form S1. The skew is one number unless it differs between them.

    Attributes:
        variance: that of a Gaussian which is added to each component, if there is one.
    """

    centre: Float[Array, "n d"]
    scale: Float[Array, " n"]
    skew: Any
    variance: Any = None


class _Durations(NamedTuple):
    """The duration of each increment, and the few nodes at which a costly function is evaluated.

    Attributes:
        rows: for each increment, its node, or else its panel of nodes.
        places: where it lies in that panel, or None if the nodes are the durations themselves.
    """

    each: Float[np.ndarray, " n"]
    nodes: np.ndarray
    rows: np.ndarray
    places: Float[np.ndarray, " n"] | None

    @staticmethod
    def of(each: np.ndarray, is_smooth: bool) -> "_Durations":
        """Choose the nodes. Only a function that `is_smooth` in ln t is interpolated."""
        logarithms = np.log(each)
        # Differences of evenly spaced times differ in their last digits.
        _, first, rows = np.unique(logarithms.round(9), return_index=True, return_inverse=True)
        if len(first) <= _MOST_DURATIONS or not is_smooth:
            return _Durations(each, np.resize(each[first], -(-len(first) // 8) * 8), rows, None)
        count = math.ceil(np.ptp(logarithms) / math.log(4))
        edges: Any = np.linspace(logarithms.min(), logarithms.max(), count + 1)
        along = (logarithms - edges[0]) / (edges[1] - edges[0])
        rows = np.minimum(along.astype(int), count - 1)
        return _Durations(
            each, np.exp(Panels(edges, _ORDER).nodes).ravel(), rows, 2 * (along - rows) - 1
        )

    def of_each(self, at_nodes: Array) -> Array:
        """A positive function for each increment, from its values at the nodes."""
        if self.places is None:
            return at_nodes[self.rows]
        rule = Panels(jnp.zeros(2), _ORDER).rule
        coefficients = matmul(jnp.log(at_nodes).reshape(-1, _ORDER), rule.to_legendre)
        powers = matmul(coefficients, rule.legendre_to_powers)
        return jnp.exp(look_up(powers, jnp.asarray(self.rows), jnp.asarray(self.places)))


class LinearModel(eqx.Module):
    """A medium under the force push − stiffness·x, with the propagator of a method's equation."""

    medium: Medium
    push: Float[Array, " d"]
    stiffness: Scalar | None
    magnetic: Scalar | None
    kind: type[Propagator] = eqx.field(static=True)

    @staticmethod
    def of(
        problem: Problem, kind: type[Propagator], ndim: int
    ) -> tuple["LinearModel", list[Check]]:
        """The model of a problem whose force is linear, with the checks on that force."""
        force: Any = problem.linear_force
        trap = force if isinstance(force, Harmonic) else None
        name, given = (
            ("centre", trap.centre) if trap else ("force", 0.0 if force is None else force)
        )
        push, checks = (jnp.reshape(given, 1), []) if ndim == 1 else as_vector(name, given, ndim)
        push, stiffness = (push * trap.stiffness, trap.stiffness) if trap else (push, None)
        return LinearModel(problem.medium, push, stiffness, problem.magnetic, kind), checks

    def propagator(self, elapsed: Any) -> Propagator:
        """The propagator of one component, under a unit push."""
        stiffness = jnp.zeros(()) if self.stiffness is None else self.stiffness
        return self.kind(
            **self.medium.numbers, push=jnp.ones(()), stiffness=stiffness, elapsed=elapsed
        )

    @property
    def skew(self) -> Any:
        """The medium's skew, which is 0 if it has none."""
        return 0.0 if self.medium.skew is None else self.medium.skew


@compiled
def next_velocity(model: LinearModel, times: Times, v: Float[Array, "n d"]) -> Transition:
    """The law of the next velocity given the last, under a uniform force and a magnetic field."""
    medium, tau = model.medium, model.medium.tau(times)[:, None]

    def moved(first: Array, push: Array, drag: Array) -> Array:
        gain = times[:, None] / medium.eps * phi1(-drag * tau)
        return jnp.exp(-drag * tau) * first + gain * push

    centre = moved(v, model.push, medium.friction)
    if model.magnetic is not None:  # Across the field a vector is the complex number x + iy.
        first, push = (z[..., :1] + 1j * z[..., 1:2] for z in (v, model.push))
        across = moved(first, push, medium.friction + 1j * model.magnetic)
        centre = jnp.hstack([across.real, across.imag, centre[:, 2:]])
    return Transition(centre, _from_a_spread(medium.spread(times), medium.s), model.skew)


@compiled
def next_position(model: LinearModel, times: Times, x: Float[Array, "n d"]) -> Transition:
    """The law of the next position given the last, without inertia."""
    limit: Any = model.propagator(times[:, None])
    moved = limit.centre(0.0)
    centre = limit.centre(x) - moved + moved * model.push
    return Transition(centre, limit.scale_power[:, 0] ** (0.5 / limit.s), model.skew)


def displaced(
    model: LinearModel, times: Times, x: Float[Array, "n d"], exposure: Scalar | None = None
) -> Transition:
    """The law of the last position plus a displacement in the stationary state.

    With an `exposure`, each position is the mean over so long a time. It cannot go with a trap.
    """
    return _displaced(model, _Durations.of(times, is_smooth=model.stiffness is None), x, exposure)


@compiled
def _displaced(
    model: LinearModel, durations: _Durations, x: Float[Array, "n d"], exposure: Scalar | None
) -> Transition:
    medium, one = model.medium, jnp.ones(1)

    def powers(elapsed: Scalar) -> Array:
        if exposure is not None:
            return _exposed(model, elapsed, jnp.minimum(exposure, elapsed)) * jnp.ones(2)
        propagator = model.propagator(elapsed)
        (kept, reach), _ = propagator.motion()[0]
        since = jnp.hstack(propagator.powers(one, 0 * one, medium.law))
        # The state at the start is the sum of all earlier jumps.
        if model.stiffness is None:
            return since + abs_power(reach, 2 * medium.s) * medium.noise / (
                2 * medium.s * medium.friction
            )
        earlier = dataclasses.replace(propagator, elapsed=FOREVER * one[0])
        return since + jnp.hstack(earlier.powers((kept - 1) * one, reach * one, medium.law))

    even, odd = in_chunks(jax.vmap(powers), jnp.asarray(durations.nodes), size=_DURATIONS_AT_ONCE).T
    scale = durations.of_each(even ** (0.5 / medium.s))
    if model.stiffness is None:
        return Transition(
            x + durations.each[:, None] * model.push / medium.friction, scale, model.skew
        )
    skew = 0.0 if medium.skew is None else medium.skew * (odd / even)[durations.rows]
    return Transition(x, scale, skew)


def _exposed(model: LinearModel, elapsed: Scalar, exposure: Scalar) -> Scalar:
    """scale^{2s} of the difference between two mean positions."""
    medium, law = model.medium, model.medium.law
    if not model.kind.has_inertia:
        return medium.diffusivity * (elapsed - exposure + 2 * exposure / (law.index + 1))
    kicks, reach = exposed_kicks(model, elapsed, exposure)
    within = kicks.noise.strength * kicks.integral(lambda q: abs_power(q, law.index))
    return within + law.strength * abs_power(reach, law.index) / (law.index * medium.friction)


def exposed_kicks(model: LinearModel, elapsed: Scalar, exposure: Scalar) -> tuple[Kicks, Scalar]:
    """The kicks since the first of two exposures began, and how much the velocity then counts."""
    medium, has_inertia = model.medium, model.kind.has_inertia
    rate = medium.friction * medium.tau(jnp.ones(()))
    edges, (nodes, weights) = jnp.array([0, exposure, elapsed, elapsed + exposure]), _RULE

    def response(age: Array) -> Array:
        """How far a jump of this age, at the end of the second exposure, has moved the mean."""
        ages = jnp.maximum(age[..., None] - edges, 0)
        ages = ages * (1 - phi1(-rate * ages)) if has_inertia else ages
        return ages @ jnp.array([1.0, -1, -1, 1]) / exposure

    spans = jnp.diff(edges)[:, None]
    sizes = response(edges[:-1, None] + spans * nodes).ravel()
    reach = response(edges[-1]) * medium.eps / medium.friction
    return Kicks(medium.law_in_x, sizes, (spans * weights).ravel()), reach


@compiled
def changed_velocity(model: LinearModel, times: Times, v: Float[Array, "n d"]) -> Transition:
    """The law of the last velocity plus a change of velocity in the stationary state."""
    medium, index = model.medium, 2 * model.medium.s
    tau, since = medium.tau(times), medium.spread(times) ** index
    turn = 0.0 if model.magnetic is None else 1j * model.magnetic
    lost = jnp.abs(jnp.expm1(-(medium.friction + turn) * tau))
    earlier = abs_power(lost, index) * quotient(medium.noise, medium.friction, otherwise=0.0)
    scale = _from_a_spread((since + earlier) ** (1 / index), medium.s)
    return Transition(v, scale, model.skew * (since - earlier) / (since + earlier))


def _from_a_spread(spread: Array, s: Scalar) -> Array:
    """The scale of the equilibrium that has this thermal speed."""
    return spread * (2 * s) ** (-0.5 / s)
