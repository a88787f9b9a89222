"""From the section [problem] of a run file to a `Problem`."""

import contextlib
from typing import Any

from ..model.boundaries import SIDES, Inflow, Thermal
from ..model.forces import Harmonic, Poisson
from ..model.medium import MAY_VARY, Medium
from ..model.parameters import PARAMETERS
from ..model.problem import Problem
from ..model.profiles import Gaussian, LocalEquilibrium, Point, Profile
from ..model.vectors import AXES, components, gathered, require_dimension
from ..support.arguments import as_float
from ..support.checks import refuse_early
from ..velocity.equilibrium import has_equilibrium
from .formula import Formula
from .schema import ProblemSection, Release, Wall

_RATES = {"friction": "xv", "noise": "x", "brownian": "x", "loss": "x"}
"""The coefficients that may be formulas, each with the variables that it may depend on."""

VARIABLES = ("t", *AXES, "v", *(f"v_{axis}" for axis in AXES))
"""Every variable that some formula may use."""

_SOURCE_PREFIX = "source_"


def numbers_in(section: ProblemSection) -> dict[str, float]:
    """The numbers in a problem's own keys, by the names that sweeps and fits know them by."""
    names = [each.key for each in PARAMETERS if each.key in ProblemSection.model_fields]
    if section.stiffness is None:
        names.remove("centre")
    found = {name: v for name in names if isinstance(v := getattr(section, name), float | list)}
    if _has_formulas(section.force):
        del found["force"]
    if isinstance(section.force, str):
        with contextlib.suppress(ValueError):  # It has names, or a fault that is reported later.
            found["force"] = float(Formula(section.force)())
    for prefix, release in (("", section.initial), (_SOURCE_PREFIX, section.source)):
        if isinstance(release, Release):
            found |= {prefix + name: value for name, value in release.numbers.items()}
    for side, end in zip(SIDES, section.ends, strict=True):
        if isinstance(end, Wall) and end.thermal is not None:
            found[f"{side}_width"] = end.thermal
    return {key: part for pair in found.items() for key, part in components(*pair).items()}


def formulas_in(section: ProblemSection, with_initial: bool) -> list[str]:
    """The texts of a problem's formulas."""
    releases = [section.source, *[section.initial] * with_initial]
    texts: list[Any] = [getattr(section, name) for name in _RATES]
    texts += section.force if isinstance(section.force, list) else [section.force]
    texts += [getattr(release, "density", release) for release in releases]
    texts += [getattr(end, key, None) for end in section.ends for key in ("inflow", "density")]
    return [text for text in texts if isinstance(text, str)]


class ProblemBuilder:
    """Builds the `Problem` that a section describes, for given values of its numbers.

    Attributes:
        own: the values of the section's own keys, named as by `numbers_in`.
        values: the values of the names that its formulas may use.
    """

    def __init__(
        self, section: ProblemSection, own: dict[str, Any], values: dict[str, Any], ndim: int
    ) -> None:
        self.section, self.own, self.values, self.axes = section, own, values, AXES[:ndim]
        if taken := values.keys() & {*self.axes, *self._components("v")}:
            raise ValueError(f"The parameter {taken.pop()} has the name of an axis. Rename it.")
        self.numbers = {name: own[name] for name in ("s", "eps", "skew")}
        self.numbers |= {name: self._rate(name) for name in MAY_VARY}
        self.numbers["tempering"] = own.get("tempering")
        self.medium = Medium.checked(**self.numbers)

    def problem(self, stored: Any, units: dict[str, str]) -> Problem:
        """The problem, with an initial state that was `stored` in a file, if there is one."""
        section = self.section
        left, right = map(self._end, SIDES, section.ends)
        source = section.source
        return Problem(
            initial=self._release(section.initial, "") if stored is None else stored,
            force=self._force(),
            source=None if source is None else self._release(source, _SOURCE_PREFIX),
            magnetic=self.own.get("magnetic"),
            loss=self._rate("loss"),
            boundary=(left, right) if "boundary" in section.model_fields_set else None,
            units=units,
            **self.numbers,
        )

    def _rate(self, name: str) -> Any:
        if not isinstance(text := getattr(self.section, name), str):
            return None if text is None else as_float(self.own[name])
        variables = [part for vector in _RATES[name] for part in self._components(vector)]
        formula = Formula(text, variables, self.values)
        if formula.uses_equilibrium:
            raise ValueError(f"problem.{name} cannot use the equilibrium M.")
        if not callable(rate := _unless_constant(formula)) or len(self.axes) == 1:
            return rate
        return lambda *vectors: rate(*(part for vector in vectors for part in vector))

    def _components(self, vector: str) -> list[str]:
        """What formulas call the components of "x" or of "v"."""
        if len(self.axes) == 1:
            return [vector]
        return list(self.axes) if vector == "x" else [f"v_{axis}" for axis in self.axes]

    def _formula(self, text: str, variables: str) -> Formula:
        found = Formula(text, variables, self.values, self.medium)
        if found.uses_equilibrium and any(map(callable, self.numbers.values())):
            raise ValueError(
                "M(v) needs a constant friction and noise. For the equilibrium at each x, write a "
                'table such as { density = "1", shape = "equilibrium" }.'
            )
        if found.uses_equilibrium:
            refuse_early([has_equilibrium(self.medium)])
        return found

    def _release(self, given: str | Release, prefix: str) -> Formula | Profile:
        if isinstance(given, str) and len(self.axes) > 1:
            raise ValueError(
                "In two or three dimensions f is not kept, so it cannot be a formula. Write a "
                'table such as { density = "exp(-x^2 - y^2)", width = 1.0 }.'
            )
        if isinstance(given, str):
            return self._formula(given, "xv")
        own = {name: gathered(prefix + name, self.own) for name in given.numbers}
        density = (
            Point(own["at"], own["mass"]) if given.density is None else self._density(given.density)
        )
        if given.shape == "equilibrium":
            return LocalEquilibrium(density, own["drift"])
        return Gaussian(density, own["drift"], own["width"])

    def _density(self, text: str) -> Any:
        formula = self._formula(text, "".join(self.axes))
        return formula if len(self.axes) == 1 else lambda x: formula(*x)

    def _end(self, side: str, end: str | Wall) -> str | Thermal | Inflow:
        if isinstance(end, str):
            return end
        if end.density is not None:
            return Inflow(LocalEquilibrium(self._density(str(end.density))))
        if end.inflow is None:
            return Thermal(self.own[f"{side}_width"])
        return Inflow(self._formula(end.inflow, "xv"))

    def _force(self) -> Any:
        section, own = self.section, self.own
        force = gathered("force", own)
        if section.stiffness is not None:
            force = Harmonic(own["stiffness"], gathered("centre", own))
        elif _has_formulas(section.force):
            force = self._force_by_components(section.force)
        elif force is None and isinstance(section.force, str):
            force = _unless_constant(self._formula(section.force, "t" + "".join(self.axes)))
            if callable(force) and len(self.axes) > 1:
                raise ValueError(
                    f"In {len(self.axes)} dimensions problem.force needs a formula for each axis, "
                    'as in force = ["-x", "-y"].'
                )
        if "poisson" not in own:
            return force
        return Poisson(
            own["poisson"], force if force is None or callable(force) else lambda t, x: force
        )

    def _force_by_components(self, texts: Any) -> Any:
        require_dimension("force", tuple(texts), len(self.axes))
        formulas = [self._formula(str(text), "t" + "".join(self.axes)) for text in texts]
        if any(map(callable, parts := tuple(map(_unless_constant, formulas)))):
            return lambda t, x: tuple(formula(t, *x) for formula in formulas)
        return parts


def _has_formulas(force: Any) -> bool:
    """Whether this is a vector with a formula among its components."""
    return isinstance(force, list) and any(isinstance(part, str) for part in force)


def _unless_constant(formula: Formula) -> Any:
    """A formula or, if it uses none of its variables, its value, which more methods take."""
    if formula.names & set(formula.variables):
        return formula
    return formula(*(as_float(0.0) for _ in formula.variables))
