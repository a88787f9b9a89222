"""A grid of parameter values, solved in chunks across all devices."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..methods.interface import Method, Request
from ..methods.scope import Analysis
from ..model import memory
from ..model.grid import Grid
from ..model.parameters import BY_PATH, Parameter
from ..model.problem import Problem
from ..model.vectors import AXES
from ..solver import Save
from ..support import arguments
from ..support.checks import warn
from ..support.quantities import separate
from .members import Swept, first_solution
from .model import Model

if TYPE_CHECKING:
    import xarray


def sweep(
    problem: Problem | Callable[..., Problem],
    grid: Grid,
    times: Any,
    over: Mapping[str, Any],
    method: Method | None = None,
    save: Save = "density",
    *,
    exit_time: bool = False,
    chunk: int | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Solve for every combination of the values in `over`.

    The members are spread over all of `jax.devices()`, or those of `jax.default_device`. After
    `jax.distributed.initialize`, every process makes the same call and gets the whole result.
    `DiscreteOrdinates` chooses grids for each member, and so takes them one at a time on one
    device. So does `VelocityFourier`, if the collisions are weak at a corner of the sweep and it
    has not been `adapted`. `Particles` takes them in turn on all devices, with one seed for all.

    A member that misses its tolerance among the others is solved again alone, where the method can
    refine. All share one axis in v: if the grid leaves it open, that of the first member.

    Args:
        problem: a `Problem`, or a function of keyword arguments that returns one.
        grid, times, method, save: as for `solve`. With `times="steady"` they are as for `steady`.
        over: the values of each parameter. With a `Problem` a name is a path in it, such as "s" or
            "initial.drift". With a function it is a keyword. "gamma" is the method's.
        exit_time: give each member's mean exit time too.
        chunk: how many members a device solves at once. The default on a CPU is 8, or what fits in
            256 MB. On an accelerator it is 1,024, or what fits in a sixteenth of its memory.
        progress: show a progress bar. The default shows it on a terminal or in a notebook.

    Returns:
        A dataset with one dimension for each parameter. A member whose input is invalid, or that
        cannot meet its tolerance, is NaN, is marked in `failed`, and has its reason in `message`,
        where the others have their warnings.
    """
    axes = _axes(over)
    is_steady = isinstance(times, str) and times == Analysis.STEADY.value
    analysis = Analysis.STEADY if is_steady else Analysis.TRANSIENT
    request = Request(analysis, with_f=arguments.saves_f(save))
    model = Model(problem, grid, method, request, arguments.flag("exit_time", exit_time))
    model = model.varying(axes)
    first = {name: values[0] for name, values in axes.items()}
    if not is_steady:
        unit = model.units(first).t if separate("times", times).unit else ""
        model = model.at_times(arguments.saved_times(times, -math.inf, unit))
    grid = (model := model.with_fixed_velocities(first)).grid
    shape = tuple(len(values) for values in axes.values())
    saved_bytes = memory.saved(grid, len(model.times), save == "f")
    memory.require(math.prod(shape) * saved_bytes, "sweep", on_the_host=True)
    meshes = np.meshgrid(*axes.values(), indexing="ij")
    members = {name: mesh.ravel() for name, mesh in zip(axes, meshes, strict=True)}
    if method is None or method.scope.has_derivatives:
        # It raises for bad arguments, not for bad values.
        solved, outline = None, jax.eval_shape(model, first)
    else:
        solved, outline = first_solution(model, members)
    if outline.paths is not None:
        raise ValueError(
            f"sweep keeps no paths. Leave paths out of {outline.method}, or use solve."
        )
    blank = jax.tree.map(
        lambda leaf: np.zeros(np.shape(leaf), jax.dtypes.result_type(leaf)), outline
    )
    dataset = blank.to_xarray()
    _require_free(axes, dataset.variables)
    used = model.method_for(first)
    if chunk is None:
        chunk = _default_chunk(used.working_bytes(grid, save == "f") + saved_bytes)
    chunk = arguments.count("chunk", chunk, least=1)
    corners = itertools.product(*({values.min(), values.max()} for values in axes.values()))
    at_corners = (dict(zip(axes, corner, strict=True)) for corner in corners)
    in_turn = any(model.needs_concrete_values(used, values) for values in at_corners)
    found = Swept(members, outline)
    if solved is not None:
        found.keep(solved, outline)
    if in_turn:
        found.solve_alone(model, [n for n in range(math.prod(shape)) if n != solved], progress)
    else:
        found.solve_together(model, chunk, progress)
    if model.is_adapted or not in_turn:
        found.solve_alone(model.unadapted(), np.flatnonzero(found.missed), progress)

    failed, messages = found.failed, found.messages.astype(str)
    dataset = dataset.assign_coords(axes)
    swept = set(axes)
    for path in () if callable(problem) else axes:
        key, parameter = _in_the_table(path)
        swept.add(key)
        dataset[path].attrs |= parameter.attributes(outline.units) if parameter else {}
    for name, values in found.parameters.items():
        del dataset.attrs[name]
        if name not in swept and (values == values[0]).all():
            dataset.attrs[name] = float(values[0])
        elif name not in swept:
            dataset[name] = tuple(axes), values.reshape(shape)
    for name, values in found.fields.items():
        dims = (*axes, *dataset[name].dims)
        dataset[name] = dims, values.reshape(*shape, *values.shape[1:]), dataset[name].attrs
    dataset["failed"] = tuple(axes), failed.reshape(shape)
    dataset["message"] = tuple(axes), messages.reshape(shape)
    for which, what in ((failed, "failed and are NaN"), (~failed & (messages != ""), "warn")):
        if which.any():
            warn(f"{which.sum()} of {which.size} members {what}. The first: {messages[which][0]}")
    return dataset


def _default_chunk(bytes_for_each: int) -> int:
    """The members for one device. On a CPU, more than 8 would fall out of the cache."""
    if (on_an_accelerator := memory.on_the_device()) is None:
        return min(max(2**28 // bytes_for_each, 1), 8)
    return min(max(int(on_an_accelerator / 16 / bytes_for_each), 1), 1024)


def _axes(over: Any) -> dict[str, np.ndarray]:
    if not isinstance(over, Mapping) or not over:
        raise TypeError(f'over = {arguments.brief(over)}, but it must be like {{"s": [0.5, 0.6]}}.')
    axes = {name: np.asarray(arguments.real_array(name, values)) for name, values in over.items()}
    for name, values in axes.items():
        if values.ndim != 1 or not values.size:
            raise ValueError(f"{name} = {arguments.brief(over[name])}, but it must be a flat list.")
    _require_free(axes, ("t", "x", "v", "density", "failed", "message"))
    return axes


def _in_the_table(path: str) -> tuple[str, Parameter | None]:
    """What results call the number at a path such as "force.centre.0", and its row, if any."""
    head, _, last = path.rpartition(".")
    is_component = last.isdigit() and head in BY_PATH
    if (parameter := BY_PATH.get(head if is_component else path)) is None:
        return path, None
    return parameter.key + (f"_{AXES[int(last)]}" if is_component else ""), parameter


def _require_free(names: Iterable[str], results: Iterable[Any]) -> None:
    if taken := set(names).intersection(results):
        raise ValueError(f"The parameter {taken.pop()} has the name of a result. Rename it.")
