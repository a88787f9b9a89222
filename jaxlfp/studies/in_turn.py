"""The members of a sweep one after another, for a method that needs their numbers."""

import dataclasses
from typing import Any

import numpy as np

from ..methods.particles import Particles
from ..model.dataset import FIELDS
from ..model.solution import Solution
from ..support.arguments import as_float
from ..support.progress import progress_bar
from .devices import Members, Swept
from .model import Model


def solve_in_turn(
    model: Model, members: Members, outline: Solution, progress: bool | None
) -> Swept:
    """Every member, with concrete numbers. `outline` has the shapes of one solution."""
    total = len(next(iter(members.values())))
    shapes = {name: field.shape for name in FIELDS if (field := getattr(outline, name)) is not None}
    fields = {name: np.full((total, *shape), np.nan) for name, shape in shapes.items()}
    parameters = {name: np.full(total, np.nan) for name in outline.parameters}
    failed, messages = np.ones(total, bool), [""] * total
    with progress_bar(total, "members", progress) as bar:
        for index in range(total):
            try:
                solution = model({name: as_float(row[index]) for name, row in members.items()})
            except ValueError as error:  # A function that builds the problem checks its numbers.
                messages[index] = str(error)
            else:
                errors, warnings = solution.report.errors, solution.report.warnings
                failed[index], messages[index] = bool(errors), " ".join(errors[:1] or warnings)
                _fill(fields, index, {name: getattr(solution, name) for name in fields})
                _fill(parameters, index, solution.parameters)
            bar.update()
    return Swept(parameters, fields, failed, np.array(messages))


def outline_by_trial(model: Model, members: Members) -> Solution:
    """For `Particles`, which cannot be traced: the first valid member, in the cheapest run."""
    if getattr(model.method, "paths", 0):
        raise ValueError("sweep keeps no paths. Leave paths out of Particles, or use solve.")
    cheapest, errors = dataclasses.replace(model, method=Particles(2, model.times[-1] or 1.0)), []
    for values in zip(*members.values(), strict=True):
        try:
            return cheapest(dict(zip(members, map(as_float, values), strict=True)))
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def _fill(columns: dict[str, np.ndarray], index: int, values: dict[str, Any]) -> None:
    for name, column in columns.items():
        if values.get(name) is not None:
            column[index] = values[name]
