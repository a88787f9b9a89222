"""Step control: how many steps to take, and how large their error is.

Every run is compared with one at about twice the step. This is the interface, and the control for
a step that the user gives. `search` has the other.
"""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..model.state import Fields
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.precision import compiled
from ..support.special import largest
from .loop import Run, Runner
from .pulses import Pulses
from .schedule import Schedule, schedule
from .scheme import ControlledScheme

# Two runs that differ by this much say nothing of the solution.
HOPELESS = 0.1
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
    start: Scalar
    with_f: bool = eqx.field(static=True)

    def missed(self, plan: Schedule, run: Run) -> Float[Array, " nt"]:
        """The error from what the steps of a run may not have seen of the force."""
        if self.pulses is None:
            return jnp.zeros_like(plan.saved_times)
        return self.pulses.missed(plan, run.records["density"])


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


class Controlled(NamedTuple):
    """A run with its estimate, and the cheapest of the runs behind that with its plan."""

    run: Run
    estimate: Estimate
    rough_plan: Schedule
    rough: Fields


class StepControl(eqx.Module):
    """A way to set the steps of a run, and to estimate their error.

    Attributes:
        seeks_jumps: its steps stop at the jumps that it finds in the force, and not only at those
            that are named.
        remedy: what a user can do about too large an error.
    """

    seeks_jumps: ClassVar[bool] = False
    remedy: eqx.AbstractClassVar[str]

    @abc.abstractmethod
    def schedule(self, start: float, times: tuple[float, ...], traced: bool) -> Schedule:
        """The steps to begin with."""

    @abc.abstractmethod
    def run(self, task: Task, runner: Runner) -> Controlled:
        """Make the run, and whatever others its estimate takes."""

    @property
    @abc.abstractmethod
    def limit(self) -> float:
        """The largest error that draws no warning."""

    def checks(self, estimate: Estimate) -> list[Check]:
        """Whether the error is small enough."""
        return _checks(estimate, self.limit, self.remedy)


class GivenStep(StepControl):
    """Steps of at most `dt`, which stop at each of `jumps`."""

    dt: float
    jumps: tuple[float, ...] = ()

    remedy = "Lower dt, or leave it out"

    def schedule(self, start: float, times: tuple[float, ...], traced: bool) -> Schedule:
        return schedule(start, times, self.dt, traced, self.jumps)

    def run(self, task: Task, runner: Runner) -> Controlled:
        frozen, companion = jax.lax.stop_gradient(task), _companion(task.plan)
        if task.plan.bounds is None:
            run, other = runner.march_each(task.scheme, [task.plan, companion], task.with_f)
        else:
            run = runner.march(task.scheme, task.plan, task.with_f)
            other = runner.march(frozen.scheme, companion, task.with_f)
        estimate = _compare(frozen, jax.lax.stop_gradient(run), other, companion)
        return Controlled(run, estimate, companion, other.records)

    @property
    def limit(self) -> float:
        return _POOR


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
    return Estimate(steps, difference, task.missed(task.plan, run))


def _checks(estimate: Estimate, limit: float, remedy: str) -> list[Check]:
    difference, missed, error = map(largest, (estimate.difference, estimate.missed, estimate.error))
    return [
        Check(
            difference < HOPELESS,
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
            f"an oscillation that the steps do not follow. {remedy}, name the times of "
            "its jumps in the method's `jumps`, or smooth the force in t.",
        ),
    ]
