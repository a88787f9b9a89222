"""The members of a sweep one after another, for a method that needs their numbers."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..model.solution import FIELDS, Solution
from ..support.arguments import as_float
from ..support.progress import progress_bar
from .devices import Members, Swept
from .model import Model

Results = Iterator[Solution | ValueError]
"""Each member's solution, or the reason why it was refused."""


def solve_in_turn(model: Model, members: Members, progress: bool | None) -> Results:
    """Solve each member with concrete numbers, as it is asked for."""
    total = len(next(iter(members.values())))
    with progress_bar(total, "members", progress) as bar:
        for index in range(total):
            try:
                yield model({name: as_float(row[index]) for name, row in members.items()})
            except ValueError as error:  # A function that builds the problem checks its numbers.
                yield error
            bar.update()


def first_solution(results: Results) -> tuple[Solution, Results]:
    """The first member that is not refused, and all the results again."""
    errors: list[ValueError] = []
    for result in results:
        if isinstance(result, Solution):
            return result, itertools.chain(errors, [result], results)
        errors.append(result)
    raise errors[0]


def collected(results: Results, total: int, outline: Solution) -> Swept:
    """All `total` results, stacked in arrays. `outline` has the shapes of one solution."""
    shapes = {name: field.shape for name in FIELDS if (field := getattr(outline, name)) is not None}
    fields = {name: np.full((total, *shape), np.nan) for name, shape in shapes.items()}
    parameters = {name: np.full(total, np.nan) for name in outline.parameters}
    failed, messages = np.ones(total, bool), [""] * total
    for index, result in enumerate(results):
        if isinstance(result, ValueError):
            messages[index] = str(result)
            continue
        errors, warnings = result.report.errors, result.report.warnings
        failed[index], messages[index] = bool(errors), " ".join(errors[:1] or warnings)
        found = {name: getattr(result, name) for name in fields}
        for columns, values in ((fields, found), (parameters, result.parameters)):
            for name, column in columns.items():
                if values.get(name) is not None:
                    column[index] = values[name]
    return Swept(parameters, fields, failed, np.array(messages))
