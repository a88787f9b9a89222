"""Methods that estimate their error in time, and choose their step to meet a tolerance."""

import abc
import dataclasses
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import arguments
from ..arguments import Scalar
from ..checks import Check, Report
from ..grid import Grid
from ..initial import Start
from ..problem import Equation
from ..special import relative
from .base import Clock, Fields, Method, Outcome
from .loop import Schedule, count_steps, march, schedule
from .stepping import Scheme, SteppingMethod

_FIRST_STEPS = 8
_FEW_TIMES = 32
_HOPELESS = 0.1
_POOR = 1e-3


class ControlledScheme(Scheme):
    """A scheme whose runs can be compared with each other."""

    def difference(self, one: Fields, other: Fields) -> Float[Array, " nt"]:
        """The difference between two runs at each saved time, relative to the density's waves.

        The mean is exact, and relative to it a small perturbation could be all error.
        """
        density = one["density"]
        waves = jnp.abs(density - density.mean(-1, keepdims=True)).max()
        size = jnp.maximum(waves, 1e-3 * jnp.abs(density).max())
        return relative(jnp.abs(density - other["density"]).max(-1), size)

    @abc.abstractmethod
    def conclude(self, records: Fields) -> tuple[Fields, list[Check]]:
        """Turn what `observe` recorded into the solution's fields, and judge their resolution."""

    def lag(self) -> Scalar | None:
        """The step above which some field lags by a step, if there is one."""
        return None

    def longest_step(self) -> Array:
        """A step above which a run is known to be unstable."""
        return jnp.asarray(jnp.inf)


class ControlledMethod(SteppingMethod):
    """Every run is compared with one at about twice the step.

    The order is 3 but falls toward 1 where dt is near ε^{2s}, so the whole difference is taken as
    the error. With `dt=None` the steps are halved until that meets the tolerance.
    """

    dt: float | None = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    takes_force = True

    def __init__(self, dt: float | None, tolerance: float, max_steps: int) -> None:
        self.dt = None if dt is None else arguments.positive("dt", dt)
        self.tolerance = arguments.positive("tolerance", tolerance)
        self.max_steps = arguments.count("max_steps", max_steps, least=2 * _FIRST_STEPS)

    def plan(self, start: float, times: tuple[float, ...], traced: bool) -> tuple[Method, Clock]:
        if self.dt is not None:
            return super().plan(start, times, traced)
        dt = (times[-1] - start) / _FIRST_STEPS or 1.0
        first = schedule(start, times, dt, traced)
        if first.most is None:
            return self, first
        # How often the steps can double, and so a bound on them for reverse mode.
        total = count_steps(np.diff((start, *times)), dt).sum() - first.saves_start or 1
        doublings = max(1, int(np.log2(self.max_steps / total)))
        return self, dataclasses.replace(first, most=first.most << doublings, same_count=False)

    def run(
        self, equation: Equation, grid: Grid, start: Start, clock: Clock, with_f: bool
    ) -> Outcome:
        assert isinstance(clock, Schedule)
        scheme = self.scheme(equation, grid, start, clock.times[-1], with_f)
        assert isinstance(scheme, ControlledScheme)
        plan, frozen = clock, jax.lax.stop_gradient(scheme)
        force = equation.force(start.time, jnp.zeros(len(grid.wavenumbers), complex), grid)
        message = "The force is NaN or infinite at the start. It must be finite for every t and x."
        finite = Check(jnp.isfinite(force).all(), 0, message, fatal=True)
        # Bad input would otherwise be refined all the way to max_steps before it is reported.
        sound = ~Report([finite, *self.input_checks(equation, start)]).failed

        def attempt(scheme: ControlledScheme, plan: Schedule) -> tuple[Any, Fields]:
            lag = frozen.lag() if self.dt is None and 0 < plan.spans.size <= _FEW_TIMES else None
            steps = plan if lag is None else _with_fine_ends(plan, lag)
            state, records = march(
                scheme.step, scheme.initial, steps, lambda y: scheme.observe(y, with_f)
            )
            if lag is not None:
                records = jax.tree.map(lambda leaf: leaf[int(not plan.saves_start) :: 2], records)
            return state, records

        def trial(counts: Array) -> tuple[Any, Fields]:
            same = plan.same_size and (self.dt is None or plan.same_span)
            free = dataclasses.replace(
                plan, counts=counts, same_size=same, most=None, same_count=False
            )
            return attempt(frozen, free)

        if self.dt is None:
            counts, (state, records), error = self._search(frozen, plan, trial, sound)
            if plan.most is not None:  # The search is a while loop, which has no reverse mode.
                state, records = attempt(scheme, dataclasses.replace(plan, counts=counts))
        else:
            counts, halves = plan.counts, (plan.counts >= 2).all()
            others = jnp.where(halves, counts // 2, 2 * counts)
            if plan.most is None:  # One loop for both runs halves the compilation.
                both = jax.lax.map(trial, jnp.stack([counts, others]))
                (state, records), (_, other) = (jax.tree.map(itemgetter(i), both) for i in (0, 1))
            else:
                (state, records), (_, other) = attempt(scheme, plan), trial(others)
            difference = frozen.difference(jax.lax.stop_gradient(records), other)
            error = difference * jnp.where(halves, 1.0, 2.0)
        fields, checks = scheme.conclude(records)
        fields |= {"time_error": error, "steps": counts.sum()}
        checks = [finite, *self._checks(error.max()), *checks]
        return Outcome(fields, scheme.final(state), checks)

    def _search(
        self, scheme: ControlledScheme, plan: Schedule, trial: Any, sound: Array
    ) -> tuple[Array, tuple[Any, Fields], Array]:
        # Accuracy takes several times the steps that stability does.
        within_reach = scheme.longest_step() * self.max_steps > 8 * plan.spans.sum()
        within_reach &= sound

        def unfinished(carry: tuple[Array, Any, Array]) -> Array:
            counts, _, error = carry
            allowed = (2 * counts.sum() <= self.max_steps) | (counts == plan.counts).all()
            return (counts.sum() == 0) | (~(error.max() <= self.tolerance) & allowed & within_reach)

        def double(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
            counts, (_, before), _ = carry
            counts = jnp.maximum(2 * counts, plan.counts)
            result = trial(counts)
            return counts, result, scheme.difference(result[1], before)

        if not plan.spans.size:
            return plan.counts, trial(plan.counts), jnp.zeros(1)
        # The first run is compared with NaN. So the program holds the step only once.
        shapes = jax.eval_shape(trial, plan.counts)
        nothing = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), shapes)
        start = 0 * plan.counts, nothing, jnp.full_like(plan.times, jnp.nan)
        return jax.lax.while_loop(unfinished, double, start)

    def _checks(self, error: Array) -> list[Check]:
        remedy = "Raise max_steps" if self.dt is None else "Lower dt, or leave it out"
        return [
            Check(
                error < _HOPELESS,
                error,
                f"The step is too long for the force: runs at two step sizes differ by "
                f'{{value:.1e}}. {remedy}. If s ≤ 1/2 and eps is small, save="density" avoids '
                "the cause: the force then outgrows the collisions in f, but not in the density.",
                fatal=True,
            ),
            Check(
                error <= (self.tolerance if self.dt is None else _POOR),
                error,
                f"The error from the time step is about {{value:.1e}}. {remedy}.",
            ),
        ]


def _with_fine_ends(plan: Schedule, lag: Scalar) -> Schedule:
    """End each interval with one more step, cut into as many as came before it if it would lag.

    A lag has no memory, so this makes it second order for twice the work. The factors are made
    anew for each part, which pays only when the saved times are few.
    """
    last = plan.spans / (plan.counts + 1)
    spans = jnp.stack([plan.spans - last, last], axis=1)
    counts = jnp.stack([plan.counts, jnp.where(last > lag, plan.counts, 1)], axis=1)
    return dataclasses.replace(plan, spans=spans.ravel(), counts=counts.ravel(), same_size=False)


def resolved_by_nx(sizes: Float[Array, "nt nk"], grid: Grid, dropped: ArrayLike = 0.0) -> Check:
    """Whether the last modes are still small: a force moves content to ever larger k."""
    last = sizes[:, max(1, (grid.nx - 1) // 2 - (grid.nx >= 8)) :].max(-1, initial=0.0)
    error = jnp.maximum(relative(last, sizes.max(-1)).max(), dropped)
    return Check(
        error < 1e-4,
        error,
        f"nx = {grid.nx} resolves the solution only to {{value:.1e}}; a force steepens it. "
        "Raise nx.",
    )
