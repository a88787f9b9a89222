"""Adaptive step sizes by step doubling.

The controller compares every step with two of half the size, and goes on from those. It keeps only
the profile of step sizes, not the solution. The coefficients of a step are costly, so it changes
the size seldom, and by a factor of 2 or more.

Source: Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, II.4.
Derivations: "Error control".
"""

import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..support.arguments import Scalar
from ..support.precision import compiled
from ..support.special import largest, relative
from .discontinuities import Pulses
from .schedule import SLACK, Schedule
from .scheme import AdaptiveScheme, SymmetricScheme, wave_height

# A route has room for this many changes of step, beside those at jumps.
CHANGES = 64
_SLIVER = 1e-14  # Two times that differ by this share are one time, but for round-off.


class Route(NamedTuple):
    """Stretches of time, each with its longest step. That is infinite where nothing changes.

    The stretches that are not needed end with the run.
    """

    ends: Float[Array, " stretches"]
    steps: Float[Array, " stretches"]

    @staticmethod
    def even(jumps: Float[Array, " jumps"], end: Scalar, step: Scalar) -> "Route":
        """One step throughout, with a stop at each of these ascending times."""
        ends = jnp.append(jumps, jnp.full(CHANGES, end))
        return Route(ends, jnp.full_like(ends, step))

    def schedule(self, start: Scalar, saved_times: Float[Array, " nt"]) -> Schedule:
        """The fewest steps that keep to this route and meet the saved times."""
        times = jnp.sort(jnp.append(saved_times, self.ends))
        spans = jnp.diff(times, prepend=start)
        stretch = (self.ends < (times - spans / 2)[:, None]).sum(-1)
        steps = self.steps[jnp.minimum(stretch, len(self.steps) - 1)]
        moves = (spans > _SLIVER * jnp.abs(times)) & jnp.isfinite(steps)
        counts = jnp.where(moves, jnp.maximum(jnp.ceil(spans / steps - SLACK), 1), 0).astype(int)
        saved = jnp.arange(len(saved_times)) + (self.ends < saved_times[:, None]).sum(-1)
        return Schedule(times, spans, counts, saved=saved)


_STEPS_AT_ONCE = 256  # It comes back to its caller this often.
# The runs that follow refine the route until they meet the tolerance, so a step may err by so many
# times that. Beyond the second number its error would not scale with its size.
_LOOSENESS, _LARGEST_ERROR = 30, 3e-3
# An error that will not reach the density, such as an instability at large ξ, counts for this.
_SHARE_OF_THE_STATE = 1e-3
_MOST_SHRINKING, _MOST_GROWTH, _SAFETY = 16, 4, 0.8
_KEPT_FOR_SHRINKING = 16  # So much of a route's room is never spent on longer steps.
# A state is at rest if a step changes it by round-off, or by up to the second number if that cannot
# add up to the tolerance. Any more could be an instability that has yet to grow.
_ROUND_OFF, _BARELY = 4e-15, 1e-13
_MUCH = 1e-4  # A change in one step.


class Pilot(NamedTuple):
    """How far a pilot has come.

    Attributes:
        step: the size that it tries next.
        route, used: the stretches so far, and their number.
        calm: the steps since it last changed the size.
        patience: the calm steps after which it may try longer ones. It doubles at each rejection
            of a size that has been tried, so that a limit of stability is not tested for ever.
        height: the largest wave of the density so far.
        has_moved: the state has changed much since the last jump. Otherwise it counts as at rest
            only once the steps cannot grow, for its derivative in a parameter may not be at rest.
    """

    state: Any
    step: Scalar
    route: Route
    used: Int[Array, ""]
    tried: Int[Array, ""]
    calm: Int[Array, ""]
    patience: Int[Array, ""]
    has_grown: Bool[Array, ""]
    height: Scalar
    has_moved: Bool[Array, ""]
    go_on: Bool[Array, ""]


class _Verdict(NamedTuple):
    """What the last step has shown. `error` is in units of what is allowed."""

    error: Scalar
    grows: Bool[Array, ""]
    rests: Bool[Array, ""]

    @property
    def is_accepted(self) -> Array:
        return self.error <= 1


class Course(eqx.Module):
    """What a pilot has to cross: the times up to `end`, with a stop at each of `jumps`."""

    scheme: AdaptiveScheme
    pulses: Pulses | None
    jumps: Array
    end: Scalar
    longest: Scalar
    tolerance: Scalar
    most_steps: Int[Array, ""]

    def embark(self, step: Scalar, wanted: Array) -> Pilot:
        """A pilot at the initial state. Unless it is `wanted`, it goes nowhere."""
        state, zero = self.scheme.initial, jnp.zeros((), int)
        route, height = Route.even(jnp.full_like(self.jumps, self.end), self.end, step), 0 * step
        no = jnp.asarray(False)
        return Pilot(state, step, route, zero, zero, zero, zero + 1, no, height, no, wanted)

    def is_crossed(self, pilot: Pilot) -> Array:
        """Whether the pilot has reached the end."""
        return pilot.state.t >= self.end

    def local_error(self, t: Scalar, dt: Scalar, pair: list[Any], height: Scalar) -> Scalar:
        """A step's error over what is allowed, from the states after it and after two halves."""
        coarse, fine = map(self.scheme.density, pair)
        in_state = _SHARE_OF_THE_STATE * _change(*pair)
        in_density = jnp.maximum(largest(coarse - fine), self.scheme.latent_error(*pair))
        error = jnp.maximum(relative(in_density, height), in_state)
        # Extrapolation squares the error of a step.
        goal = self.tolerance ** (0.5 if isinstance(self.scheme, SymmetricScheme) else 1.0)
        error /= jnp.minimum(_LOOSENESS * goal, _LARGEST_ERROR)
        if self.pulses is None:
            return error
        missed = self.pulses.missed_near(t, dt) * relative(largest(fine), height)
        return jnp.maximum(error, missed / (_LOOSENESS * self.tolerance))

    def best_factor(self, error: Scalar) -> Scalar:
        """By how much a step with this error should change."""
        factor = _SAFETY * error ** (-1 / (self.scheme.order + 1))
        return jnp.clip(jnp.nan_to_num(factor), 1 / _MOST_SHRINKING, _MOST_GROWTH)


@compiled
def stretch(course: Course, pilot: Pilot) -> Pilot:
    """Take steps of one size, until another would be better, or up to a jump."""
    scheme, begin = course.scheme, pilot.state.t
    stop = jnp.where(course.jumps > begin, course.jumps, course.end).min(initial=course.end)
    count = jnp.maximum(jnp.ceil((stop - begin) / pilot.step - SLACK), 1)
    dt = (stop - begin) / count
    steps = jax.lax.map(scheme.step, dt * np.array([1.0, 0.5]))
    room = CHANGES - _KEPT_FOR_SHRINKING + (course.jumps <= begin).sum()
    may_grow = (pilot.used < room) & (2 * dt <= course.longest)

    def attempt(now: tuple[Pilot, Array, _Verdict]) -> tuple[Pilot, Array, _Verdict]:
        pilot, taken, _ = now
        t, reached = pilot.state.t, jnp.where(taken + 1 == count, stop, begin + (taken + 1) * dt)
        pair = _whole_and_halves(scheme, steps, pilot.state, reached)
        height = jnp.fmax(pilot.height, wave_height(scheme.density(pair[1])[None]))
        # A step that has blown up must not be measured against its own waves.
        height = jnp.minimum(height, largest(scheme.density(pilot.state)))
        error = course.local_error(t, dt, pair, height)
        grows = may_grow & (pilot.calm + 1 >= pilot.patience) & (course.best_factor(error) >= 2)
        harmless = jnp.clip(course.tolerance * dt / (course.end - t), _ROUND_OFF, _BARELY)
        change = _change(pilot.state, pair[1])
        rests = (pilot.has_moved | (pilot.patience > 1)) & (change <= harmless)
        verdict = _Verdict(error, grows, rests & (_constant_until(course, t) > reached + dt))
        has_moved = pilot.has_moved | (change > _MUCH)
        moved = pilot._replace(
            state=pair[1], calm=pilot.calm + 1, height=height, has_moved=has_moved
        )
        pilot = jax.tree.map(lambda *both: jnp.where(verdict.is_accepted, *both), moved, pilot)
        return pilot._replace(tried=pilot.tried + 1), taken + verdict.is_accepted, verdict

    def keeps_the_size(now: tuple[Pilot, Array, _Verdict]) -> Array:
        _, taken, verdict = now
        is_content = verdict.is_accepted & ~verdict.grows & ~verdict.rests
        return is_content & (taken < jnp.minimum(count, _STEPS_AT_ONCE))

    nothing_yet = _Verdict(jnp.zeros(()), jnp.asarray(False), jnp.asarray(False))
    first = pilot, jnp.zeros((), int), nothing_yet
    pilot, taken, verdict = jax.lax.while_loop(keeps_the_size, attempt, first)
    # Only the halves are known to be stable, so they are the route.
    pilot = _noted(pilot, taken > 0, dt / 2, is_new=(course.jumps == begin).any())
    return _replanned(course, pilot, verdict, dt, stop)


def _whole_and_halves(scheme: AdaptiveScheme, steps: Any, state: Any, t: Scalar) -> list[Any]:
    """The states after a whole step and after two halves, from a loop that holds the step once."""

    def turn(index: Array, pair: list[Any]) -> list[Any]:
        step = jax.tree.map(operator.itemgetter(jnp.minimum(index, 1)), steps)
        before = jax.tree.map(lambda *both: jnp.where(index < 2, *both), state, pair[1])
        after = scheme.arrived(moved := step(before), jnp.where(index == 1, moved.t, t))
        return [jax.tree.map(lambda *both: jnp.where(index == 0, *both), after, pair[0]), after]

    return jax.lax.fori_loop(0, 3, turn, [state, state])


def _replanned(course: Course, pilot: Pilot, verdict: _Verdict, dt: Scalar, stop: Scalar) -> Pilot:
    """The pilot after a stretch: past any time of rest, and with its next size."""
    t, is_rejected = pilot.state.t, ~verdict.is_accepted
    until = jnp.minimum(stop, _constant_until(course, t))
    rests = verdict.is_accepted & verdict.rests & (until > t)
    pilot = pilot._replace(state=pilot.state._replace(t=jnp.where(rests, until, t)))
    pilot = _noted(pilot, rests, jnp.asarray(jnp.inf), is_new=jnp.asarray(True))

    factor, grows = course.best_factor(verdict.error), verdict.grows & ~rests
    factor = jnp.where(is_rejected, jnp.minimum(factor, 0.5), jnp.where(grows, factor, 1.0))
    changes, is_at_a_jump = is_rejected | grows, pilot.state.t == stop
    # Where longer steps have failed before, they are tried with care.
    factor = jnp.where(pilot.patience > 1, jnp.minimum(factor, 2.0), factor)
    patience = jnp.where(is_rejected & pilot.has_grown, 2 * pilot.patience + 2, pilot.patience)
    has_room = pilot.used < len(pilot.route.ends) - 1
    return pilot._replace(
        step=jnp.where(changes, jnp.minimum(factor * dt, course.longest), pilot.step),
        calm=jnp.where(changes, 0, pilot.calm),
        patience=jnp.where(is_at_a_jump, 1, patience),
        has_moved=pilot.has_moved & ~is_at_a_jump,
        has_grown=jnp.where(changes, grows, pilot.has_grown),
        go_on=~course.is_crossed(pilot) & has_room & (pilot.tried < course.most_steps),
    )


def _noted(pilot: Pilot, wanted: Array, step: Scalar, is_new: Array) -> Pilot:
    """Let the route reach the pilot's time with this step, in a new stretch if the step is new."""
    (ends, steps), used = pilot.route, pilot.used
    is_new |= (used == 0) | ~jnp.isclose(steps[used - 1], step, rtol=1e-3, atol=0)
    index = jnp.where(wanted, used - ~is_new, len(ends))
    route = Route(
        ends.at[index].set(pilot.state.t, mode="drop"), steps.at[index].set(step, mode="drop")
    )
    return pilot._replace(route=route, used=used + (wanted & is_new))


def _constant_until(course: Course, t: Scalar) -> Scalar:
    return course.end if course.pulses is None else course.pulses.constant_until(t)


def _change(one: Any, other: Any) -> Scalar:
    return relative(largest(one.values - other.values), largest(one.values))
