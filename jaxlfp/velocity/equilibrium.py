"""The equilibrium, which is a stable law.

Derivations: "The equilibrium and the diffusion limit".
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..integrals.inversion import DECAY
from ..model.medium import Medium, skewed
from ..stable import standard, symmetric
from ..support import arguments
from ..support.arguments import Scalar
from ..support.checks import FOR_SAMPLERS, Check, Report
from ..support.compilation import compiled
from ..support.precision import in_float64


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

    With `skew` it is `Stable(s, skew)` at the scale (noise/(2s·friction))^{1/2s}.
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
    """The equilibrium M(v) of a medium. If it has none, M for a thermal speed of 1 stands in."""
    speed = jnp.where(has_equilibrium(medium).holds, medium.thermal_speed, 1.0)
    return stable_density(v / speed, medium.s, medium.skew) / speed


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
    return skewed(0.0, DECAY, s, skew).imag / (2 * s * DECAY) ** (0.5 / s)
