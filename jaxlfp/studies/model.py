"""A solve as a function of named parameters."""

import contextlib
import dataclasses
import difflib
import itertools
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..data.detector import Detector
from ..data.records import Experiment, Records
from ..methods import driver
from ..methods.catalogue import BY_NAME, default_method
from ..methods.control import ControlledMethod
from ..methods.interface import Method, Request
from ..methods.scope import IN_CLOSED_FORM, Analysis
from ..model import parameters
from ..model.closures import functions_in
from ..model.forces import Harmonic
from ..model.grid import Grid
from ..model.interpolation import Densities
from ..model.moving_jumps import guards_on_jumps
from ..model.problem import Problem, validate
from ..model.solution import Solution
from ..model.speeds import with_suitable_velocities
from ..model.units import Units
from ..support import arguments
from ..support.checks import throwing
from ..support.precision import HOW_TO_ENABLE, float64_is_on
from ..support.tracing import known_equal

DETECTOR, SPREAD = "detector.", "spread."


class Role(NamedTuple):
    """A name in the table of a problem's numbers, and the component if that number is a vector."""

    kind: str
    axis: int | None = None


class Model(eqx.Module):
    """Everything that a study holds fixed.

    With a `Problem`, a parameter is named by its path there: "s", "eps", "initial.drift",
    "force.strength". With a function that returns one, the names are its keyword arguments.
    "gamma" is the method's, and "detector.delay" the detector's. A steady state has the one time 0.

    Attributes:
        spreads: for each name such as "spread.noise", the path in the problem of what varies.
    """

    problem: Problem | Callable[..., Problem]
    grid: Grid
    method: Method | None
    request: Request = eqx.field(static=True)
    has_exit_time: bool = eqx.field(static=True, default=False)
    detector: Detector | None = None
    has_default_method: bool = eqx.field(static=True, default=False)
    spreads: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())

    def __check_init__(self) -> None:
        if not float64_is_on():
            raise ValueError(
                f"JAX is in float32, but studies such as fit need float64. {HOW_TO_ENABLE}"
            )
        if not callable(self.problem):
            arguments.instance("problem", self.problem, Problem, "Problem(s=0.6, eps=0.1, ...)")
        if self.method is not None:
            driver.require_a_method(self.method)

    @property
    def times(self) -> tuple[float, ...]:
        """The saved times."""
        return self.request.times

    def at_times(self, times: tuple[float, ...]) -> "Model":
        """This model with other saved times."""
        return dataclasses.replace(self, request=self.request._replace(times=times))

    def varying(self, names: Collection[str]) -> "Model":
        """This model, with 0 for each term that is to vary and that the problem lacks."""
        if self.detector is not None:
            own = (name.removeprefix(DETECTOR) for name in names if name.startswith(DETECTOR))
            self = dataclasses.replace(self, detector=self.detector.freeing(own))
        if callable(problem := self.problem):
            return self
        absent = [
            name
            for name in ("force", "tempering", "brownian", "loss")
            if getattr(problem, name) is None
        ]
        zeros: dict[str, Any] = {name: jnp.zeros(()) for name in absent if name in names}
        if not zeros:
            return self
        return dataclasses.replace(self, problem=dataclasses.replace(problem, **zeros))

    def current(self, names: Iterable[str]) -> dict[str, Array]:
        """The values that the problem and the method now have for these names."""
        known = {name: leaf for name, leaf in self._leaves() if _is_number(leaf)}
        for name in names:
            if name in known:
                continue
            if name == "gamma":
                raise ValueError("gamma belongs to MicroMacro: pass method=MicroMacro(dt).")
            if name.startswith(DETECTOR) and self.detector is None:
                raise ValueError(f"{name} belongs to records such as Exits, and not to densities.")
            if callable(self.problem) and not name.startswith(DETECTOR):
                raise ValueError(f"{name} has no value to start from. Pass {{{name!r}: value}}.")
            if name in ("amplitude", "background"):
                raise ValueError(f"{name} is an option of fit, and no parameter of the problem.")
            near = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"It has {', '.join(known)}."
            raise ValueError(
                f"The problem has no parameter {name!r}. {hint} To vary a number inside a "
                "function, pass a function of it that returns the Problem."
            )
        return {name: jnp.asarray(known[name], float) for name in names}

    def __call__(self, values: Mapping[str, Array], *, throw: bool = False) -> Solution:
        """Solve with these values in place."""
        problem, method = self.validated(values)
        solve = driver.solution_and_exit_time if self.has_exit_time else driver.solution
        return solve(problem, self.grid, method, self.request, throw)

    def densities(self, values: Mapping[str, Array]) -> Densities:
        """The density at any point for these values, once a call of this model has succeeded."""
        problem, method = self.validated(values)
        return driver.densities(problem, self.grid, method, self.request)

    def experiment(self, values: Mapping[str, Any]) -> Experiment:
        """The problem, grid, method and detector, with these values in place."""
        problem, method, detector = self._replaced(values)
        spreads = {path: values[name] for name, path in self.spreads}
        return Experiment(problem, self.grid, method, detector["detector"], spreads)

    def spread_paths(self, values: Mapping[str, Array]) -> tuple[tuple[str, str], ...]:
        """The attribute `spreads`, for these free parameters."""
        found = []
        for name in (name for name in values if name.startswith(SPREAD)):
            path = name.removeprefix(SPREAD)
            if callable(self.problem) and path in values:
                if (role := self.roles(values)[0].get(path)) is None:
                    raise ValueError(
                        f"varying names {path}, which the function does not pass straight on to "
                        "the Problem, as in noise=noise."
                    )
                path = parameters.BY_NAME[role.kind].path + (
                    "" if role.axis is None else f".{role.axis}"
                )
            found.append((name, path))
        return tuple(found)

    def method_for(self, values: Mapping[str, Any]) -> Method:
        """The method that solves it when these values are traced, as they are in a study."""

        def default(values: Mapping[str, Array]) -> Method:
            features = self.validated(values)[0].features_on(self.grid)
            return default_method(features, self.request.analysis)

        return self.method or eqx.filter_eval_shape(default, jax.tree.map(np.asarray, dict(values)))

    def adapted(self, values: Mapping[str, Any], records: Records | None = None) -> "Model":
        """This model, with the method and the resolution of a plain call for these values."""
        analysis, save = self.request.analysis, "f" if self.request.with_f else "density"
        if analysis is Analysis.TRACKS:  # Their law has a closed form.
            return self
        method = (free := self.unadapted()).method_for(values)
        if free.method is None and records is None and isinstance(method, ControlledMethod):
            method = BY_NAME[free(values).method]()  # After a miss, another default takes over.
        times = self.times if analysis is Analysis.TRANSIENT else analysis.value
        adapted = method.adapted(self._problem_for(values), self.grid, records or times, save)
        if known_equal(adapted, self.method_for(values)):
            return self
        return dataclasses.replace(self, method=adapted, has_default_method=free.method is None)

    @property
    def is_adapted(self) -> bool:
        """Whether its method keeps one resolution, whatever the values."""
        return self.method is not None and self.method.is_adapted

    def unadapted(self) -> "Model":
        """This model, with a method that is free to refine in a plain call."""
        if self.method is None or not self.is_adapted:
            return self
        free = None if self.has_default_method else self.method.replacing("level", None)
        return dataclasses.replace(self, method=free)

    def with_fixed_velocities(self, values: Mapping[str, Any]) -> "Model":
        """This model with the lv and nv that suit these values, which then serve for all others."""
        grid, end = (
            self.grid,
            np.inf if self.request.analysis is Analysis.STEADY else self.times[-1],
        )
        if not (self.request.with_f and grid.ndim == 1):
            return self
        with contextlib.suppress(ValueError):  # Invalid values say nothing of the speeds.
            grid = with_suitable_velocities(self._problem_for(values), grid, end)
        fixed = dataclasses.replace(grid, nv=int(grid.nv), lv=float(grid.lv))
        return dataclasses.replace(self, grid=fixed)

    def needs_concrete_values(self, method: Method, values: Mapping[str, Any]) -> bool:
        """Whether this method would solve for these values much better outside `vmap`."""
        if not (method.scope.batches and method.scope.adapts):
            return not method.scope.batches
        try:
            with throwing(False):
                problem = self._problem_for(values)
                return method.needs_concrete_values(problem, self.grid, self.request)
        except ValueError:  # A function that builds the problem checks its numbers.
            return False

    def validated(self, values: Mapping[str, Any]) -> tuple[Problem, Method | None]:
        """As `with_values`, once the problem is known to suit the grid and the times."""
        problem, method = self.with_values(values)
        is_transient = self.request.analysis is Analysis.TRANSIENT
        takes_space = self.request.analysis in IN_CLOSED_FORM and not self.has_exit_time
        validate(problem, self.grid, takes_space)
        if is_transient:
            problem.saved_times(self.times)
        return problem, method

    def refuse_moving_jumps(self, values: Mapping[str, Any], end: float) -> None:
        """Raise if these parameters move a jump, which a compiled derivative would not see."""
        functions = functions_in(self._problem_for(values), 1) if self.grid.ndim == 1 else ()
        if any(
            program and program.may_jump for program in (z.program(self.grid) for z in functions)
        ):
            numbers = jax.tree.map(arguments.as_float, dict(values))
            jax.jvp(
                lambda z: guards_on_jumps(self.with_values(z)[0], self.grid, end, throw=True),
                (numbers,),
                (numbers,),
            )

    def units(self, values: Mapping[str, Any]) -> Units:
        """The problem's units. A function is asked for them with any values of this shape."""
        if not callable(self.problem):
            return self.problem.units
        return eqx.filter_eval_shape(
            lambda values: getattr(self.with_values(values)[0], "units", Units()),
            jax.tree.map(np.asarray, dict(values)),
        )

    def _problem_for(self, values: Mapping[str, Any]) -> Problem:
        return self.with_values(jax.tree.map(arguments.as_float, dict(values)))[0]

    def with_values(self, values: Mapping[str, Any]) -> tuple[Problem, Method | None]:
        """The problem and the method with these values in place."""
        return self._replaced(values)[:2]

    def _replaced(self, values: Mapping[str, Any]) -> tuple[Problem, Method | None, Any]:
        values = {name: z for name, z in values.items() if not name.startswith(SPREAD)}
        own = {
            name: value
            for name, value in values.items()
            if name == "gamma" or name.startswith(DETECTOR) or not callable(self.problem)
        }
        self.current(own)
        leaves = [own.get(name, leaf) for name, leaf in self._leaves()]
        problem, method, detector = jax.tree.unflatten(jax.tree.structure(self._parts), leaves)
        if callable(problem):
            problem = problem(**{name: v for name, v in values.items() if name not in own})
        return problem, method, detector

    def roles(self, values: Mapping[str, Array]) -> tuple[dict[str, Role], bool]:
        """Which of the problem's numbers each value becomes, if any, and whether there is skew."""
        found: list[Any] = []

        def look(values: Mapping[str, Array]) -> None:
            problem = self.with_values(values)[0]
            arguments.instance("problem", problem, Problem, "Problem(s=0.6, eps=0.1, ...)")
            own = {each.name: each.value_in(problem) for each in parameters.PARAMETERS}
            if isinstance(trap := getattr(problem.force, "external", None), Harmonic):
                own["stiffness"] = trap.stiffness
            roles: dict[str, Role] = {}
            for (name, value), (kind, number) in itertools.product(values.items(), own.items()):
                parts = enumerate(number) if isinstance(number, tuple) else [(None, number)]
                # A value that is used twice has the role that it is named after, or else the first.
                for axis, part in parts:
                    if part is value and (name not in roles or kind == name.rpartition(".")[2]):
                        roles[name] = Role(kind, axis)
            roles |= {n: Role(n.removeprefix(DETECTOR)) for n in values if n.startswith(DETECTOR)}
            found.extend([roles, problem.medium.skew is not None])

        jax.eval_shape(
            look, {name: jax.ShapeDtypeStruct(v.shape, float) for name, v in values.items()}
        )
        return found[0], found[1]

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.problem, self.method, {"detector": self.detector}

    def _leaves(self) -> list[tuple[str, Any]]:
        pairs = jax.tree.leaves_with_path(self._parts)
        return [
            (jax.tree_util.keystr(p[1:], simple=True, separator="."), leaf) for p, leaf in pairs
        ]


def _is_number(leaf: Any) -> bool:
    return eqx.is_inexact_array(leaf) or isinstance(leaf, float)
