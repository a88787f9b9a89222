"""`sensitivity`: a result and its derivatives in named parameters, as a labelled dataset."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray
from jaxtyping import Array

from .. import __version__
from ..methods import driver
from ..methods.derivatives import MOST_DUAL_NUMBERS
from ..methods.interface import Method, Request
from ..methods.scope import Analysis
from ..model.grid import Grid
from ..model.parameters import BY_NAME
from ..model.problem import Problem
from ..model.solution import Solution
from ..model.units import Units
from ..support import arguments
from ..support.errors import AccuracyError
from ..support.forward import steps_for
from ..support.host import detach
from ..support.quantities import split_origin
from ..support.special import max_abs, safe_divide
from ..support.tracing import is_transformed
from .model import Model

OF_THE_RUN = ("t", "lx", "bounds.0", "bounds.1")
"""The parameters that are not the problem's: a delay of all saved times, and the grid's ends."""

RESULTS = ("density", "f", "E", "flux", "escaped", "escape_rate", "lost")
_WITHOUT_A_UNIT = ("s", "eps", "skew", "gamma")
_TIGHTENINGS = 3
_SMALL = 0.1  # A derivative is small if the value's tolerance allows it this relative error.

Values = dict[str, Array]


def sensitivity(
    problem: Problem | Callable[..., Problem],
    grid: Grid,
    times: Any,
    parameters: Sequence[str] | Mapping[str, Any],
    method: Method | None = None,
    of: Callable[[Any], Any] | str | None = None,
    order: int = 1,
) -> xarray.Dataset:
    """A result, with its first and perhaps its second derivatives in some parameters.

    The method refines until the derivatives have converged too, or it raises an `AccuracyError`.
    It takes forward mode for a few numbers, and reverse mode for more numbers than results.

    Args:
        problem: a `Problem`, or a function of keyword arguments that returns one.
        grid, method: as for `solve`.
        times: as for `solve`, or "steady" or "exit_time" for those functions.
        parameters: their names, or a mapping from those to their values. With a `Problem` a name is
            a path in it, such as "s" or "initial.drift". With a function it is a keyword. "gamma"
            is the method's, "t" delays the saved times, and "lx", "bounds.0" and "bounds.1" move
            the walls.
        of: the result: the name of a field such as "flux", or a function of the solution that
            returns an array. The default is the density, or the mean exit time.
        order: 1, or 2 for the Hessian too.

    Returns:
        A dataset with the `value`, the `gradient` along a first dimension `parameter`, and any
        `hessian` along `parameter` and `second_parameter`. An array has a label for each element.
    """
    if (order := arguments.count("order", order, least=1)) > 2:
        raise ValueError(f"order = {order}, but it must be 1 or 2.")
    if is_transformed():
        raise TypeError(
            "sensitivity returns a dataset, so it cannot be transformed. Use jax.jacfwd."
        )
    if isinstance(method, Method):
        method.require_derivatives()
    study, values = _study(problem, grid, times, parameters, method, of)
    try:
        found = _converged(study, values, order)
    except _NeedsF:
        request = study.model.request._replace(with_f=True)
        study = study._replace(model=dataclasses.replace(study.model, request=request))
        found = _converged(study, values, order)
    return _as_dataset(study, values, found)


class _NeedsF(Exception):
    """The user's function has failed on a solution that holds only the density."""


class _Study(NamedTuple):
    """A result as a function of the parameters.

    Attributes:
        own: the names of the parameters that belong to the run, and not to the model.
        solutions: the last solution, without its derivatives.
    """

    model: Model
    own: tuple[str, ...]
    of: Any
    solutions: list[Solution]

    def __call__(self, values: Values) -> Array:
        grid, request = self.model.grid, self.model.request
        problem, method = self.model.validated(self.of_the_model(values))
        if "t" in self.own:
            request = request._replace(varied_times=values["t"])
        if {"lx", "bounds.0", "bounds.1"} & set(self.own):
            grid = Grid(grid.nx, grid.nv, lv=grid.lv, bounds=self._bounds(values))
        result: Any
        if request.analysis is Analysis.EXIT_TIME:
            result = driver.exit_time(problem, grid, method, True)
        else:
            result = driver.solution(problem, grid, method, request, True)
            self.solutions[:] = [dataclasses.replace(detach(result), grid=result.grid.fixed)]
        return self._chosen(result)

    def of_the_model(self, values: Values) -> Values:
        """The values that go into the problem or the method."""
        return {name: value for name, value in values.items() if name not in self.own}

    def _bounds(self, values: Values) -> tuple[Any, Any]:
        grid, own = self.model.grid, {name: values[name] for name in self.own}
        further = own.get("lx", grid.lx) - grid.lx
        left, right = (own.get(f"bounds.{side}", grid.bounds[side]) for side in (0, 1))
        return left - further, right + further

    def _chosen(self, result: Any) -> Array:
        if isinstance(self.of, str):
            if (field := getattr(result, self.of, None)) is None:
                raise ValueError(f"of = {self.of!r}, but this problem and method do not give it.")
            return field
        try:
            chosen = result if self.of is None else self.of(result)
        except (AttributeError, TypeError, ValueError):
            if isinstance(result, Solution) and result.grid.ndim == 1 and result.f is None:
                raise _NeedsF from None
            raise
        if chosen is None and result.f is None and result.grid.ndim == 1:
            raise _NeedsF
        return arguments.real_array("The result of `of`", chosen)


def _study(
    problem: Any, grid: Grid, times: Any, parameters: Any, method: Method | None, of: Any
) -> tuple[_Study, Values]:
    """The study for the arguments of `sensitivity`, and the values of its parameters."""
    names = (
        [parameters]
        if isinstance(parameters, str) or not np.iterable(parameters)
        else [*parameters]
    )
    if not (names and all(isinstance(name, str) for name in names)):
        raise TypeError(f'parameters = {arguments.brief(parameters)}, but it must be like ["s"].')
    if len(set(names)) < len(names):
        raise ValueError(f"parameters = {arguments.brief(parameters)} has a name twice.")
    if not (of is None or callable(of) or (isinstance(of, str) and of in RESULTS)):
        raise ValueError(
            f"of = {arguments.brief(of)}, but it must be a function of the solution, or one of "
            f"{', '.join(RESULTS)}."
        )
    arguments.instance("grid", grid, Grid, "Grid(nx=64, lx=5.0)")
    keywords = inspect.signature(problem).parameters if callable(problem) else ()
    own = tuple(name for name in names if name in OF_THE_RUN and name not in keywords)
    model = Model(problem, grid, method, Request()).varying(names)
    given = dict(parameters) if isinstance(parameters, Mapping) else {}
    values = model.current([name for name in names if name not in (*own, *given)])
    values |= {name: arguments.real_array(name, given[name]) for name in given if name not in own}
    request = Request.of(model.with_values(values)[0], times, "f" if of == "f" else "density")
    if request.analysis not in (Analysis.TRANSIENT, Analysis.STEADY, Analysis.EXIT_TIME):
        raise TypeError("times must be times, and not records. Use jax.grad of log_likelihood.")
    if "t" in own and request.analysis is not Analysis.TRANSIENT:
        raise ValueError(f'The parameter "t" needs saved times, and not {times!r}.')
    if set(own) - {"t"} and grid.ndim > 1:
        raise ValueError("lx and bounds have derivatives only on a line.")
    for name in own:
        at = dict(zip(OF_THE_RUN, (request.times[-1], grid.lx, *grid.bounds), strict=False))[name]
        if given.get(name) not in (None, at):
            raise ValueError(f"{name} = {given[name]}, but the times and the grid make it {at:g}.")
        values[name] = arguments.as_float(at)
    is_a_solution = request.analysis is not Analysis.EXIT_TIME
    study = _Study(dataclasses.replace(model, request=request), own, of, [])
    if of is None and is_a_solution:
        study = study._replace(of="density")
    return study, {name: values[name] for name in names}


def _converged(study: _Study, values: Values, order: int) -> list[np.ndarray]:
    """The value and its derivatives.

    For a few numbers the method itself compares them on two grids, on the scale of the value. A
    derivative that is small on that scale gets a tighter tolerance, if the method can meet it.
    For more numbers, the tolerance is tightened until two runs agree.
    """
    found = _derivatives(study, values, order)
    model, own = study.model, study.of_the_model(values)
    method: Any = model.method_for(own)
    tolerance = method.tolerance_for(model.with_values(own)[0])
    if tolerance is None or method.fixes_resolution or method.is_adapted:
        return found

    def tightened(factor: float) -> list[np.ndarray]:
        tighter = dataclasses.replace(method, tolerance=tolerance / factor)
        return _derivatives(
            study._replace(model=dataclasses.replace(model, method=tighter)), values, order
        )

    if (
        numbers := np.concatenate([np.ravel(z) for z in values.values()])
    ).size <= MOST_DUAL_NUMBERS:
        changes = steps_for(numbers) * max_abs(found[1].reshape(numbers.size, -1), axis=1)
        with contextlib.suppress(AccuracyError):
            if ((changes > 0) & (_SMALL * changes < tolerance * max_abs(found[0]))).any():
                return tightened(10)
        return found
    for tightening in range(1, _TIGHTENINGS + 1):
        before, found = found, tightened(4**tightening)
        pairs = zip(before[1:], found[1:], strict=True)
        error = max(safe_divide(max_abs(old - new), max_abs(new)) for old, new in pairs)
        if error <= 100 * tolerance:
            return found
    raise AccuracyError(
        f"The derivatives still change by {error:.1e} of their size when the method is refined, "
        f"and miss their tolerance of {100 * tolerance:g}. Accept a larger tolerance.",
        _as_dataset(study, values, found),
    )


def _derivatives(study: _Study, values: Values, order: int) -> list[np.ndarray]:
    """The value, the gradient and any Hessian, with the parameters along their first axes."""
    count = sum(value.size for value in values.values())
    is_reverse = count > MOST_DUAL_NUMBERS and count > study(values).size

    def with_itself(numbers: list[Array]) -> tuple[Array, list[Any]]:
        return (result := study(dict(zip(values, numbers, strict=True)))), [result]

    def differentiated(function: Any, jacobian: Any) -> Any:
        def with_lower_orders(numbers: list[Array]) -> tuple[Any, list[Any]]:
            highest, lower = jacobian(function, has_aux=True)(numbers)
            return highest, [*lower, highest]

        return with_lower_orders

    function = differentiated(with_itself, jax.jacrev if is_reverse else jax.jacfwd)
    function = differentiated(function, jax.jacfwd) if order == 2 else function
    value, gradient, *hessian = jax.device_get(function(list(values.values()))[1])

    def joined(parts: list[np.ndarray], axis: int) -> np.ndarray:
        """The derivatives in all parameters, whose axes begin at this one, along a first axis."""
        flat = (np.reshape(part, (*part.shape[:axis], -1)) for part in parts)
        return np.moveaxis(np.concatenate(list(flat), axis=-1), -1, 0)

    found = [value, joined(gradient, value.ndim)]
    for rows in hessian:
        each = zip(rows, values.values(), strict=True)
        second = [joined(row, value.ndim + number.ndim) for row, number in each]
        found.append(joined(second, 1 + value.ndim))
    if not all(np.isfinite(each).all() for each in found):
        raise ValueError(
            "The result has no finite derivative here. A parameter may be at a point where the "
            "problem is not smooth in it, such as a noise or a width of 0."
        )
    return found


def _as_dataset(study: _Study, values: Values, found: list[np.ndarray]) -> xarray.Dataset:
    units = study.model.units(study.of_the_model(values))
    value = _labelled(study, found[0], units)
    labels = [
        name + (f"[{', '.join(map(str, index))}]" if index else "")
        for name, number in values.items()
        for index in np.ndindex(number.shape)
    ]
    own = _units_of_parameters(study, values, units)
    unit = value.attrs.get("units", "")
    sizes = [number.size for number in values.values()]
    columns = {
        "parameter_value": np.concatenate([np.ravel(number) for number in values.values()]),
        "parameter_units": np.repeat([own.get(name, "") for name in values], sizes),
        "gradient_units": np.repeat([_per(unit, name, own) for name in values], sizes),
    }
    dataset = xarray.Dataset(
        {"value": value}, {"parameter": labels}, {"jaxlfp_version": __version__}
    )
    dataset = dataset.assign_coords({name: ("parameter", z) for name, z in columns.items()})
    dataset["gradient"] = ("parameter", *value.dims), found[1], {"long_name": "first derivative"}
    if len(found) > 2:
        dims = "parameter", "second_parameter", *value.dims
        dataset = dataset.assign_coords(second_parameter=labels)
        dataset["hessian"] = dims, found[2], {"long_name": "second derivative"}
    if len(set(columns["gradient_units"])) == 1 and unit:
        dataset.gradient.attrs["units"] = str(columns["gradient_units"][0])
    for solution in study.solutions:
        dataset.attrs |= solution.to_xarray().attrs
    return dataset


def _labelled(study: _Study, value: np.ndarray, units: Units) -> xarray.DataArray:
    """The result with its dimensions. Those of a function's are recognised by their sizes."""
    if not study.solutions:
        attrs = {"long_name": "mean exit time", "symbol": "the mean exit time"} | (
            {"units": _unit_of_time(units)} if units.t else {}
        )
        return xarray.DataArray(value, attrs=attrs if study.of is None else {})
    dataset = study.solutions[0].to_xarray()
    if isinstance(study.of, str):
        field = dataset[study.of]
        return field.assign_attrs(symbol=study.of)
    dims = [dataset[name].dims for name in RESULTS if name in dataset] + [("t",)]
    for each in [*dims, *(each[1:] for each in dims)]:
        if value.shape == tuple(dataset.sizes[dim] for dim in each):
            return xarray.DataArray(value, {dim: dataset[dim] for dim in each}, each)
    return xarray.DataArray(value)


def _units_of_parameters(study: _Study, values: Values, units: Units) -> dict[str, str]:
    """The unit of each parameter whose unit is known. That of a pure number is ""."""
    found = {name: "" for name in values if name in _WITHOUT_A_UNIT}
    if units == Units():
        return found
    for name, role in study.model.roles(study.of_the_model(values))[0].items():
        if unit := BY_NAME[role.kind].attributes(units).get("units"):
            found[name] = unit
    own = {name: _unit_of_time(units) if name == "t" else units.x for name in study.own}
    return found | {name: unit for name, unit in own.items() if unit}


def _unit_of_time(units: Units) -> str:
    return split_origin(units.t)[0]


def _per(unit: str, name: str, known: dict[str, str]) -> str:
    """The unit of a derivative in this parameter, or "" if the result has none."""
    if not unit or known.get(name) == "":
        return unit
    return f"({unit})/({known[name]})" if name in known else f"{unit} per unit of {name}"
