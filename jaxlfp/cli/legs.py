"""A long run in legs, each saved before the next begins."""

import math

import jax
import numpy as np

from ..job import Job, Result
from ..methods.base import Method
from ..model.dataset import FIELDS
from ..model.grid import Grid
from ..model.problem import Problem
from ..model.solution import Solution
from ..solver import as_solution
from ..stepping.legs import Legs, steps_in_a_leg
from ..support.checks import Check, Report, refuse_early
from ..support.progress import progress_bar
from .journal import Journal

# For a method without steps, a saved time counts as this many.
_STEPS_FOR_A_TIME = 3


def solve_in_legs(
    problem: Problem,
    grid: Grid,
    times: tuple[float, ...],
    method: Method,
    with_f: bool,
    journal: Journal,
    checkpoint_steps: int | None = None,
) -> Solution:
    """`solve`, taking from the journal the legs that it has. Warnings are left in the report."""
    budget = checkpoint_steps or steps_in_a_leg(method.working_bytes(grid, with_f))
    job = Job.of(method, problem, grid, times, with_f)
    if job.takes_steps:
        result = job.in_legs(Legs(budget, None, journal))
    else:
        result = _by_times(job, journal, math.ceil(budget / _STEPS_FOR_A_TIME))
    refuse_early(result.report.failures)
    return as_solution(result, problem, grid, times, method)


def _by_times(job: Job, journal: Journal, size: int) -> Result:
    """Solve for groups of at most `size` times, each from the initial state."""

    def solved(group: tuple[float, ...]) -> Result:
        return job._replace(times=group).at_once()

    times = job.times
    count = math.ceil(len(times) / size)
    if count == 1:
        return solved(times)
    # Groups of one size share a compilation, so the last is filled up with the last time.
    size = math.ceil(len(times) / count)
    padded = times + times[-1:] * (count * size - len(times))
    outline, results = jax.eval_shape(lambda: solved(padded[:size])), []
    with progress_bar(count, "legs") as bar:
        for index in range(count):
            if journal.part(index).exists():
                results.append(journal.load(index, outline))
            else:
                results.append(solved(padded[index * size : (index + 1) * size]))
                refuse_early(results[-1].report.failures)
                journal.save(index, results[-1])
            bar.update()
    return _joined(results, len(times))


def _joined(results: list[Result], times: int) -> Result:
    fields = dict(results[-1].fields)
    for name in fields:
        if name == "frames" or "t" in FIELDS[name][0]:
            rows = np.concatenate([result.fields[name] for result in results])[:times]
            fields[name] = jax.device_put(rows)

    def worst(*checks: Check) -> Check:
        return max(checks, key=lambda check: (not check.holds, check.value))

    checks = map(worst, *(result.report.checks for result in results))
    return Result(fields, results[-1].state, Report(list(checks)))
