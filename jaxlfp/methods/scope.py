"""What a method declares that it can do, and the refusals that follow from the declarations."""

import dataclasses
import enum
import functools
import itertools
from collections.abc import Callable, Iterable

from ..model.features import UNSTEADY, Feature


class Analysis(enum.Enum):
    """What can be asked of a problem, with the word that users have for it."""

    TRANSIENT = "times"
    STEADY = "steady"
    EXIT_TIME = "exit_time"
    EXITS = "exits"
    TRACKS = "tracks"


WITH_WALLS = frozenset(Analysis) - {Analysis.TRACKS}
"""The analyses of a method for walls."""

_KINDS_OF_WALL = {Feature.NOT_ABSORBING, Feature.CLOSING}

IN_CLOSED_FORM = frozenset({Analysis.TRANSIENT, Analysis.TRACKS})
"""The analyses of a method that solves linear motion in closed form, with its `propagator`."""


@dataclasses.dataclass(frozen=True)
class Scope:
    """What a method can do. It is refused for all else, so a new capability is opt-in.

    The default method, the refusals and the manual's table come from the scopes.

    Attributes:
        takes: the features that it solves, beyond periodic transport and collisions with ν = D = 1.
        call: how a user asks for it, as in "Exact()".
        only_for: the range of ε in which it is right, in words, or None for every ε. Only a
            method for every ε can be the default.
        error_in_time, use: its accuracy and its purpose, in words.
        not_together: pairs of its features that it solves only apart.
        is_random: its result has a sampling error, so it is never the default.
        analyses: the analyses that it performs.
        has_derivatives: it runs under `jit`, `vmap` and `grad`, and so can be fitted.
        batches: a sweep should solve its members together under `vmap`, and not one by one.
        adapts: it chooses grids from a problem's numbers, and its `adapted` fixes them.
        only_absorbs: its walls absorb, unless `takes` has other kinds. Otherwise it takes all.
        needs_two_walls: the analyses that it refuses at an open end.
        with_a_wall: what it takes and performs if there is a wall, where that differs.
    """

    takes: frozenset[Feature] = frozenset()
    call: str = ""
    only_for: str | None = None
    error_in_time: str = ""
    use: str = ""
    not_together: tuple[tuple[Feature, Feature], ...] = ()
    is_random: bool = False
    analyses: frozenset[Analysis] = frozenset({Analysis.TRANSIENT})
    has_derivatives: bool = False
    batches: bool = False
    adapts: bool = False
    only_absorbs: bool = False
    needs_two_walls: frozenset[Analysis] = frozenset()
    with_a_wall: "Scope | None" = None

    @property
    def features(self) -> frozenset[Feature]:
        """The features in `takes`, with non-absorbing walls if it takes every kind of wall."""
        takes_any_wall = Feature.WALL in self.takes and not self.only_absorbs
        return self.takes | (_KINDS_OF_WALL if takes_any_wall else set())

    def refuses(self, features: frozenset[Feature], analysis: Analysis = Analysis.TRANSIENT) -> str:
        """What it cannot take among these, in words, or "" if it takes them."""
        if self.with_a_wall is not None and Feature.WALL in features:
            return self.with_a_wall.refuses(features, analysis)
        if analysis not in self.analyses:
            return analysis.value
        if analysis in self.needs_two_walls and Feature.OPEN in features:
            return f"{analysis.value} with an open end"
        if unknown := features - self.features:
            # If it takes no force or no wall at all, the kind does not matter.
            unknown -= UNSTEADY if Feature.FORCE in unknown else set()
            unknown -= _KINDS_OF_WALL if Feature.WALL in unknown else set()
            return " or ".join(feature.value for feature in Feature if feature in unknown)
        pairs = (pair for pair in self.not_together if features.issuperset(pair))
        return " together with ".join(feature.long_name for feature in next(pairs, ()))


BUILT_IN: list[Scope] = []
"""The scopes of the built-in methods, from which a refusal recommends. The catalogue fills it."""


@functools.cache
def refusal(
    name: str, scope: Scope, features: frozenset[Feature], analysis: Analysis = Analysis.TRANSIENT
) -> str:
    """The error message if the scope lacks these features or this analysis, and otherwise "".

    It names the method, what it cannot take, and the methods that can.
    """
    if not (refused := scope.refuses(features, analysis)):
        return ""
    message = f"{name} cannot take {refused}. {advice(features, analysis)}"
    with_a_wall = features | {Feature.WALL}
    if (
        Feature.WALL not in features
        and scope.with_a_wall
        and not scope.refuses(with_a_wall, analysis)
    ):
        message += f" {name} takes that only with a wall."
    if Feature.FORCE in features - scope.takes and Feature.UNIFORM in scope.takes:
        message += f" {name} takes a force only as a number or, on the open line, a Harmonic."
    return message


def advice(features: frozenset[Feature], analysis: Analysis = Analysis.TRANSIENT) -> str:
    """A sentence that names the methods for these features, or says that there is none."""
    if others := taking(features, analysis):
        calls = (each.call + (f" for {each.only_for}" if each.only_for else "") for each in others)
        return f"Use {', or '.join(calls)}."
    conflict = smallest_conflict(features, lambda subset: bool(taking(subset, analysis)))
    # If a run in time could take these features, the obstacle is the analysis.
    for_analysis = f" for {analysis.value}" if taking(features) else ""
    return f"No method takes {conflict}{for_analysis}."


def taking(features: Iterable[Feature], analysis: Analysis = Analysis.TRANSIENT) -> list[Scope]:
    """The built-in scopes that take all of these features at once."""
    return [scope for scope in BUILT_IN if not scope.refuses(frozenset(features), analysis)]


def smallest_conflict(
    features: frozenset[Feature], is_taken: Callable[[Iterable[Feature]], bool]
) -> str:
    """The smallest subset of these features for which `is_taken` is false, in words."""
    ordered = [feature for feature in Feature if feature in features]
    subsets = (
        subset
        for size in range(len(ordered))
        for subset in itertools.combinations(ordered, size + 1)
    )
    conflict = next(subset for subset in subsets if not is_taken(subset))
    implied = {Feature.FORCE} if UNSTEADY & set(conflict) else set()
    names = (feature.long_name for feature in conflict if feature not in implied)
    return " together with ".join(names)
