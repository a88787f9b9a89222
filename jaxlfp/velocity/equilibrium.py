"""The equilibrium, which is a stable law, by numerical Fourier inversion.

Source: Zolotarev, One-Dimensional Stable Distributions (1986).
Derivations: "The equilibrium and the diffusion limit".
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..integrals.inversion import DECAY, Inverse, wavenumber_panels
from ..model.medium import Medium, skewed, stable_exponent
from ..support import arguments
from ..support.arguments import Scalar
from ..support.checks import FOR_SAMPLERS, Check, Report
from ..support.precision import compiled, in_float64

_NODES = 192
_FASTEST = 1e150  # Its square is still a float64.
# The range of t in the rule below: it starts where r is 1e-18, and ends where either factor has
# fallen to round-off, which for exp(iξv) is at t = 4.9.
_FIRST_T, _LEAST_LAST_T = -5.6, 4.9


@in_float64
def equilibrium(
    v: ArrayLike,
    s: ArrayLike,
    *,
    friction: ArrayLike = 1.0,
    noise: ArrayLike = 1.0,
    skew: ArrayLike = 0.0,
) -> Float[Array, "..."]:
    """M(v), whose transform is exp(−(noise/friction)·|ξ|^{2s}/(2s)), with the shape of `v`.

    M has mass 1 and decays as |v|^(−1−2s). By default it is the Cauchy density at s = ½ and the
    standard Gaussian at s = 1. The relative accuracy holds in the far tail too.

    With `skew` it is SciPy's `levy_stable(2s, skew)` at the scale (noise/(2s·friction))^{1/2s}. Its
    error is then about 1e-12 of the peak for s ≥ 0.2, and falls as 1/|v| in the tails.
    """
    medium = Medium.checked(s, 1.0, friction, noise, skew)
    values, report = _checked(arguments.real_array("v", v), medium)
    return report.enforce(values, advice=FOR_SAMPLERS)


@compiled
def _checked(v: Array, medium: Medium) -> tuple[Array, Report]:
    return thermal_density(v, medium), Report([*medium.checks(), has_equilibrium(medium)])


def has_equilibrium(medium: Medium) -> Check:
    """The check that there is an equilibrium with a density."""
    message = "There is no equilibrium unless both friction and noise are above 0."
    return Check((medium.friction != 0) & (medium.noise != 0), 0, message, fatal=True)


def thermal_density(v: Float[Array, "..."], medium: Medium) -> Float[Array, "..."]:
    """The equilibrium of a medium. Where there is none, it is that of a thermal speed of 1."""
    speed = jnp.where(has_equilibrium(medium).holds, medium.thermal_speed, 1.0)
    return stable_density(v / speed, medium.s, medium.skew) / speed


@compiled
def stable_density(v: Float[Array, "..."], s: Scalar, skew: Scalar | None = None) -> Array:
    """The equilibrium for a thermal speed of 1, without the checks on its arguments."""
    if skew is not None:
        return _skewed_density(v, s, skew)
    speed = jnp.minimum(jnp.abs(v), _FASTEST)
    general = _along_a_ray(speed, 2 * s)
    # At s = 1 the power-law tail cancels, and round-off would stand in for the Gaussian's. The
    # derivative in s, which does have that tail, still comes from the integral.
    fixed = jax.lax.stop_gradient
    gaussian = jnp.exp(-(fixed(speed) ** 2) / 2) / math.sqrt(2 * math.pi)
    return jnp.where(s == 1, gaussian + (general - fixed(general)), general)


def skew_drift(s: Scalar, skew: Scalar) -> Scalar:
    """Where the skewed equilibrium lies: the slope of its phase over the range that matters.

    It is about skew·tan πs near s = ½, where that is large.
    """
    return skewed(0.0, DECAY, s, skew).imag / _reach(s)


def _reach(s: Scalar) -> Scalar:
    return (2 * s * DECAY) ** (0.5 / s)


def _skewed_density(v: Array, s: Scalar, skew: Scalar) -> Array:
    """Along the real axis: near s = ½ skew leaves no ray on which both factors decay."""
    fixed_s, centre = jax.lax.stop_gradient((s, skew_drift(s, skew)))
    panels = wavenumber_panels(_reach(fixed_s), fixed_s)
    values = jnp.exp(1j * centre * panels.nodes - stable_exponent(panels.nodes, s, skew))
    density = Inverse(panels, values, centre)(v)
    # Round-off may be negative where the law vanishes. The derivatives are left as they are.
    return density - jax.lax.stop_gradient(jnp.minimum(density, 0.0))


def _along_a_ray(speed: Array, alpha: Scalar) -> Array:
    """The inverse transform along ξ = r·exp(iθ), where both factors decay and neither rings."""
    # The integral does not depend on the contour, so no derivative passes through it.
    index, unit = jax.lax.stop_gradient((alpha, 1 / jnp.maximum(speed, 1.0)[..., None]))
    theta = math.pi / jnp.maximum(4 * index, 2.0)
    reach = jnp.maximum(jnp.log(3 + 80 * index) / index, _LEAST_LAST_T)
    # The trapezoid rule in t, where log r = t − exp(−t − 2) hurries through the smallest r.
    step = (reach - _FIRST_T) / _NODES
    t = _FIRST_T + step * np.arange(_NODES)
    log_ray = t - jnp.exp(-t - 2) + 1j * theta
    ray = jnp.exp(log_ray)
    exponent = -(unit**alpha) * jnp.exp(alpha * log_ray) / alpha
    # In the tail, drop the term exp(iξv): its integral is large and purely imaginary.
    in_tail = (speed[..., None] > 1) & (unit**index < index)
    damping = jnp.where(in_tail, jnp.expm1(exponent), jnp.exp(exponent))
    terms = jnp.exp(1j * ray * (speed[..., None] * unit)) * damping * (ray * (1 + jnp.exp(-t - 2)))
    return step / math.pi * (unit * terms.real).sum(-1)
