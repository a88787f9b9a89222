"""The one table of a problem's numbers, which validation, studies, run files and results read."""

import math
from typing import Any, NamedTuple, TypeVar

from ..support.arguments import Scalar, as_float, brief, is_real_scalar, unrounded
from ..support.checks import FOR_SAMPLERS, Check, Report
from ..support.quantities import plain, split_origin
from ..support.tracing import is_traced
from .units import Units

T = TypeVar("T")


class Interval(NamedTuple):
    """A range of finite values, and its description for messages.

    It includes a finite upper end, and includes the lower end if `has_lower_end`.
    """

    lower: float
    upper: float
    words: str
    has_lower_end: bool = True

    def check(self, name: str, value: Any) -> Check:
        """The fatal check that a number, traced or not, lies in this range."""
        if math.isinf(self.lower):
            holds = abs(value) < math.inf
        else:
            above = value >= self.lower if self.has_lower_end else value > self.lower
            holds = above & (value < math.inf if math.isinf(self.upper) else value <= self.upper)
        return Check(holds, value, f"{name} = {{value:g}}, but it must be {self.words}.", True)


FINITE = Interval(-math.inf, math.inf, "finite")
FROM_ZERO = Interval(0.0, math.inf, "finite and at least 0")
POSITIVE = Interval(0.0, math.inf, "positive and finite", has_lower_end=False)


class Parameter(NamedTuple):
    """One number of a problem.

    Attributes:
        name: what a message calls it.
        path: where a `Problem` holds it, which is its name in `fit` and `sweep`.
        key: its name in run files and in results.
        range: the values that it may have.
        unit: in terms of the problem's units, at ε = 1.
        is_scale: a fit searches in its logarithm.
        is_reserved: a user's own parameter of the same name also gets this `range` and `is_scale`.
            The other names are common words, which a user may mean in another sense.
        is_stored: a `Solution` has it as the attribute `key`.
        default: the value to assume if a result file lacks this stored parameter, or None.
    """

    name: str
    path: str
    key: str
    range: Interval = FINITE
    unit: str = ""
    is_scale: bool = False
    is_reserved: bool = False
    is_stored: bool = False
    default: float | None = None

    def value_in(self, problem: object) -> Any:
        """Its value, or None if the problem lacks it or has a function in its place."""
        for part in self.path.split("."):
            problem = getattr(problem, part, None)
        return None if callable(problem) else problem

    def attributes(self, units: Units) -> dict[str, str]:
        """The NetCDF attributes with its unit, or {} if the problem lacks the base units."""
        names = {key: split_origin(name)[0] for key, name in vars(units).items() if name}
        try:
            return {"units": self.unit.format(**names)} if self.unit else {}
        except KeyError:
            return {}


_INDEX = Interval(0.0, 1.0, "in (0, 1]; the stability index of the jumps is 2s", False)
_SCALING = POSITIVE._replace(words="positive and finite; for 0 use DiffusionLimit")
_SHIFT = FROM_ZERO._replace(words="finite and at least 0; Xu and Wang use 1")
_SHARE = Interval(0.0, 1.0, "a share from 0 to 1")
_SKEW = Interval(-1.0, 1.0, "in [−1, 1]")

# fmt: off
PARAMETERS = (
    Parameter("s", "s", "s", _INDEX, is_reserved=True),
    Parameter("eps", "eps", "eps", _SCALING, is_scale=True, is_reserved=True),
    Parameter("friction", "friction", "friction", FROM_ZERO, "1/{t}",
              is_scale=True, is_stored=True, default=1.0),
    Parameter("noise", "noise", "noise", FROM_ZERO, "({v})^(2s)/{t}",
              is_scale=True, is_stored=True, default=1.0),
    Parameter("skew", "skew", "skew", _SKEW, is_stored=True, default=0.0),
    Parameter("tempering", "tempering", "tempering", FROM_ZERO, "1/({v})",
              is_scale=True, is_stored=True),
    Parameter("brownian", "brownian", "brownian", FROM_ZERO, "({v})^2/{t}",
              is_scale=True, is_stored=True),
    Parameter("magnetic", "magnetic", "magnetic", FINITE, "1/{t}", is_stored=True),
    Parameter("loss", "loss", "loss", FROM_ZERO, "1/{t}", is_scale=True, is_stored=True),
    Parameter("strength", "force.strength", "poisson"),
    Parameter("force", "force", "force", FINITE, "{x}/{t}^2"),
    Parameter("stiffness", "force.stiffness", "stiffness", FROM_ZERO, "1/{t}^2", is_scale=True),
    Parameter("centre", "force.centre", "centre", FINITE, "{x}"),
    Parameter("drift", "initial.drift", "drift", FINITE, "{v}"),
    Parameter("width", "initial.width", "width", FROM_ZERO, "{v}", is_scale=True, is_reserved=True),
    Parameter("at", "initial.density.at", "at", FINITE, "{x}"),
    Parameter("mass", "initial.density.mass", "mass"),
    Parameter("Thermal's width", "left.width", "left_width", POSITIVE, "{v}",
              is_scale=True, is_stored=True),
    Parameter("Thermal's width", "right.width", "right_width", POSITIVE, "{v}",
              is_scale=True, is_stored=True),
    # Parameters of a `Detector`.
    Parameter("delay", "detector.delay", "delay", FROM_ZERO, "{t}"),
    Parameter("jitter", "detector.jitter", "jitter", FROM_ZERO, "{t}", is_scale=True),
    Parameter("stray", "detector.stray", "stray", _SHARE),
    Parameter("blur", "detector.blur", "blur", FROM_ZERO, "{x}", is_scale=True),
    Parameter("exposure", "detector.exposure", "exposure", FROM_ZERO, "{t}"),
    # How much a parameter differs between particles.
    Parameter("spread", "spread", "spread", FROM_ZERO, is_scale=True),
    # A parameter of `MicroMacro`.
    Parameter("gamma", "gamma", "gamma", _SHIFT, is_scale=True, is_reserved=True),
)
# fmt: on

BY_NAME = {parameter.name: parameter for parameter in PARAMETERS}
BY_PATH = {parameter.path: parameter for parameter in PARAMETERS}
STORED = tuple(parameter for parameter in PARAMETERS if parameter.is_stored)


def in_range(name: str, value: Any) -> Check:
    """The check that a number is in the range of the parameter of this name, or else finite."""
    return (BY_NAME[name].range if name in BY_NAME else FINITE).check(name, value)


def enforce_range(name: str, value: Scalar, result: T) -> T:
    """`result`, made to fail at run time if a traced value is out of range."""
    if not is_traced(value):
        return result
    return Report([in_range(name, value)]).enforce(result, advice=FOR_SAMPLERS)


def physical(name: str, value: Any) -> Scalar:
    """Validate one physical number. It is returned as an array, so a new value compiles nothing.

    A traced value cannot be checked here. The code that computes with it enforces `in_range`.
    """
    if not is_real_scalar(value := plain(name, value)):
        raise TypeError(
            f"{name} = {brief(value)}, but it must be one real number. "
            "For several values use jax.vmap or sweep."
        )
    if not is_traced(value):
        in_range(name, float(value)).require()
    with unrounded(value):
        return as_float(value)
