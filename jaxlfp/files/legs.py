"""A long run as a chain of shorter ones, each saved before the next begins.

The cuts depend only on the configuration, so a resumed run takes the very same steps.
"""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ..checks import Report
from ..grid import Grid
from ..methods.base import Method
from ..methods.loop import count_steps
from ..precision import compiled
from ..problem import Problem
from ..progress import progress_bar
from ..solution import FIELDS, Solution
from ..solver import Save, solve
from ..transforms.panels import Panels
from ..transforms.spectrum import Table
from . import results
from .journal import Journal

_BYTES_IN_A_LEG = 5e10  # Steps times working memory: a few seconds on one processor.
_STEPS_FOR_A_SAVE = 20

Leg = list[float]


def plan(
    problem: Problem,
    grid: Grid,
    times: tuple[float, ...],
    method: Method,
    save: Save,
    budget: int | None,
) -> list[Leg]:
    """Group the times into legs of about `budget` steps, and cut longer intervals between steps."""
    budget = budget or max(int(_BYTES_IN_A_LEG / method.working_bytes(grid, save == "f")), 100)
    dt = getattr(method, "dt", None)
    if dt is None and problem.force is not None:
        # The step is yet to be chosen. A guess from the speed of transport is enough here.
        speed = min(1.0, float(problem.eps ** (1 - 2 * problem.s)))
        dt = max(0.1 / (speed * max(grid.wavenumbers[-1], 1.0)), (times[-1] - problem.start) / 1e5)
    edges = np.array((problem.start, *times))
    counts = count_steps(np.diff(edges), dt or np.inf)
    legs: list[Leg] = [[]]
    spent = 0
    for before, time, count in zip(edges, times, counts.tolist(), strict=False):
        for done in range(0, count, budget):
            steps = min(budget, count - done)
            if legs[-1] and spent + steps > budget:
                legs.append([])
                spent = 0
            end = done + steps
            legs[-1].append(time if end == count else float(before + (time - before) * end / count))
            spent += steps + _STEPS_FOR_A_SAVE
    return legs


def run(
    problem: Problem,
    grid: Grid,
    times: tuple[float, ...],
    method: Method,
    save: Save,
    legs: list[Leg],
    journal: Journal,
) -> Solution:
    """Solve the legs that the journal lacks, and join them all at the wanted times."""
    wanted = set(times)
    done = max((int(part.stem) + 1 for part in journal.folder.glob("[0-9]*.nc")), default=0)
    last = results.load(journal.part(done - 1)) if done else None
    with progress_bar(len(legs), "legs") as bar:
        bar.update(done)
        for index in range(done, len(legs)):
            onward = problem if last is None else dataclasses.replace(problem, initial=last)
            leg = solve(onward, grid, legs[index], method, save, throw=False)
            if errors := leg.report.errors:
                raise ValueError(errors[0])
            last = leg if last is None else _with_history(leg, last)
            results.write(
                last.to_xarray().assign_attrs(kind="solution"), journal.part(index), True, last
            )
            if index and wanted.isdisjoint(legs[index - 1]):
                journal.part(index - 1).unlink()
            bar.update()
    assert last is not None
    kept = [index for index, leg in enumerate(legs[:-1]) if not wanted.isdisjoint(leg)]
    return _join([*(results.load(journal.part(index)) for index in kept), last], times)


def _with_history(leg: Solution, before: Solution) -> Solution:
    """Carry over the warnings, the steps and the error in time of the legs so far."""
    checks = {check.message: check for check in (*leg.report.failures, *before.report.failures)}
    leg = dataclasses.replace(leg, report=Report(list(checks.values())))
    if leg.steps is None or leg.time_error is None:
        return leg
    assert before.steps is not None
    assert before.time_error is not None
    time_error = leg.time_error + before.time_error[-1]
    return dataclasses.replace(leg, steps=leg.steps + before.steps, time_error=time_error)


def _join(parts: list[Solution], times: tuple[float, ...]) -> Solution:
    last = parts[-1]
    rows = np.isin(np.concatenate([part.times for part in parts]), times)
    stacked = {
        name: [getattr(part, name) for part in parts]
        for name, (axes, _) in FIELDS.items()
        if "t" in axes and getattr(last, name) is not None
    }
    if last.frames is not None:
        stacked["frames"] = list(_frames(parts))
    joined = {name: jnp.concatenate(pieces)[rows] for name, pieces in stacked.items()}
    return dataclasses.replace(last, times=times, **joined)  # type: ignore[arg-type]


def _frames(parts: list[Solution]) -> Iterator[jax.Array]:
    """Each part's frames in terms of the last state, whose panels may reach further."""
    final = parts[-1].state
    for part in parts:
        assert part.frames is not None
        if (
            isinstance(final, Table)
            and isinstance(table := part.state, Table)
            and table is not final
        ):
            yield _on_panels(table, part.frames, final.panels)
        else:
            yield part.frames


@compiled
def _on_panels(table: Table, frames: jax.Array, panels: Panels) -> jax.Array:
    return jax.lax.map(lambda frame: table.rewound(frame).tabulated(panels).values, frames)
