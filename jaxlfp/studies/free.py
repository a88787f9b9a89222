"""The free parameters of a fit: their starting values, their ranges and their units."""

import numpy as np
from jaxtyping import Array

from ..data.initial_guesses import rate
from ..data.records import Experiment, Records
from ..data.samples import Samples
from ..data.varying import parameter_at
from ..model.features import Feature
from ..model.parameters import BY_NAME
from ..model.problem import Problem, validate
from ..model.units import Units
from ..support import arguments
from .coordinates import Bounds, Coordinates, without_label
from .data_sets import DataSet
from .model import SPREAD, Model
from .s0_location import SHIFTING, Bulk
from .starts import scales


def example_at(model: Model, values: dict[str, Array]) -> Experiment:
    """The experiment at the starting values, with s moved off ½, where skew would be refused."""
    is_at_a_half = "s" in values and np.all(np.asarray(values["s"]) == 0.5)
    return model.experiment(values | ({"s": arguments.as_float(0.6)} if is_at_a_half else {}))


def coordinates_for(
    data_sets: list[DataSet], values: dict[str, Array], bounds: Bounds
) -> tuple[Coordinates, bool]:
    """The free parameters, and whether the problem has skew or may get some."""
    owns = [{name: values[full] for name, full in each.names.items()} for each in data_sets]
    examples = [example_at(each.model, own) for each, own in zip(data_sets, owns, strict=True)]
    model, problem = data_sets[0].model, examples[0].problem
    roles, is_skewed = model.roles(owns[0])
    built_in = {name for name, role in roles.items() if name.rpartition(".")[2] == role.kind}
    validate(problem, model.grid, takes_space=True)
    for name, (kind, axis) in roles.items():
        if kind in ("force", "centre", "at", "drift") and axis is None and model.grid.ndim > 1:
            raise ValueError(
                f"{name} is one number, but in {model.grid.ndim} dimensions it is a vector. Give "
                f'the problem a component for each axis, and free "{name}.0" and so on.'
            )
    for each, example in zip(data_sets, examples, strict=True):
        values = _with_a_start_above_zero(each, values, example)
        values = _with_spreads_to_scale(each, values, example)
    coordinates = Coordinates(values, bounds, built_in)
    for each, example in reversed(list(zip(data_sets, examples, strict=True))):
        coordinates.speed, time = scales(each, example)
        if is_skewed and time is not None:
            _follow_the_bulk(each, coordinates, example.problem, time)
        if isinstance(each.data, Records):
            limits = each.data.limits(example, each.free)
            for name, role in each.roles.items():
                coordinates.narrow(name, *limits.get(role.kind, (-np.inf, np.inf)))
    if coordinates.among("skew").any():
        if problem.s == 0.5:
            raise ValueError("skew is free, but s is fixed at 1/2, where skewed jumps have no law.")
        if model.method is not None:
            model.method.require(problem.features | {Feature.SKEW}, model.request.analysis)
    return coordinates, is_skewed


def _with_a_start_above_zero(
    data_set: DataSet, values: dict[str, Array], experiment: Experiment
) -> dict[str, Array]:
    """Start a free term of 0, such as a blur, at a guess: the search is in its logarithm."""
    records, changed, problem = data_set.data, {}, experiment.problem
    for name, (kind, _) in data_set.roles.items():
        if kind in ("tempering", "brownian") and not np.all(values[name]):
            speed = scales(data_set, experiment)[0] / float(problem.eps)
            brownian = 0.3 * rate(problem.noise) * speed ** (2 - 2 * float(problem.s))
            tempering = 0.1 / speed
            if isinstance(records, Samples):  # Far beyond the cut, a density would underflow.
                whole, half = np.ptp(np.quantile(records.vectors, [[0, 1], [0.25, 0.75]]), axis=1)
                tempering /= max(1, whole / (100 * half or np.inf))
            changed[name] = arguments.as_float(tempering if kind == "tempering" else brownian)
    for name in data_set.names.values():
        owner, _, kind = without_label(name).partition(".")
        if owner == "detector" and kind not in records.parameters:
            raise ValueError(f"{type(records).__name__} cannot take {name}. Leave it out of free.")
        if owner == "detector" and BY_NAME[kind].is_scale and not np.all(values[name]):
            guess = records.guesses(experiment, data_set.free)[-1][kind]
            changed[name] = arguments.as_float(np.where(values[name], values[name], guess))
    return values | changed


def _with_spreads_to_scale(
    data_set: DataSet, values: dict[str, Array], experiment: Experiment
) -> dict[str, Array]:
    """Start each spread that is NaN: at 0.3 for a logarithm, and else in the data's own units."""
    changed = {}
    for name, path in data_set.model.spreads:
        kind = parameter_at(path)
        if np.isnan(values[full := data_set.names[name]]):
            speed, time = scales(data_set, experiment)
            time = time or float(np.median(data_set.data.t))
            friction = rate(experiment.problem.friction) or 1 / time
            sizes = {"force": speed * friction, "drift": speed, "centre": speed / friction}
            changed[full] = arguments.as_float(0.3 * sizes.get(kind.name, 1.0))
    return values | changed


def _follow_the_bulk(
    data_set: DataSet, coordinates: Coordinates, problem: Problem, time: float
) -> None:
    """Let a free force cancel the shift of the bulk by skew. A shared force gets one `Bulk`."""
    indices = {
        role.kind: int(coordinates.index(name))
        for name, role in data_set.roles.items()
        if role.axis is None
    }
    if (force := indices.get("force")) is not None:
        free = {name: indices[name] for name in SHIFTING if name in indices}
        fixed = {name: rate(getattr(problem, name)) for name in SHIFTING if name not in indices}
        others = [each for each in coordinates.bulks if each.force != force]
        coordinates.bulks = [*others, Bulk(force, time, free, fixed)]


def units_of(data_set: DataSet, experiment: Experiment) -> dict[str, str]:
    """The unit of each free parameter that has one. The data's stand in for the problem's."""
    problem, _, method, *_ = experiment
    names = {key: getattr(problem.units, key) or z for key, z in vars(data_set.data.units).items()}
    units = Units.named({key: name for key, name in names.items() if name})
    # Without inertia, a friction of 1 makes the force a velocity and the noise a diffusivity.
    is_a_limit = method is not None and not method.propagator.has_inertia
    is_a_limit &= "friction" not in data_set.free and rate(problem.friction) == 1
    in_the_limit = {"force": "{x}/{t}", "noise": "{x}^(2s)/{t}", "stiffness": "1/{t}"}
    in_the_limit |= {"tempering": "1/({x})", "brownian": "({x})^2/{t}"}
    found = {}
    for own, name in data_set.names.items():
        if role := data_set.roles.get(data_set.names.get(own.removeprefix(SPREAD), name)):
            parameter = BY_NAME[role.kind]
            if is_a_limit and role.kind in in_the_limit:
                parameter = parameter._replace(unit=in_the_limit[role.kind])
            if not (own.startswith(SPREAD) and parameter.is_scale):
                found[name] = parameter.attributes(units).get("units", "")
    return {name: unit for name, unit in found.items() if unit}
