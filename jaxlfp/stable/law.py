"""`Stable`: the stable distribution on a line, with SciPy's parameters."""

import math
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..model.parameters import FINITE, POSITIVE, in_range, physical
from ..support import arguments
from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.checks import Check, Report, all_hold
from ..support.compilation import compiled, standard_rules
from ..support.host import on_device, on_host
from ..support.precision import in_float64
from ..support.printing import with_values
from ..support.tracing import is_traced
from . import contour, quantiles, standard, variates


class Stable(eqx.Module):
    """SciPy's `levy_stable(alpha=2 * s, beta=skew, loc=location, scale=scale)`.

    Without skew its characteristic function is exp(ik·location − |scale·k|^{2s}). So it is the
    Cauchy law at s = ½, and at s = 1 the Gaussian with the variance 2·scale².

    Its functions keep about ten digits in any tail, are differentiable in x and in every
    parameter, and work under `jit` and `vmap`. A traced parameter that is out of range gives NaN.

    Args:
        s: in (0, 1], half the index of stability.
        skew: in [−1, 1]. Positive makes the right tail the heavier.
        scale, location: numbers, or arrays that broadcast with x.
        parameterization: in "S1", which is SciPy's default, the location is the mean for s > ½,
            and skew moves the bulk away from it by skew·scale·tan πs. In "S0" the location
            follows the bulk, so the law is smooth through s = ½. Fit in that.
    """

    s: Scalar
    skew: Scalar
    scale: Float[Array, "..."]
    location: Float[Array, "..."]
    parameterization: str = eqx.field(static=True)

    def __init__(
        self,
        s: ArrayLike,
        skew: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        location: ArrayLike = 0.0,
        parameterization: Literal["S0", "S1"] = "S1",
    ) -> None:
        if not isinstance(parameterization, str) or parameterization not in ("S0", "S1"):
            raise ValueError(
                f'parameterization = {arguments.brief(parameterization)}, but it must be "S0" or '
                '"S1".'
            )
        self.s, self.skew = physical("s", s), physical("skew", skew)
        self.scale = arguments.real_array("scale", scale)
        self.location = arguments.real_array("location", location)
        self.parameterization = parameterization
        for name, allowed in (("scale", POSITIVE), ("location", FINITE)):
            if not is_traced(values := on_host(getattr(self, name))) and values.size:
                for extreme in (values.min(), values.max()):
                    allowed.check(name, extreme).require()

    def __repr__(self) -> str:
        return with_values(self)

    @in_float64
    @standard_rules()
    def logpdf(self, x: ArrayLike) -> Array:
        """The logarithm of the density. It stays finite in a light tail, where that underflows."""
        logarithm, scale = self._standard(standard.log_density, x), on_host(self.scale)
        return on_device(logarithm - xp.log(scale))

    @in_float64
    @standard_rules()
    def pdf(self, x: ArrayLike) -> Array:
        """The density."""
        return on_device(self._standard(standard.density, x) / on_host(self.scale))

    @in_float64
    @standard_rules()
    def cdf(self, x: ArrayLike) -> Array:
        """The probability of a value below x."""
        return _probability(self._standard(standard.log_odds, x))

    @in_float64
    @standard_rules()
    def sf(self, x: ArrayLike) -> Array:
        """The probability of a value above x, which is accurate where 1 − cdf would be 0."""
        return _probability(-self._standard(standard.log_odds, x))

    @in_float64
    @standard_rules()
    def ppf(self, q: ArrayLike) -> Array:
        """The value below which the law has the probability q. It is the inverse of `cdf`."""
        return self._quantile(q, 1.0)

    @in_float64
    @standard_rules()
    def isf(self, q: ArrayLike) -> Array:
        """The value above which it has the probability q, which is accurate where 1 − q is 1."""
        return self._quantile(q, -1.0)

    def _quantile(self, q: ArrayLike, sign: float) -> Array:
        law, q = on_host((self, arguments.real_array("q", q)))
        if not is_traced(q) and (outside := q[(q < 0) | (q > 1)]).size:
            raise ValueError(f"q = {outside[0]:g}, but a probability must be in [0, 1].")
        found = quantiles.quantile(q, sign, law.s, law.skew, law.parameterization == "S0")
        values = law._origin + law.scale * on_host(found)
        return on_device(values * law._is_valid if is_traced(law) else values)

    @in_float64
    @standard_rules()
    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent values, from a key such as `jax.random.key(0)`. They have derivatives too."""
        if not isinstance(key, jax.Array) or np.issubdtype(type(key), np.number):
            raise TypeError(f"key = {arguments.brief(key)}, but it must be from jax.random.key.")
        sizes = tuple(arguments.count("shape", n, 0) for n in np.atleast_1d(shape).tolist())
        sizes = np.broadcast_shapes(sizes, self.scale.shape, self.location.shape)
        return _sample(self, _below_one(self.s) if is_traced(self.s) else self.s, key, sizes)

    def _standard(self, function: Any, x: ArrayLike) -> Any:
        """A function of the standard law, at the points that correspond to x."""
        law, x = on_host((self, arguments.real_array("x", x)))
        s, skew, is_s0 = law.s, law.skew, law.parameterization == "S0"
        if not is_traced(law):
            return on_host(function((x - law._origin) / law.scale, s, skew, is_s0))
        return function((x - law._origin) / law.scale, s, skew, is_s0) * law._is_valid

    @property
    def _origin(self) -> Any:
        """Where the standard law's 0 lies. At s = ½ in S1, that moves with the scale."""
        if self.parameterization == "S0":
            return self.location
        drift = 2 / math.pi * self.skew * self.scale * xp.log(self.scale)
        return self.location + (self.s == 0.5) * drift

    @property
    def _is_valid(self) -> Array:
        """1, or NaN where a parameter is out of range."""
        holds = all_hold([in_range("s", self.s), in_range("skew", self.skew)])
        return jnp.where(holds & (self.scale > 0), 1.0, jnp.nan)


def _probability(log_odds: Any) -> Array:
    smaller = xp.exp(xp.where(log_odds > 0, -log_odds, log_odds))
    return on_device(xp.where(log_odds > 0, 1.0, smaller) / (1 + smaller))


@jax.custom_jvp
def _below_one(s: Scalar) -> Scalar:
    """s itself, with a derivative that raises at s = 1."""
    return s


@_below_one.defjvp
def _(primals: tuple[Scalar], tangents: tuple[Scalar]) -> tuple[Scalar, Scalar]:
    message = (
        "At s = 1 random numbers have no derivative in s: it would miss the long jumps, which are "
        "rare just below 1 and absent there. Use a smaller s, or differentiate pdf."
    )
    factor = Report([Check(primals[0] != 1, 0, message, fatal=True)]).enforce(jnp.ones(()))
    return _below_one(*primals), factor * tangents[0]


@compiled
def _sample(law: Stable, s: Scalar, key: Array, shape: tuple[int, ...]) -> Array:
    count, is_near = math.prod(shape), contour.counts_from_s0(s)
    values = jax.lax.cond(
        is_near,
        lambda: variates.stable_in_s0(key, jnp.where(is_near, s, 0.5), law.skew, count),
        lambda: variates.stable(key, jnp.where(is_near, 0.75, s), law.skew, (1, count))[0],
    )
    shift = contour.shift(s, law.skew) * (1.0 * is_near - (law.parameterization == "S0"))
    return (law._origin + law.scale * (values.reshape(shape) + shift)) * law._is_valid
