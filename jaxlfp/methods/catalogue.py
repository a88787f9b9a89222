"""The built-in methods, and what follows from their declarations."""

from collections.abc import Iterable

from ..model.features import Feature
from .base import Method
from .diffusion_limit import DiffusionLimit
from .exact import Exact
from .imex import IMEX
from .micro_macro import MicroMacro
from .velocity_fourier import VelocityFourier

# In order of preference.
METHODS: tuple[type[Method], ...] = (Exact, VelocityFourier, DiffusionLimit, MicroMacro, IMEX)


def taking(features: Iterable[Feature]) -> list[type[Method]]:
    """The methods that take all of these features."""
    return [kind for kind in METHODS if set(features) <= kind.scope.takes]


def default_method(features: frozenset[Feature]) -> Method:
    """The first method that takes these features and is right for every ε."""
    return next(kind for kind in taking(features) if kind.scope.only_for is None)()


def refusal(method: Method, features: frozenset[Feature]) -> str:
    """Why a method cannot take these features, and which can."""
    refused = " or ".join(
        feature.value for feature in Feature if feature in features - method.scope.takes
    )
    others = [
        kind.scope.call + (f" for {kind.scope.only_for}" if kind.scope.only_for else "")
        for kind in taking(features)
    ]
    return f"{type(method).__name__} cannot take {refused}. Use {', or '.join(others)}."


def table() -> str:
    """The manual's table of the methods, in Markdown."""
    rows = [["Method", "It also takes", "Right for", "Error in time", "Use it for"], ["---"] * 5]
    for scope in (kind.scope for kind in METHODS):
        takes = (
            ", ".join(feature.value for feature in Feature if feature in scope.takes) or "nothing"
        )
        rows.append(
            [f"`{scope.call}`", takes, scope.only_for or "every ε", scope.error_in_time, scope.use]
        )
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
