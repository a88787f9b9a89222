"""Each method does by every route all that its scope offers, and refuses all else by name."""

import dataclasses
import functools
import json
import re
import runpy
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxlfp as lfp
from jaxlfp.methods import Analysis, Feature, catalogue
from jaxlfp.model.problem import validate
from tests.common import ROOT, distance, inaccurate, thorough

pytestmark = inaccurate

S, EPS, TIMES = 0.7, 0.8, [0.2, 0.4]
EXITS = lfp.Exits([2.0, 3.0, 5.0], ["left", "right", None])
OPTIONS = {
    "VelocityFourier": {"dt": 0.05, "panels": 12},
    "DiffusionLimit": {"dt": 0.05, "tolerance": 1e-3},
    "DiscreteOrdinates": {"tolerance": 0.02},
    "MicroMacro": {"dt": 0.02},
    "IMEX": {"dt": 0.02},
    "Particles": {"n": 2000, "dt": 0.05},
}
OF_RECORDS = {Analysis.EXITS, Analysis.TRACKS}


def bump(x):
    return jnp.exp(-4 * x**2)


# For each feature, the arguments of a Problem that has it, and the keys of a run file.
TERMS = {
    Feature.RATES: ({"friction": 1.5}, None),
    Feature.NO_FRICTION: ({"friction": 0.0}, None),
    Feature.NO_NOISE: ({"noise": 0.0}, None),
    Feature.SKEW: ({"skew": 0.2}, None),
    Feature.TEMPERING: ({"tempering": 0.5}, None),
    Feature.BROWNIAN: ({"brownian": 0.3}, None),
    Feature.UNIFORM: ({"force": 0.3}, None),
    Feature.TRAP: (
        {"force": lfp.Harmonic(0.5), "boundary": "open"},
        {"stiffness": 0.5, "boundary": "open"},
    ),
    Feature.PERIODIC_TRAP: ({"force": lfp.Harmonic(0.2)}, {"stiffness": 0.2}),
    Feature.CHANGING: ({"force": lambda t, x: t * jnp.sin(x)}, {"force": "t*sin(x)"}),
    Feature.POISSON: ({"force": lfp.Poisson(0.5)}, {"poisson": 0.5}),
    Feature.FORCE: ({"force": lambda t, x: -jnp.sin(x)}, {"force": "-sin(x)"}),
    Feature.POINT: (
        {"initial": lfp.Gaussian(lfp.Point(0.2))},
        {"initial": {"at": 0.2, "width": 1.0}},
    ),
    Feature.OPEN: ({"boundary": "open"}, None),
    Feature.NOT_ABSORBING: ({"boundary": ["specular", "absorbing"]}, None),
    Feature.CLOSING: ({"boundary": "specular"}, None),
    Feature.WALL: ({"boundary": "absorbing"}, None),
    Feature.VARYING: ({"noise": lambda x: 2 + jnp.cos(x)}, {"noise": "2 + cos(x)"}),
    Feature.SOURCE: (
        {"source": lfp.Gaussian(bump)},
        {"source": {"density": "exp(-4*x^2)", "width": 1.0}},
    ),
    Feature.LOSS: ({"loss": 0.2}, None),
    Feature.SPACE: (
        {"initial": lfp.Gaussian(lambda x: bump(x).prod(0))},
        {"initial": {"density": "exp(-4*x^2) * exp(-4*y^2)", "width": 1.0}},
    ),
    Feature.MAGNETIC: ({"magnetic": 1.5}, None),
    Feature.RESUMED: (
        {"initial": lfp.load(RESUMED := ROOT / "tests/data/format-1/0.2/walls.nc")},
        {"initial": str(RESUMED)},
    ),
}


class Case(NamedTuple):
    """A method, the features whose terms make its problem, and what is asked."""

    name: str
    terms: tuple[Feature, ...]
    analysis: Analysis = Analysis.TRANSIENT

    def __str__(self):
        return "-".join([self.name, self.analysis.value, *(term.name for term in self.terms)])

    @property
    def method(self):
        return catalogue.BY_NAME[self.name](**OPTIONS.get(self.name, {}))

    @property
    def grid(self):
        return lfp.Grid((24, 24) if Feature.SPACE in self.terms else 24, 48)

    @property
    def times(self):
        return [time + self.problem().start for time in TIMES]

    def problem(self, s=S):
        terms = {key: value for term in self.terms for key, value in TERMS[term][0].items()}
        return lfp.Problem(s, EPS, **({"initial": lfp.Gaussian(bump)} | terms))

    def solution(self, s=S, method=None):
        problem, method = self.problem(s), method or self.method
        if self.analysis is Analysis.STEADY:
            return lfp.steady(problem, self.grid, method, "density")
        return lfp.solve(problem, self.grid, self.times, method, "density")

    def number(self, s=S, method=None):
        """One number of the answer, which depends on s."""
        if self.analysis is Analysis.EXIT_TIME:
            return lfp.exit_time(self.problem(s), self.grid, method or self.method)
        if self.analysis is Analysis.EXITS:
            return lfp.log_likelihood(
                self.problem(s), self.grid, EXITS, method or self.method
            ).sum()
        return (self.solution(s, method).density ** 2).sum()

    def fit(self, density):
        is_steady, (x, *y) = (
            self.analysis is Analysis.STEADY,
            np.reshape(self.grid.x, (self.grid.ndim, -1)),
        )
        times = np.array([0.0] if is_steady else self.times)[:, None]
        flat = np.resize(density, (len(times), len(x)))
        data = lfp.Observations(times, x, flat, y=y[0] if y else None)
        return lfp.fit(
            self.problem(S + 0.05), self.grid, data, ["s"], self.method, steady=is_steady
        )

    def sweep(self):
        times = "steady" if self.analysis is Analysis.STEADY else self.times
        has_exit_time = self.analysis is Analysis.EXIT_TIME
        over = {"s": [S, 1.5]}
        return lfp.sweep(
            self.problem(), self.grid, times, over, self.method, exit_time=has_exit_time
        )

    def write_run_file(self):
        problem = {"s": S, "eps": EPS, "initial": {"density": "exp(-4*x^2)", "width": 1.0}}
        for arguments, keys in map(TERMS.get, self.terms):
            problem |= keys or arguments
        if self.grid.ndim > 1 and isinstance(problem.get("force"), str):
            problem["force"] = [problem["force"], "0"]
        output = {"steady": True} if self.analysis is Analysis.STEADY else {"times": self.times}
        sections = {
            "problem": problem,
            "grid": {"nx": self.grid.nx, "nv": self.grid.nv},
            "method": {"name": self.name, **OPTIONS.get(self.name, {})},
            "output": output
            | {"save": "density", "exit_time": self.analysis is Analysis.EXIT_TIME},
        }
        lines = (f"{name} = {json.dumps(keys)}\n" for name, keys in sections.items())
        Path("a.toml").write_text("".join(lines).replace('": ', '" = '))

    def is_well_posed(self):
        """Whether its terms make one problem, which has all their features."""
        keys = [key for term in self.terms for key in TERMS[term][0]]
        try:
            validate(problem := self.problem(), self.grid, takes_space=True)
        except ValueError:
            return False
        return len(keys) == len({*keys}) and problem.features_on(self.grid) >= {*self.terms}

    def is_taken(self):
        features = self.problem().features_on(self.grid)
        return not catalogue.BY_NAME[self.name].scope.refuses(features, self.analysis)


def alone(name, feature):
    return Case(name, (Feature.SPACE, feature) if feature is Feature.MAGNETIC else (feature,))


def of_analysis(name, analysis):
    source = (Feature.SOURCE,) if analysis is Analysis.STEADY else ()
    return Case(name, (Feature.WALL, *source), analysis)


def offered(name):
    """Few cases that together have all that a scope offers, since each compiles for a while."""
    scopes = zip(scopes_of(name), [(), (Feature.WALL,)], strict=False)
    return [case for scope, terms in scopes for case in covering(name, scope, terms)]


def scopes_of(name):
    scope = catalogue.BY_NAME[name].scope
    return [scope, *filter(None, [scope.with_a_wall])]


def covering(name, scope, terms):
    found = [Case(name, terms)]
    for feature in (feature for feature in TERMS if feature in scope.features):
        if any(feature in case.problem().features_on(case.grid) for case in found):
            continue
        for index, case in enumerate(found):
            larger = case._replace(terms=(*case.terms, feature))
            # Most terms are written for a line, so more dimensions get a case of their own.
            if feature is not Feature.SPACE and larger.is_well_posed() and larger.is_taken():
                found[index] = larger
                break
        else:
            case = alone(name, feature)
            if feature is not Feature.NOT_ABSORBING:
                case = case._replace(terms=(*terms, *case.terms))
            found += [case] * (not terms or case.is_well_posed())
    others = scope.analyses - {Analysis.TRANSIENT, *OF_RECORDS}
    return found + [of_analysis(name, analysis) for analysis in Analysis if analysis in others]


def refused(name):
    scope = catalogue.BY_NAME[name].scope
    found = [alone(name, feature) for feature in Feature if feature not in scope.features]
    found += [of_analysis(name, analysis) for analysis in Analysis if analysis not in OF_RECORDS]
    found = [case for case in found if not case.is_taken()]
    return found + [
        case for pair in scope.not_together if (case := Case(name, pair)).is_well_posed()
    ]


@functools.cache
def names(users_file):
    """The methods of that file, or else the built-in ones and the one that the manual shows."""
    if users_file:
        runpy.run_path(users_file)
        return [name for name, kind in catalogue.BY_NAME.items() if kind not in catalogue.METHODS]
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/code.md").read_text("utf-8"), re.S)
    exec(code.rpartition("\nprint(")[0], {"__name__": "manual"})
    return list(catalogue.BY_NAME)


def pytest_generate_tests(metafunc):
    methods = names(metafunc.config.getoption("methods"))
    if "name" in metafunc.fixturenames:
        metafunc.parametrize("name", methods)
    if "case" in metafunc.fixturenames:
        cases = [case for name in methods for case in offered(name)]
        marks = {name: thorough for name in methods if catalogue.BY_NAME[name] in catalogue.METHODS}
        metafunc.parametrize(
            "case",
            [pytest.param(case, id=str(case), marks=marks.get(case.name, ())) for case in cases],
        )


def test_the_cases_cover_the_scope(name):
    assert TERMS.keys() == set(Feature)
    cases, scopes = offered(name), scopes_of(name)
    used = {each for case in cases for each in case.problem().features_on(case.grid)}
    assert used == {each for scope in scopes for each in scope.features}
    analyses = {each for scope in scopes for each in scope.analyses} - OF_RECORDS
    assert {case.analysis for case in cases} == analyses


@thorough
def test_exits_have_a_likelihood_with_a_gradient_or_are_refused_by_name(name):
    case = of_analysis(name, Analysis.EXITS)
    if not case.is_taken():
        with pytest.raises(ValueError, match=f"^{name} cannot take exits"):
            case.number()
        return
    fixed = case.method.adapted(case.problem(), case.grid, EXITS)
    difference = (case.number(S + 1e-5, fixed) - case.number(S - 1e-5, fixed)) / 2e-5
    assert jax.grad(case.number)(S, fixed) == pytest.approx(float(difference), rel=1e-4)


def test_tracks_are_in_the_scope_or_refused_by_name(name):
    case = Case(name, ())
    if Analysis.TRACKS not in case.method.scope.analyses:
        with pytest.raises(ValueError, match=f"^{name} cannot take tracks. Use Exact"):
            lfp.log_likelihood(case.problem(), None, lfp.Tracks([0, 1], [0, 1]), case.method)


def test_what_a_scope_offers_works_by_every_route(case, command):
    solution, number = case.solution(), case.number()
    assert np.isfinite(solution.density).all()
    assert 0 < lfp.diagnostics.mass(solution)[-1] < np.inf

    case.write_run_file()
    assert command("run", "a.toml")[0] == 0  # It saves the result, and draws it.
    loaded = lfp.load("a.nc")
    assert (loaded.method, loaded.times, loaded.ends) == (case.name, solution.times, solution.ends)
    assert distance(loaded.density, solution.density) < 1e-9
    assert lfp.plot.overview(loaded).axes
    plt.close("all")

    swept = case.sweep()
    assert swept.failed.values.tolist() == [False, True]
    assert distance(swept.density[0], solution.density) < 1e-9
    if case.analysis is Analysis.EXIT_TIME:
        assert [loaded.exit_time, swept.exit_time[0]] == pytest.approx(
            [float(number)] * 2, rel=1e-9
        )

    if not case.method.scope.has_derivatives:
        for route in (lambda: jax.grad(case.number)(S), lambda: case.fit(solution.density)):
            with pytest.raises(ValueError, match=f"{case.name} cannot take jit, vmap, grad or fit"):
                route()
        return
    asked = case.times if case.analysis is Analysis.TRANSIENT else case.analysis.value
    fixed = case.method.adapted(case.problem(), case.grid, asked, "density")
    difference = (case.number(S + 1e-5, fixed) - case.number(S - 1e-5, fixed)) / 2e-5
    assert jax.grad(case.number)(S, fixed) == pytest.approx(float(difference), rel=1e-4)
    if case.analysis is not Analysis.EXIT_TIME:
        assert case.fit(solution.density).values["s"] == pytest.approx(S, abs=2e-3)


def test_all_else_is_refused_by_name(name, command):
    for case in refused(name):
        routes = [case.number, functools.partial(jax.grad(case.number), S), case.sweep]
        if case.analysis is not Analysis.EXIT_TIME:
            routes.append(functools.partial(case.fit, 1.0))
        for route in routes:
            with pytest.raises(ValueError, match=f"^{name} cannot take "):
                route()
        case.write_run_file()
        code, _, said = command("run", "a.toml")
        assert code == 2
        assert f"{name} cannot take " in said


@pytest.mark.parametrize("kind", ["IMEX", "SpectralLimit"])
def test_a_traced_number_is_refused_too(kind):
    assert kind in names(None)
    case = Case(kind, ())

    def solve(skew):
        problem = dataclasses.replace(case.problem(), skew=skew)
        return lfp.solve(problem, case.grid, TIMES, case.method, "density", throw=False).report

    assert f"{kind} cannot take skew" in jax.jit(solve)(0.2).errors[0]
