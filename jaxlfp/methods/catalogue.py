"""The built-in methods, and what follows from their declarations."""

import itertools
from collections.abc import Callable, Iterable

from ..model.features import UNSTEADY, Feature
from .base import AnyMethod
from .diffusion_limit import DiffusionLimit
from .discrete_ordinates import DiscreteOrdinates
from .exact import Exact
from .imex import IMEX
from .micro_macro import MicroMacro
from .particles import Particles
from .velocity_fourier import VelocityFourier

# In order of preference.
METHODS: tuple[type[AnyMethod], ...] = (
    Exact,
    VelocityFourier,
    DiscreteOrdinates,
    DiffusionLimit,
    MicroMacro,
    IMEX,
    Particles,
)


def taking(features: Iterable[Feature]) -> list[type[AnyMethod]]:
    """The methods that take all of these features at once."""
    return [kind for kind in METHODS if not kind.scope.refuses(frozenset(features))]


def unasked(features: frozenset[Feature]) -> list[type[AnyMethod]]:
    """The methods that take these features and are right for every ε. There is at least one."""
    if found := [kind for kind in _certain(features) if kind.scope.only_for is None]:
        return found
    if taking(features) and not _certain(features):
        conflict = _conflict(features, _certain)
        raise ValueError(f"No method is chosen unasked for {conflict}. {_advice(features)}")
    raise ValueError(_advice(features))


def default_method(features: frozenset[Feature]) -> AnyMethod:
    """The first method that takes these features and is right for every ε."""
    return unasked(features)[0]()


def refusal(method: AnyMethod, refused: str, features: frozenset[Feature]) -> str:
    """That a method cannot take what is `refused`, and which can take all the features."""
    name, takes = type(method).__name__, method.scope.takes
    message = f"{name} cannot take {refused}. {_advice(features)}"
    if Feature.FORCE in features - takes and Feature.UNIFORM in takes:
        message += f" {name} takes a force only as a number or, on the open line, a Harmonic."
    return message


def _advice(features: frozenset[Feature]) -> str:
    if others := taking(features):
        calls = (
            kind.scope.call + (f" for {kind.scope.only_for}" if kind.scope.only_for else "")
            for kind in others
        )
        return f"Use {', or '.join(calls)}."
    return f"No method takes {_conflict(features, taking)}."


def _certain(features: Iterable[Feature]) -> list[type[AnyMethod]]:
    return [kind for kind in taking(features) if not kind.scope.is_random]


def _conflict(features: frozenset[Feature], methods: Callable[[Iterable[Feature]], list]) -> str:
    """The fewest of these features for which there are no such methods, in words."""
    ordered = [feature for feature in Feature if feature in features]
    subsets = (
        subset
        for size in range(len(ordered))
        for subset in itertools.combinations(ordered, size + 1)
    )
    conflict = next(subset for subset in subsets if not methods(subset))
    implied = {Feature.FORCE} if UNSTEADY & set(conflict) else set()
    names = (feature.in_full for feature in conflict if feature not in implied)
    return " together with ".join(names)


def table() -> str:
    """The manual's two tables of the methods, in Markdown."""
    scopes = [kind.scope for kind in METHODS]
    uses = [["Method", "Right for", "Error in time", "Use it for"]] + [
        [f"`{scope.call}`", scope.only_for or "every ε", scope.error_in_time, scope.use]
        for scope in scopes
    ]
    takes = [["It takes", *(f"`{kind.__name__}`" for kind in METHODS)]] + [
        [feature.in_full, *("yes" if feature in scope.takes else "no" for scope in scopes)]
        for feature in Feature
    ]
    return "\n".join(map(_markdown, (uses, takes)))


def _markdown(rows: list[list[str]]) -> str:
    rows = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
