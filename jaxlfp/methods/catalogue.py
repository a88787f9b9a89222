"""The built-in methods, and what follows from their declarations."""

from collections.abc import Iterable
from typing import TypeVar

from ..model.features import Feature
from .diffusion_limit import DiffusionLimit
from .discrete_ordinates.method import DiscreteOrdinates
from .exact import Exact
from .imex import IMEX
from .interface import Method
from .micro_macro import MicroMacro
from .particles.method import Particles
from .scope import BUILT_IN, Analysis, Scope, advice, smallest_conflict, taking
from .velocity_fourier.method import VelocityFourier

M = TypeVar("M", bound=type[Method])

# In order of preference.
METHODS: tuple[type[Method], ...] = (
    Exact,
    VelocityFourier,
    DiscreteOrdinates,
    DiffusionLimit,
    MicroMacro,
    IMEX,
    Particles,
)
BUILT_IN.extend(kind.scope for kind in METHODS)

BY_NAME: dict[str, type[Method]] = {kind.__name__: kind for kind in METHODS}
"""The methods that a run file can name."""


def register(kind: M) -> M:
    """A decorator that lets the run files of this process name a method of your own."""
    if BY_NAME.get(kind.__name__) in METHODS:
        raise ValueError(f"{kind.__name__} is the name of a built-in method. Choose another.")
    BY_NAME[kind.__name__] = kind
    return kind


def defaults(
    features: frozenset[Feature], analysis: Analysis = Analysis.TRANSIENT
) -> list[type[Method]]:
    """The methods that may be the default, best first. It raises a ValueError if there is none.

    They take these features, are not random, and hold for every ε.
    """
    able = [kind for kind in METHODS if not kind.scope.refuses(features, analysis)]
    if found := [kind for kind in able if not kind.scope.is_random and not kind.scope.only_for]:
        return found

    def has_no_sampling_error(subset: Iterable[Feature]) -> bool:
        return any(not scope.is_random for scope in taking(subset, analysis))

    if able and not has_no_sampling_error(features):
        conflict = smallest_conflict(features, has_no_sampling_error)
        raise ValueError(f"There is no default method for {conflict}. {advice(features, analysis)}")
    raise ValueError(advice(features, analysis))


def default_method(features: frozenset[Feature], analysis: Analysis = Analysis.TRANSIENT) -> Method:
    """The first of the `defaults`, with its default options."""
    return defaults(features, analysis)[0]()


def table() -> str:
    """The manual's two tables of the methods, in Markdown."""
    scopes = [kind.scope for kind in METHODS]
    uses = [["Method", "Right for", "Error in time", "Use it for"]] + [
        [f"`{scope.call}`", scope.only_for or "every ε", scope.error_in_time, scope.use]
        for scope in scopes
    ]
    takes = [["It takes", *(f"`{kind.__name__}`" for kind in METHODS)]] + [
        [feature.long_name, *(_taken(feature, scope) for scope in scopes)] for feature in Feature
    ]
    return "\n".join(map(_markdown, (uses, takes)))


def _taken(feature: Feature, scope: Scope) -> str:
    if feature in scope.features:
        return "yes"
    if scope.with_a_wall is None or feature not in scope.with_a_wall.features:
        return "no"
    return "yes" if feature is Feature.WALL else "with a wall"


def _markdown(rows: list[list[str]]) -> str:
    rows = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
