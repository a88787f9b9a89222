"""A long run in legs, each saved before the next begins.

Only the time loop is cut. Step control and every check see the whole run, so the result is that of
one call of `solve`. The cuts depend only on the configuration, so a resumed run finds its legs.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from ..initial import Start
from ..methods.base import Method
from ..methods.stepping import SteppingMethod
from ..model.grid import Grid
from ..model.problem import Equation, Problem
from ..model.solution import FIELDS, Solution
from ..solver import Result, as_solution, complete, run_until
from ..stepping.loop import Run, Runner, blank_records, march
from ..stepping.schedule import Schedule
from ..stepping.scheme import Fields, Scheme
from ..support.arguments import as_float
from ..support.checks import Check, Report
from ..support.precision import compiled
from ..support.progress import progress_bar
from .journal import Journal

T = TypeVar("T")

# Steps times working memory. A leg of this size takes a few seconds on one processor.
_WORK_IN_A_LEG = 5e10
_FEWEST_STEPS = 100
# For a method without steps, a saved time counts as this many.
_STEPS_FOR_A_TIME = 3


def solve_in_legs(
    problem: Problem,
    grid: Grid,
    times: tuple[float, ...],
    method: Method,
    with_f: bool,
    journal: Journal,
    steps_in_a_leg: int | None = None,
) -> Solution:
    """`solve`, taking from the journal the legs that it has. Warnings are left in the report."""
    usual = int(_WORK_IN_A_LEG / method.working_bytes(grid, with_f))
    budget = steps_in_a_leg or max(usual, _FEWEST_STEPS)
    equation, start = method.accept(problem, grid, with_f)
    if isinstance(method, SteppingMethod) and method.takes_steps(equation):
        planned, plan = method.plan(problem.start, times, traced=False)
        outcome = planned.run_with(_Legs(journal, budget), equation, grid, start, plan, with_f)
        result = complete(outcome, planned, equation, grid, start, as_float(times[-1]), with_f)
    else:
        size = math.ceil(budget / _STEPS_FOR_A_TIME)
        result = _by_times(
            method, equation, grid, start, problem.start, times, with_f, journal, size
        )
    _raise_any_error(result.report)
    return as_solution(result, problem, grid, times, method)


class _Legs(Runner):
    """Takes at most `budget` steps at a time."""

    def __init__(self, journal: Journal, budget: int) -> None:
        self.journal, self.budget = journal, budget

    def expect(self, report: Report) -> None:
        _raise_any_error(report)

    def march(self, scheme: Scheme, plan: Schedule, with_f: bool) -> Run:
        total, state = int(np.sum(np.asarray(plan.counts))), scheme.initial
        if total <= self.budget:
            return _take_leg(scheme, state, plan, with_f, 0, self.budget)
        starts = range(0, total, self.budget)
        indices = self.journal.reserve(len(starts))
        saved = self.journal.saved(indices)
        outline = Run(state, eqx.filter_eval_shape(_blank_records, scheme, 1, with_f))
        records: list[Fields] = []
        with progress_bar(total, "steps") as bar:
            for index, begin in zip(indices, starts, strict=True):
                if index in saved:
                    run = self.journal.load(index, outline)
                elif index < max(saved, default=0):
                    continue  # It was removed, as below.
                else:
                    run = _take_leg(scheme, state, plan, with_f, begin, begin + self.budget)
                    self.journal.save(index, run)
                    # A leg that recorded nothing is of no use once the next is saved.
                    if records and not len(records[-1]["density"]):
                        self.journal.part(index - 1).unlink(missing_ok=True)
                state = run.state
                records.append(run.records)
                bar.update(min(begin + self.budget, total) - bar.n)
        return Run(state, jax.tree.map(lambda *rows: np.concatenate(rows), *records))

    def march_both(self, scheme: Scheme, plans: list[Schedule], with_f: bool) -> list[Run]:
        return [self.march(scheme, plan, with_f) for plan in plans]

    def while_loop(self, go_on: Callable[[T], Any], body: Callable[[T], T], value: T) -> T:
        while go_on(value):
            value = body(value)
        return value


_march, _blank_records = compiled(march), compiled(blank_records)


def _take_leg(
    scheme: Scheme, state: Any, plan: Schedule, with_f: bool, begin: int, end: int
) -> Run:
    """Take the steps of a plan from number `begin` up to `end`, and record the times they reach."""
    times, spans, counts = map(np.asarray, (plan.times, plan.spans, plan.counts))
    ends = np.cumsum(counts)
    taken = np.maximum(np.minimum(ends, end) - np.maximum(ends - counts, begin), 0)
    done = np.count_nonzero(ends <= begin) if begin else 0
    entered, ended = np.count_nonzero(ends - counts < end), np.count_nonzero(ends <= end)
    # Every leg is as long as the whole plan, with its own intervals first, so all compile once.
    parts = times, spans * taken / np.maximum(counts, 1), taken
    leg = Schedule(*jax.device_put([np.roll(part, -done) for part in parts]))
    state, records = _march(scheme, state, leg, with_f, np.asarray(entered - done))
    return Run(state, jax.tree.map(lambda rows: np.asarray(rows)[: ended - done].copy(), records))


def _by_times(
    method: Method,
    equation: Equation,
    grid: Grid,
    start: Start,
    begin: float,
    times: tuple[float, ...],
    with_f: bool,
    journal: Journal,
    size: int,
) -> Result:
    """Solve for groups of at most `size` times, each from the initial state."""

    def solved(group: tuple[float, ...]) -> Result:
        return run_until(group, begin, method, equation, grid, start, with_f)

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
                _raise_any_error(results[-1].report)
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


def _raise_any_error(report: Report) -> None:
    if errors := report.errors:
        raise ValueError(errors[0])
