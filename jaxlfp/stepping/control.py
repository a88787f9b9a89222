"""Step control: how many steps to take, and how large their error is.

Every run is compared with one at about twice the step. The order is 3 but falls toward 1 where dt
is near ε^{2s}, so the whole difference is taken as the error.
"""

import abc
import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..support.checks import Check
from ..support.precision import compiled
from ..support.special import largest
from .loop import Run, Runner, blank_records, largest_in_batch
from .pulses import Pulses
from .schedule import Schedule, count_steps, schedule
from .scheme import ControlledScheme

FIRST_STEPS = 8
# Fine ends need new coefficients twice in each interval, which pays only for a few saved times.
_FEW_TIMES = 32
# Accuracy takes several times the steps that stability does.
_STEPS_PER_STABLE_STEP = 8
# Two runs that differ by this much say nothing of the solution.
_HOPELESS = 0.1
# A step that the user gave draws a warning above this error.
_POOR = 1e-3


class Task(eqx.Module):
    """A run to be made.

    Attributes:
        pulses: how the force changes in time, if it does.
        sound: the input passed its checks. Otherwise no number of steps would help.
    """

    scheme: ControlledScheme
    plan: Schedule
    pulses: Pulses | None
    sound: Bool[Array, ""]
    with_f: bool = eqx.field(static=True)


class Estimate(NamedTuple):
    """The steps of a run, and two estimates of its relative error at each saved time.

    `difference` is that from a run with other steps, and `missed` is what both may not have seen
    of the force.
    """

    steps: Int[Array, ""]
    difference: Float[Array, " nt"]
    missed: Float[Array, " nt"]

    @property
    def error(self) -> Float[Array, " nt"]:
        return jnp.maximum(self.difference, self.missed)


class StepControl(eqx.Module):
    """A way to set the steps of a run, and to estimate their error."""

    @abc.abstractmethod
    def schedule(self, start: float, times: tuple[float, ...], traced: bool) -> Schedule:
        """The steps to begin with."""

    @abc.abstractmethod
    def run(self, task: Task, runner: Runner) -> tuple[Run, Estimate]:
        """Make the run, and whatever others its estimate takes."""

    @abc.abstractmethod
    def checks(self, estimate: Estimate) -> list[Check]:
        """Whether the error is small enough."""


class GivenStep(StepControl):
    """Steps of at most `dt`."""

    dt: float

    def schedule(self, start: float, times: tuple[float, ...], traced: bool) -> Schedule:
        return schedule(start, times, self.dt, traced)

    def run(self, task: Task, runner: Runner) -> tuple[Run, Estimate]:
        frozen, companion = jax.lax.stop_gradient(task), _companion(task.plan)
        if task.plan.bounds is None:
            run, other = runner.march_both(task.scheme, [task.plan, companion], task.with_f)
        else:
            run = runner.march(task.scheme, task.plan, task.with_f)
            other = runner.march(frozen.scheme, companion, task.with_f)
        return run, _compare(frozen, jax.lax.stop_gradient(run), other, companion)

    def checks(self, estimate: Estimate) -> list[Check]:
        return _checks(estimate, _POOR, "Lower dt, or leave it out")


@compiled
def _companion(plan: Schedule) -> Schedule:
    """Half the steps, or twice as many if some interval has only one."""
    can_halve = (plan.counts != 1).all()
    return plan.with_counts(jnp.where(can_halve, plan.counts // 2, 2 * plan.counts))


@compiled
def _compare(task: Task, run: Run, other: Run, companion: Schedule) -> Estimate:
    steps = task.plan.counts.sum()
    # At first order, a run differs from a finer one by only half of its error.
    factor = jnp.where(companion.counts.sum() > steps, 2.0, 1.0)
    difference = factor * task.scheme.difference(run.records, other.records)
    return Estimate(steps, difference, _missed(task, task.plan, run))


class _Trial(NamedTuple):
    """One run of the search, and the counts of the next."""

    run: Run
    estimate: Estimate
    counts: Int[Array, " nt"]
    next_counts: Int[Array, " nt"]
    go_on: Bool[Array, ""]


class ChosenStep(StepControl):
    """Steps that are halved until the error meets `tolerance`, up to `max_steps` of them."""

    tolerance: float
    max_steps: int

    def schedule(self, start: float, times: tuple[float, ...], traced: bool) -> Schedule:
        dt = (times[-1] - start) / FIRST_STEPS or 1.0
        total = count_steps(np.diff((start, *times)), dt).sum() or 1
        doublings = max(1, int(np.log2(self.max_steps / total)))
        return schedule(start, times, dt, traced).with_room_to_double(doublings)

    def run(self, task: Task, runner: Runner) -> tuple[Run, Estimate]:
        frozen = jax.lax.stop_gradient(task)

        def refine(before: _Trial) -> _Trial:
            # Under vmap, the members that are still searching all have the largest counts.
            plan = _refined(frozen, frozen.plan.with_counts(largest_in_batch(before.next_counts)))
            return _judge(self, frozen, before, runner.march(frozen.scheme, plan, task.with_f))

        last = runner.while_loop(lambda trial: trial.go_on, refine, _before_any_run(frozen))
        if task.plan.bounds is None:
            return last.run, last.estimate
        # The search is a while loop, which has no reverse mode. So its last run is made again.
        plan = _refined(frozen, dataclasses.replace(task.plan, counts=last.counts))
        return _at_saved_times(task, runner.march(task.scheme, plan, task.with_f)), last.estimate

    def checks(self, estimate: Estimate) -> list[Check]:
        return _checks(estimate, self.tolerance, "Raise max_steps")


@compiled
def _before_any_run(task: Task) -> _Trial:
    """A run of NaN for the first to be compared with, so that the program holds the step once."""
    counts, unknown = task.plan.counts, jnp.full_like(task.plan.times, jnp.nan)
    nothing = Run(task.scheme.initial, blank_records(task.scheme, len(counts), task.with_f))
    estimate = Estimate(counts.sum(), unknown, unknown)
    return _Trial(nothing, estimate, counts, counts, jnp.asarray(True))


@compiled
def _judge(control: ChosenStep, task: Task, before: _Trial, run: Run) -> _Trial:
    """Compare a run with the one before it, and decide whether another is to follow."""
    plan, run = task.plan.with_counts(before.next_counts), _at_saved_times(task, run)
    steps, next_steps = (
        _refined(task, plan.with_counts(factor * plan.counts)).counts.sum() for factor in (1, 2)
    )
    difference = task.scheme.difference(run.records, before.run.records)
    estimate = Estimate(steps, jnp.where(steps == 0, 0.0, difference), _missed(task, plan, run))

    accurate = largest(estimate.error) <= control.tolerance
    is_first = (plan.counts == task.plan.counts).all()
    affordable = is_first | (next_steps <= control.max_steps)
    stable_steps = plan.spans.sum() / task.scheme.longest_step()
    within_reach = _STEPS_PER_STABLE_STEP * stable_steps < control.max_steps
    go_on = ~accurate & affordable & within_reach & task.sound & (steps > 0)
    return _Trial(run, estimate, plan.counts, 2 * plan.counts, go_on)


@compiled
def _refined(task: Task, plan: Schedule) -> Schedule:
    """The plan with fine ends, if the scheme needs them."""
    lag = task.scheme.lag()
    return plan if lag is None or len(plan.times) > _FEW_TIMES else plan.with_fine_ends(lag)


def _at_saved_times(task: Task, run: Run) -> Run:
    """Drop what a plan with fine ends recorded just before each saved time."""
    if len(run.records["density"]) == len(task.plan.times):
        return run
    return Run(run.state, {name: rows[1::2] for name, rows in run.records.items()})


def _missed(task: Task, plan: Schedule, run: Run) -> Float[Array, " nt"]:
    if task.pulses is None:
        return jnp.zeros_like(plan.times)
    return task.pulses.missed(plan, run.records["density"])


def _checks(estimate: Estimate, limit: float, remedy: str) -> list[Check]:
    difference, missed, error = map(largest, (estimate.difference, estimate.missed, estimate.error))
    return [
        Check(
            difference < _HOPELESS,
            difference,
            f"The step is too long for the force: runs at two step sizes differ by "
            f'{{value:.1e}}. {remedy}. If s ≤ 1/2 and eps is small, save="density" avoids '
            "the cause: the force then outgrows the collisions in f, but not in the density.",
            fatal=True,
        ),
        Check(
            (difference <= limit) | (missed > limit),
            error,
            f"The error from the time step is about {{value:.1e}}. {remedy}.",
        ),
        Check(
            missed <= limit,
            error,
            "The error from the time step is about {value:.1e}: the force has a pulse, a switch or "
            f"an oscillation that the steps do not follow. {remedy}, or smooth the force in t.",
        ),
    ]
