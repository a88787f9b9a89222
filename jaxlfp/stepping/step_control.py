"""Global error control in time, by step halving and Richardson extrapolation.

With a fixed step, the run is compared with one at about twice that step. With a tolerance, the run
is repeated with half the step until the last runs agree. If that is about to get costly, step
doubling first finds a profile of step sizes, which is then refined in the same way. So the estimate
always comes from whole runs.

For most schemes the result is the finest run. Their order falls toward 1 where dt is near ε^{2s},
so the whole difference from the run before is taken as the error. For a scheme that is symmetric in
time, the result is Romberg's extrapolation of three runs, which is of sixth order.

Source: Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, II.4 and II.9.
Derivations: "Error control".
"""

import abc
import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import ClassVar, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..model.state import Fields
from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.checks import Check
from ..support.compilation import in_numpy_if_known
from ..support.dual import nearby
from ..support.host import detach, on_host
from ..support.loops import tree_where
from ..support.motion import Motion
from ..support.special import max_abs
from .discontinuities import ForceVariation
from .loop import Run, Runner
from .schedule import Schedule, StepBounds, schedule
from .scheme import AdaptiveScheme, ControlledScheme, SymmetricScheme
from .step_doubling import (
    ControllerState,
    StepDoublingController,
    StepSizeProfile,
    advance_at_one_size,
)

T = TypeVar("T")

# Two runs that differ by this much say nothing of the solution.
DIVERGED = 0.1
DIVERGES = (
    "The steps are too long to resolve the force: runs at two step sizes differ by {value:.1e}. "
    'Lower any dt, or raise max_steps. If s ≤ 1/2 and eps is small, save="density" avoids the '
    "cause: the force then makes a large drift in v, which f must resolve and the density need not."
)
# A step that the user gave draws a warning above this error.
_POOR = 1e-3


class Integration(eqx.Module):
    """The inputs of an integration in time.

    Attributes:
        plan: the schedule of steps to begin with.
        variation: how the force changes in time, if it does.
        input_is_valid: the input passed its checks. Otherwise no number of steps would help.
        first: what the scheme observes of its initial state.
        lag, stable_step: the scheme's `lag` and `longest_step`.
        motion: how the steps follow any saved times and jumps that vary.
    """

    scheme: ControlledScheme
    plan: Schedule
    variation: ForceVariation | None
    input_is_valid: Bool[Array, ""]
    start: Scalar
    first: Fields
    lag: Scalar | None
    stable_step: Scalar
    motion: Motion | None
    with_f: bool = eqx.field(static=True)

    def missed(self, plan: Schedule, run: Run) -> Float[Array, " nt"]:
        """The error at each saved time from changes of the force that the steps do not resolve."""
        if self.variation is None:
            return 0 * plan.saved_times
        return self.variation.missed(plan, detach(run.records["density"]))


class TimeError(NamedTuple):
    """The number of steps of a run, and two estimates of its relative error at each saved time.

    Attributes:
        difference: the estimate from a comparison with runs at other step sizes.
        missed: the error from changes of the force in time that all those runs may have missed.
    """

    steps: Int[Array, ""]
    difference: Float[Array, " nt"]
    missed: Float[Array, " nt"]

    @property
    def error(self) -> Float[Array, " nt"]:
        return xp.maximum(self.difference, self.missed)


class ControlledRun(NamedTuple):
    """A run with its error estimate.

    Attributes:
        coarsest_plan, coarsest: the schedule and the records of the cheapest comparison run.
        search: the state in which `AdaptiveStep` stopped, from which it can be resumed.
    """

    run: Run
    estimate: TimeError
    coarsest_plan: Schedule
    coarsest: Fields
    search: "_Search | None" = None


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
    def run(self, task: Integration, runner: Runner) -> ControlledRun:
        """Make the run, and the comparison runs that estimate its error."""

    @property
    @abc.abstractmethod
    def limit(self) -> float:
        """The largest error that passes the checks."""

    def checks(self, estimate: TimeError) -> list[Check]:
        """The checks that the run is stable, and that its error is within `limit`."""
        limit, remedy, is_fixed = self.limit, self.remedy, isinstance(self, FixedStep)
        difference, missed = max_abs(estimate.difference), max_abs(estimate.missed)
        error = max_abs(estimate.error)
        return [
            Check(difference < DIVERGED, difference, DIVERGES, fatal=is_fixed),
            Check(
                (difference <= limit) | (missed > limit),
                error,
                f"The error from the time step is about {{value:.1e}}, above the tolerance. "
                f"{remedy}.",
                warns=is_fixed,
            ),
            Check(
                missed <= limit,
                error,
                "The error from the time step is about {value:.1e}: the force has a pulse, a "
                f"switch or an oscillation that the steps do not resolve. {remedy}, name the times "
                "of its jumps in the method's `jumps`, or smooth the force in t.",
                warns=is_fixed,
            ),
        ]


class FixedStep(StepControl):
    """Steps of at most `dt`, which stop at each of `jumps`."""

    dt: float
    jumps: tuple[float, ...] = ()

    remedy = "Lower dt, or leave it out"

    def schedule(self, start: float, times: tuple[float, ...], traced: bool) -> Schedule:
        return schedule(start, times, self.dt, traced, self.jumps)

    def run(self, task: Integration, runner: Runner) -> ControlledRun:
        detached = _detached(task, runner)
        plan, companion = task.plan.moved(task.motion), _companion(task.plan).moved(detached.motion)
        if plan.bounds is None:
            run, other = runner.march_each(task.scheme, [plan, companion], task.with_f)
        else:
            run = runner.march(task.scheme, plan, task.with_f)
            other = runner.march(detached.scheme, companion, task.with_f)
        estimate = _compare(detached, _detached(run, runner), other, companion)
        return ControlledRun(run, estimate, companion, other.records)

    @property
    def limit(self) -> float:
        return _POOR


@in_numpy_if_known
def _companion(plan: Schedule) -> Schedule:
    """The plan of the comparison run: half the steps, or twice as many if an interval has one."""
    can_halve = (plan.counts != 1).all()
    return plan.with_counts(xp.where(can_halve, plan.counts // 2, 2 * plan.counts))


@in_numpy_if_known
def _compare(task: Integration, run: Run, other: Run, companion: Schedule) -> TimeError:
    steps = task.plan.counts.sum()
    # At first order, a run differs from a finer one by only half of its error.
    factor = xp.where(companion.counts.sum() > steps, 2.0, 1.0)
    pairs = nearby((run.records, other.records))
    difference = factor * _largest(task.scheme.difference(*pair) for pair in pairs)
    return TimeError(steps, difference, task.missed(task.plan, run))


def _detached(tree: T, runner: Runner) -> T:
    """This without JAX's derivatives, for what only estimates the error. Dual numbers stay."""
    return tree if runner.is_on_host else jax.lax.stop_gradient(tree)


def _largest(errors: Iterable[Array]) -> Array:
    return functools.reduce(xp.maximum, errors)


# The error is taken as this many times Romberg's last correction, since a cusp in f̂ lowers the
# order. Even at first order, where the error is 14 corrections, that is over a third of it.
_CORRECTIONS = 5


def _runs_for_a_result(scheme: ControlledScheme) -> int:
    """How many runs `_extrapolated` takes."""
    return 3 if isinstance(scheme, SymmetricScheme) else 1


def _runs_for_an_error(scheme: ControlledScheme) -> int:
    """How many runs `_error_estimate` takes."""
    return max(_runs_for_a_result(scheme), 2)


def _extrapolated(scheme: ControlledScheme, runs: Sequence[Run]) -> Run:
    """The finest run, which comes first, or for a symmetric scheme Romberg's extrapolation."""
    if not isinstance(scheme, SymmetricScheme):
        return runs[0]
    finer, coarser = (_richardson(scheme, 2, *pair) for pair in (runs[:2], runs[1:3]))
    return _richardson(scheme, 4, finer, coarser)


def _error_estimate(scheme: ControlledScheme, runs: Sequence[Run]) -> Float[Array, " nt"]:
    """An estimate of the relative error of the `_extrapolated` run at each saved time."""
    if not isinstance(scheme, SymmetricScheme):
        return scheme.difference(runs[0].records, runs[1].records)
    fourth_order = _richardson(scheme, 2, *runs[:2])
    return _CORRECTIONS * scheme.difference(
        _extrapolated(scheme, runs).records, fourth_order.records
    )


def _richardson(scheme: SymmetricScheme, power: int, fine: Run, coarse: Run) -> Run:
    """Richardson extrapolation of two runs, which removes the error term in dt^power."""

    def improved(finer: Array, coarser: Array) -> Array:
        return finer + (finer - coarser) / (2**power - 1)

    linear = scheme.linear_records & fine.records.keys()
    records = {name: improved(fine.records[name], coarse.records[name]) for name in linear}
    state = fine.state._replace(values=improved(fine.state.values, coarse.state.values))
    return Run(state, fine.records | records)


FIRST_STEPS = 8
# A symmetric scheme starts with this many times more steps. Any fewer would cost less than their
# coefficients do, and so save nothing.
_FINER_AT_FIRST = 4


class _Search(NamedTuple):
    """The state of the search for steps that meet a tolerance.

    Attributes:
        runs: the last few, the finest first.
        counts: their numbers of steps in each interval.
        estimate: the error of the result that they give.
        plan: the steps of the next run.
        made: how many runs have been made with the present profile of step sizes.
        wants_profile, has_sought_profile: step doubling is to run next, or has run.
        has_profile: it reached the end, so the steps follow its profile and are no longer equal.
        continues: another run is to be made.
    """

    runs: tuple[Run, ...]
    counts: tuple[Array, ...]
    estimate: TimeError
    plan: Schedule
    made: Int[Array, ""]
    wants_profile: Bool[Array, ""]
    has_sought_profile: Bool[Array, ""]
    has_profile: Bool[Array, ""]
    continues: Bool[Array, ""]


class AdaptiveStep(StepControl):
    """Steps that are halved until the error meets `tolerance`, up to `max_steps` of them.

    Attributes:
        pause_at: it stops early once the error is below this. `resumed` goes on from there.
    """

    tolerance: float
    max_steps: int
    pause_at: float = 0.0

    seeks_jumps, remedy = True, "Raise max_steps or tolerance"

    def schedule(self, start: float, times: tuple[float, ...], traced: bool) -> Schedule:
        plan = schedule(start, times, (times[-1] - start) / FIRST_STEPS or 1.0, traced)
        if plan.bounds is None:
            return plan
        # The first three runs are made in any case.
        most = max(self.max_steps, 4 * _FINER_AT_FIRST * plan.bounds.most)
        return dataclasses.replace(
            plan, bounds=StepBounds(most, 0, False, plan.bounds.same_size, True)
        )

    def run(self, task: Integration, runner: Runner) -> ControlledRun:
        detached = _detached(task, runner)
        return self._search_from(_initial_search(detached), task, detached, runner)

    def resumed(self, task: Integration, runner: Runner, paused: ControlledRun) -> ControlledRun:
        """Refine a paused run until it meets this tolerance. The runner must be on the host."""
        search = _with_stopping_rule(self._limits, task, cast(_Search, paused.search))
        return self._search_from(search, task, task, runner) if search.continues else paused

    @property
    def _limits(self) -> "_Limits":
        enough = max(self.tolerance, self.pause_at)
        return _Limits(*map(xp.asarray, (self.tolerance, enough, self.max_steps)))

    def _search_from(
        self, first: _Search, task: Integration, detached: Integration, runner: Runner
    ) -> ControlledRun:
        limits = self._limits

        def with_adapted_steps(search: _Search) -> _Search:
            controller, current = _start_controller(limits, *detach((detached, search)))
            current = runner.adapt_steps(
                functools.partial(advance_at_one_size, controller), current
            )
            return _with_profile(detached, search, controller, current)

        def refine(search: _Search) -> _Search:
            if isinstance(task.scheme, AdaptiveScheme):
                search = runner.when(search.wants_profile, with_adapted_steps, search)
            run = runner.march(detached.scheme, _refined(detached, search.plan), task.with_f)
            return _with_stopping_rule(limits, detached, _after_a_run(detached, search, run))

        last = runner.while_loop(lambda search: search.continues, refine, first)
        run, plans = _result_and_plans(detached, last)
        if task.plan.bounds is not None:
            # The search is a while loop, which has no reverse mode. So its last runs are repeated.
            needed = plans[: _runs_for_a_result(task.scheme)]
            bounded = [dataclasses.replace(plan, bounds=task.plan.bounds) for plan in needed]
            again = [_refined(task, plan) for plan in bounded]
            run = _extrapolated(task.scheme, runner.march_each(task.scheme, again, task.with_f))
        coarsest = _refined(detached, plans[-1]), last.runs[-1].records
        return ControlledRun(run, last.estimate, *coarsest, last)

    @property
    def limit(self) -> float:
        return self.tolerance


class _Limits(NamedTuple):
    """The settings of `AdaptiveStep` as arrays, so that new values compile nothing.

    Attributes:
        enough: the error at which the search stops or pauses.
    """

    tolerance: Array
    enough: Array
    max_steps: Array


@in_numpy_if_known
def _initial_search(task: Integration) -> _Search:
    """The first state of the search.

    Its earlier runs are filled with NaN. The first real runs can then be made inside the loop, and
    the step is compiled only once.
    """
    times, no = task.plan.times, xp.asarray(False)
    finer = _FINER_AT_FIRST if isinstance(task.scheme, SymmetricScheme) else 1
    profile = StepSizeProfile.even(_jumps(task), times[-1], _longest_step(task) / finer)
    blank = {k: xp.full((len(times), *z.shape), np.nan, z.dtype) for k, z in task.first.items()}
    nothing = Run(task.scheme.initial, blank)
    zero, unknown = xp.zeros((), int), xp.full_like(times, np.nan)
    runs = (nothing,) * _runs_for_an_error(task.scheme)
    plan = profile.schedule(task.start, times)
    counts = (plan.counts,) * len(runs)
    return _Search(runs, counts, TimeError(zero, unknown, unknown), plan, zero, no, no, no, ~no)


@in_numpy_if_known
def _after_a_run(task: Integration, before: _Search, run: Run) -> _Search:
    """Compare a run with those before it, and plan the next."""
    scheme, runs, made = task.scheme, (run, *before.runs[:-1]), before.made + 1
    is_symmetric = isinstance(scheme, SymmetricScheme)
    # An adapted profile is nearly fine enough, so its steps are multiplied by 1.5 and not by 2,
    # unless its runs are extrapolated. The error is then 0.4 times the difference of two runs at
    # third order, 0.8 times at second and 2 times at first. It is taken as 1.25 times.
    plan, grows_by_half = before.plan, before.has_profile & (not is_symmetric)
    more = xp.where(grows_by_half, (plan.counts + 1) // 2, plan.counts)
    following = plan.with_counts(plan.counts + more)
    steps, is_early = _refined(task, plan).counts.sum(), made < len(runs)
    difference = xp.where(
        is_early, np.nan, _largest(_error_estimate(scheme, z) for z in nearby(runs))
    )
    difference *= xp.where(grows_by_half, 1.25, 1.0)
    estimate = TimeError(steps, xp.where(steps == 0, 0.0, difference), task.missed(plan, run))
    counts = plan.counts, *before.counts[:-1]
    return before._replace(runs=runs, counts=counts, estimate=estimate, plan=following, made=made)


@in_numpy_if_known
def _with_stopping_rule(limits: _Limits, task: Integration, search: _Search) -> _Search:
    """Decide whether another run is to follow, and whether step doubling is to come first."""
    scheme, plan = task.scheme, search.plan
    error, is_early = max_abs(search.estimate.error), search.made < len(search.runs)
    affordable = is_early | (_refined(task, plan).counts.sum() <= limits.max_steps)
    stable_steps = plan.spans.sum() / task.stable_step
    # Accuracy takes about eight times the steps that stability does.
    within_reach = 8 * stable_steps < limits.max_steps
    is_worthwhile = within_reach & task.input_is_valid & ~(error <= limits.enough)
    continues = affordable & xp.where(search.estimate.steps > 0, is_worthwhile, is_early)

    # Keep halving a uniform step while error/tolerance < 4. Beyond that, adaptive steps are
    # cheaper. With extrapolation the limit is 200: each halving gains more, and a new profile takes
    # three runs.
    is_symmetric = isinstance(scheme, SymmetricScheme)
    is_far_off = ~(error <= (200 if is_symmetric else 4) * limits.tolerance)
    wants_profile = continues & ~search.has_sought_profile & ~is_early & is_far_off
    if isinstance(scheme, AdaptiveScheme):
        # A short run keeps its uniform step, unless even `short_run` steps would be too few.
        gain = xp.minimum(2 * search.estimate.steps / scheme.short_run, 1.0) ** scheme.order
        needs_many_steps = (
            (error * gain > 4 * limits.tolerance) & (error < DIVERGED) & (not is_symmetric)
        )
        wants_profile &= needs_many_steps | (plan.counts.sum() > scheme.short_run)
    return search._replace(wants_profile=wants_profile, continues=continues)


@in_numpy_if_known
def _start_controller(
    limits: _Limits, task: Integration, search: _Search
) -> tuple[StepDoublingController, ControllerState]:
    scheme, end = task.scheme, task.plan.times[-1]
    # The profile has twice the controller's steps, and each further run may double them again.
    most_steps = limits.max_steps // 2 ** len(search.runs)
    controller = StepDoublingController(
        cast(AdaptiveScheme, scheme),
        task.variation,
        _jumps(task),
        end,
        _longest_step(task),
        limits.tolerance,
        most_steps,
    )
    first = (end - task.start) / xp.maximum(search.plan.counts.sum(), FIRST_STEPS)
    return controller, controller.first_state(first, search.wants_profile)


@in_numpy_if_known
def _with_profile(
    task: Integration, search: _Search, controller: StepDoublingController, current: ControllerState
) -> _Search:
    """Start again with the controller's step sizes or, if it gave up, go on with equal steps."""
    found = controller.is_finished(current)
    plan = current.profile.schedule(task.start, task.plan.times)
    return search._replace(
        plan=tree_where(found, plan, search.plan),
        made=xp.where(found, 0, search.made),
        has_sought_profile=search.has_sought_profile | search.wants_profile,
        has_profile=search.has_profile | found,
    )


@in_numpy_if_known
def _result_and_plans(task: Integration, last: _Search) -> tuple[Run, list[Schedule]]:
    """The result of a search, and the plans of its last runs, the finest first."""
    return _extrapolated(task.scheme, last.runs), list(map(last.plan.with_counts, last.counts))


def _refined(task: Integration, plan: Schedule) -> Schedule:
    """The plan after `Schedule.with_fine_ends`, if f lags behind the force; and moved."""
    lag = on_host(task.lag)
    # Fine ends need new coefficients twice in each interval, which pays only for few saved times.
    plan = plan if lag is None or len(task.plan.times) > 32 else plan.with_fine_ends(lag)
    return plan.moved(task.motion)


def _jumps(task: Integration) -> Array:
    return xp.zeros(0) if task.variation is None else task.variation.jumps


def _longest_step(task: Integration) -> Array:
    duration = task.plan.times[-1] - task.start
    return xp.where(duration > 0, duration / FIRST_STEPS, 1.0)
