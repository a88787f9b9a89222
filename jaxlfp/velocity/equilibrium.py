"""The equilibrium, which is a stable law if the noise is.

Derivations: "The equilibrium and the diffusion limit".
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..integrals.inversion import DECAY, without_negative_noise
from ..integrals.kicks import Law
from ..integrals.oscillator import decaying
from ..integrals.primitives import primitive
from ..model.medium import Medium
from ..model.noise import Noise
from ..stable import standard, symmetric
from ..support import arguments
from ..support.arguments import Scalar
from ..support.checks import FOR_SAMPLERS, Check, Report
from ..support.chunks import in_chunks
from ..support.compilation import compiled
from ..support.host import on_host
from ..support.precision import in_float64
from ..support.special import quotient


@in_float64
def equilibrium(
    v: ArrayLike,
    s: ArrayLike,
    *,
    friction: ArrayLike = 1.0,
    noise: ArrayLike = 1.0,
    skew: ArrayLike = 0.0,
    tempering: ArrayLike = 0.0,
    brownian: ArrayLike = 0.0,
) -> Float[Array, "..."]:
    """M(v), whose transform is exp(−(noise/friction)·|ξ|^{2s}/(2s)), with the shape of `v`.

    M has mass 1 and decays as |v|^(−1−2s). By default it is the Cauchy density at s = ½ and the
    standard Gaussian at s = 1. The relative accuracy holds in the far tail too.

    With `skew` it is `Stable(s, skew)` at the scale (noise/(2s·friction))^{1/2s}. The other
    arguments too are as for a `Problem`.
    """
    terms = {"skew": skew, "tempering": tempering, "brownian": brownian}
    medium = Medium.checked(s=s, eps=1.0, friction=friction, noise=noise, **terms)
    values, report = _checked(arguments.real_array("v", v), medium)
    return report.enforce(values, advice=FOR_SAMPLERS)


@compiled
def _checked(v: Array, medium: Medium) -> tuple[Array, Report]:
    report = Report([*medium.checks(), has_equilibrium(medium)])
    if (mixed := medium.mixed_law) is None:
        return thermal_density(v, medium), report
    law = Law(decaying(mixed, jnp.ones(()), steps=48))
    return jnp.exp(law.exact_log_density(v.ravel())).reshape(v.shape), report


def has_equilibrium(medium: Medium) -> Check:
    """The check that there is an equilibrium with a density."""
    message = "There is no equilibrium unless both friction and noise are above 0."
    return Check((medium.friction != 0) & medium.law.acts, 0, message, fatal=True)


def thermal_density(v: Float[Array, "..."], medium: Medium) -> Float[Array, "..."]:
    """The equilibrium M(v) of a medium. If it has none, M for a thermal speed of 1 stands in."""
    if (mixed := medium.mixed_law) is not None:
        return mixed_density(v, mixed)
    speed = jnp.where(has_equilibrium(medium).holds, medium.thermal_speed, 1.0)
    return stable_density(v / speed, medium.s, medium.skew) / speed


@compiled
def mixed_density(v: Array, mixed: Noise) -> Array:
    """The equilibrium for a `Medium.mixed_law`, to round-off of its peak.

    The strengths of that law may be arrays, which broadcast with v.
    """

    def of_one(own: tuple[Array, Any, Any]) -> Array:
        noise = dataclasses.replace(mixed, strength=own[1], brownian=own[2])
        inverse = Law(decaying(noise, jnp.ones(()))).inverse()
        return without_negative_noise(in_chunks(inverse, own[0], size=1024), jnp.inf)

    strengths = mixed.strength, mixed.brownian
    own = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(strengths)))
    shape = jnp.broadcast_shapes(v.shape, own)
    # Those axes along which the law varies go first, so that each law is inverted once.
    order = np.argsort(np.array((1,) * (len(shape) - len(own)) + own) == 1, kind="stable").tolist()
    rows = jnp.broadcast_to(v, shape).transpose(order)
    strengths = jax.tree.map(lambda z: jnp.broadcast_to(z, own).ravel(), strengths)
    values = jax.lax.map(of_one, (rows.reshape(math.prod(own), -1), *strengths))
    return values.reshape(rows.shape).transpose(np.argsort(order).tolist())


def local_equilibrium(v: Any, settled: Noise) -> Array:
    """The equilibrium for the noise in one collision time, whose strengths may be arrays."""
    if not settled.is_stable:
        return on_host(mixed_density(v, settled))
    speed = settled.width(lambda _: 1.0)
    return on_host(stable_density(v / speed, settled.s, settled.skew)) / speed


@compiled
def stable_density(v: Float[Array, "..."], s: Scalar, skew: Scalar | None = None) -> Array:
    """The equilibrium for a thermal speed of 1, without the checks on its arguments."""
    if skew is None:
        return symmetric.density(v, s)
    scale = (2 * s) ** (-0.5 / s)
    return standard.density(v / scale, s, skew) / scale


def skew_drift(s: Scalar, skew: Scalar) -> Scalar:
    """A velocity near the bulk of the skewed equilibrium, in thermal speeds.

    It is the mean slope of the transform's phase, up to the ξ where the transform has decayed. Near
    s = ½ it is large, and about skew·tan πs.
    """
    return Noise(s, 1.0, skew).lean * DECAY / (2 * s * DECAY) ** (0.5 / s)


def mixed_drift(noise: Noise, width: Scalar) -> Scalar:
    """As `skew_drift`, but in each unit of time, for any noise and a law of this width."""
    xi = quotient(math.sqrt(2 * DECAY), width, 1.0)
    return jax.lax.stop_gradient(noise.exponent(xi).imag / xi)


def equilibrium_exponent(xi: Array, mixed: Noise) -> Array:
    """−ln M̂(ξ), for a `Medium.mixed_law`."""
    if mixed.tempering is None:
        return Law(decaying(mixed, xi)).exponent(jnp.ones(()))
    return -primitive(mixed, xi.reshape(1, -1), jnp.zeros((1, 1)), 1.0, 0.0).reshape(xi.shape)
