"""The members of a sweep one after another, for a method that chooses grids for each."""

from typing import Any

import numpy as np

from ..model.solution import FIELDS, Solution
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


def _fill(columns: dict[str, np.ndarray], index: int, values: dict[str, Any]) -> None:
    for name, column in columns.items():
        if values.get(name) is not None:
            column[index] = values[name]
