"""The members of a sweep: solved together under `vmap`, or alone where the method can refine."""

import functools
from collections.abc import Collection
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..model.solution import FIELDS, Solution
from ..support.arguments import as_float
from ..support.checks import Report
from ..support.progress import progress_bar
from .devices import Members, map_over_devices
from .model import Model


def first_solution(model: Model, members: Members) -> tuple[int, Solution]:
    """The index and the solution of the first member that is not refused."""
    errors = []
    for index, row in enumerate(zip(*members.values(), strict=True)):
        try:
            return index, model(dict(zip(members, map(as_float, row), strict=True)))
        except ValueError as error:
            errors.append(error)
    raise errors[0]


class Swept:
    """The results of a sweep, each with the members along its first axis.

    `outline` has the shapes of one solution. A member that has no sound result is NaN and `failed`.

    Attributes:
        missed: the members that failed only by missing their tolerance.
    """

    def __init__(self, members: Members, outline: Solution) -> None:
        self.members, total = members, len(next(iter(members.values())))
        self.parameters = {name: np.full(total, np.nan) for name in outline.parameters}
        self.fields = {k: np.full((total, *z.shape), np.nan) for k, z in _fields(outline).items()}
        self.failed, self.missed = np.ones(total, bool), np.zeros(total, bool)
        self.messages = np.full(total, "", object)

    def solve_together(self, model: Model, chunk: int, progress: bool | None) -> None:
        """Solve all the members, `chunk` at a time on each device."""
        member = functools.partial(_member, model)
        self._put(slice(None), *map_over_devices(member, self.members, chunk, progress))

    def solve_alone(self, model: Model, indices: Collection[int], progress: bool | None) -> None:
        """Solve these members in plain calls."""
        with progress_bar(len(indices), "members", progress if len(indices) else False) as bar:
            for index in indices:
                try:
                    self.keep(
                        index, model({k: as_float(z[index]) for k, z in self.members.items()})
                    )
                except (
                    ValueError
                ) as error:  # A function that builds the problem checks its numbers.
                    self.messages[index] = str(error)
                bar.update()

    def keep(self, index: int, solution: Solution) -> None:
        """Take this solution as that of a member."""
        batch = jax.tree.map(lambda verdicts: np.asarray(verdicts)[None], solution.report)
        self._put(slice(index, index + 1), solution.parameters, _fields(solution), batch)

    def _put(self, rows: slice, parameters: dict, fields: dict, report: Report) -> None:
        self.failed[rows], self.messages[rows] = report.failed | report.missed, report.summaries()
        self.missed[rows] = report.missed & ~report.failed
        for columns, values in ((self.parameters, parameters), (self.fields, fields)):
            for name, column in columns.items():
                column[rows] = values.get(name, np.nan)
        for column in self.fields.values():
            column[rows][self.failed[rows]] = np.nan


def _fields(solution: Solution) -> dict[str, Any]:
    return {name: field for name in FIELDS if (field := getattr(solution, name)) is not None}


def _member(model: Model, values: dict[str, Array]) -> tuple[dict, dict[str, Array], Report]:
    solution = model(values)
    return jax.tree.map(as_float, solution.parameters), _fields(solution), solution.report
