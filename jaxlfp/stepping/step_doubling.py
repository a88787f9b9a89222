"""Adaptive step sizes by step doubling.

The controller compares every step with two of half the size, and goes on from those. It keeps only
the profile of step sizes, not the solution. The coefficients of a step are costly, so it changes
the size seldom, and by a factor of 2 or more.

Source: Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, II.4.
Derivations: "Error control".
"""

import operator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.compilation import compiled
from ..support.loops import tree_where, while_loop
from ..support.special import max_abs, safe_divide
from .discontinuities import ForceVariation
from .schedule import SLACK, Schedule
from .scheme import AdaptiveScheme, SymmetricScheme, perturbation_amplitude

# A profile is an array with room for this many changes of step size, beside those at jumps.
MOST_SIZE_CHANGES = 64
_SAME_TIME = 1e-14  # Two times that differ by this share are one time, but for round-off.


class StepSizeProfile(NamedTuple):
    """Intervals of time, each with its longest step, which is infinite where nothing changes.

    Unused intervals are empty, and lie at the end of the run.
    """

    ends: Float[Array, " intervals"]
    steps: Float[Array, " intervals"]

    @staticmethod
    def even(jumps: Float[Array, " jumps"], end: Scalar, step: Scalar) -> "StepSizeProfile":
        """One step throughout, with a stop at each of these ascending times."""
        ends = xp.append(jumps, xp.full(MOST_SIZE_CHANGES, end))
        return StepSizeProfile(ends, xp.full_like(ends, step))

    def schedule(self, start: Scalar, saved_times: Float[Array, " nt"]) -> Schedule:
        """The fewest steps that keep to this profile and meet the saved times."""
        times = xp.sort(xp.append(saved_times, self.ends))
        spans = xp.diff(times, prepend=start)
        interval = (self.ends < (times - spans / 2)[:, None]).sum(-1)
        steps = self.steps[xp.minimum(interval, len(self.steps) - 1)]
        moves = (spans > _SAME_TIME * xp.abs(times)) & xp.isfinite(steps)
        counts = xp.where(moves, xp.maximum(xp.ceil(spans / steps - SLACK), 1), 0).astype(int)
        saved = xp.arange(len(saved_times)) + (self.ends < saved_times[:, None]).sum(-1)
        return Schedule(times, spans, counts, saved=saved)


_STEPS_AT_ONCE = 256  # The compiled loop returns this often, so that progress can be shown.
_TRIALS_IN_A_BLOCK = 4  # At each change of size, an accelerator wastes the rest of a block.
# The local error may exceed the tolerance by this factor, since later runs refine the profile.
_LOCAL_TOLERANCE_FACTOR = 30
_LARGEST_ERROR = 3e-3  # Above this, the error of a step no longer scales with its size.


class ControllerState(NamedTuple):
    """The state of a `StepDoublingController` between two steps.

    Attributes:
        state: the scheme's state, at the time that has been reached.
        step: the size to try next.
        profile, used: the intervals of one step size so far, and their number.
        tried: the steps so far, rejected ones included.
        streak: the steps since the size last changed.
        wait: the streak after which a longer step may be tried. It doubles whenever a longer step
            is rejected, so that a limit of stability is not probed again and again.
        has_grown: the last change of size was an increase.
        height: the largest `perturbation_amplitude` so far, against which errors are measured.
        has_moved: some step since the last jump has changed the state appreciably. If none has,
            the state counts as stationary only once a longer step has been rejected, because its
            derivative in a parameter may still be changing.
        continues: more steps are to be taken.
    """

    state: PyTree
    step: Scalar
    profile: StepSizeProfile
    used: Int[Array, ""]
    tried: Int[Array, ""]
    streak: Int[Array, ""]
    wait: Int[Array, ""]
    has_grown: Bool[Array, ""]
    height: Scalar
    has_moved: Bool[Array, ""]
    continues: Bool[Array, ""]


class _StepResult(NamedTuple):
    """The outcome of one trial step.

    Attributes:
        error: its local error, divided by the local tolerance.
        grows: the step size is to be increased.
        rests: the solution is stationary, so the time until the force changes can be skipped.
    """

    error: Scalar
    grows: Bool[Array, ""]
    rests: Bool[Array, ""]

    @property
    def is_accepted(self) -> Array:
        return self.error <= 1


class StepDoublingController(eqx.Module):
    """Chooses step sizes up to the time `end`, with a stop at each of `jumps`.

    Attributes:
        variation: how the force changes in time, if it does.
        longest: the largest step size.
        most_steps: it gives up after trying this many.
    """

    scheme: AdaptiveScheme
    variation: ForceVariation | None
    jumps: Array
    end: Scalar
    longest: Scalar
    tolerance: Scalar
    most_steps: Int[Array, ""]

    def first_state(self, step: Scalar, wanted: Array) -> ControllerState:
        """The controller's first state. With `wanted=False` the loop takes no steps."""
        zero, no = xp.zeros((), int), xp.asarray(False)
        return ControllerState(
            state=self.scheme.initial,
            step=step,
            profile=StepSizeProfile.even(xp.full_like(self.jumps, self.end), self.end, step),
            used=zero,
            tried=zero,
            streak=zero,
            wait=zero + 1,
            has_grown=no,
            height=0 * step,
            has_moved=no,
            continues=wanted,
        )

    def is_finished(self, current: ControllerState) -> Array:
        """Whether the end of the run has been reached."""
        return current.state.t >= self.end

    def local_error(self, t: Scalar, dt: Scalar, pair: list[PyTree], height: Scalar) -> Scalar:
        """The local error divided by its tolerance, from the states of `_whole_and_halves`."""
        coarse, fine = map(self.scheme.density, pair)
        # An error outside the density, such as an instability at large ξ, gets a small weight.
        in_state = 1e-3 * _change(*pair)
        in_density = jnp.maximum(max_abs(coarse - fine), self.scheme.latent_error(*pair))
        error = jnp.maximum(safe_divide(in_density, height), in_state)
        # Extrapolation squares the error of a step.
        goal = self.tolerance ** (0.5 if isinstance(self.scheme, SymmetricScheme) else 1.0)
        error /= jnp.minimum(_LOCAL_TOLERANCE_FACTOR * goal, _LARGEST_ERROR)
        if self.variation is None:
            return error
        missed = self.variation.missed_near(t, dt) * safe_divide(max_abs(fine), height)
        return jnp.maximum(error, missed / (_LOCAL_TOLERANCE_FACTOR * self.tolerance))

    def best_factor(self, error: Scalar) -> Scalar:
        """The factor by which to multiply a step that has this `local_error`."""
        factor = 0.8 * error ** (-1 / (self.scheme.order + 1))  # With the usual safety factor.
        return jnp.clip(jnp.nan_to_num(factor), 1 / 16, 4)


@compiled
def advance_at_one_size(
    controller: StepDoublingController, current: ControllerState
) -> ControllerState:
    """Take steps of one size, until another would be better, or up to a jump."""
    scheme, begin = controller.scheme, current.state.t
    jumps, end = controller.jumps, controller.end
    stop = jnp.where(jumps > begin, jumps, end).min(initial=end)
    count = jnp.maximum(jnp.ceil((stop - begin) / current.step - SLACK), 1)
    dt = (stop - begin) / count
    steps = jax.lax.map(scheme.step, dt * np.array([1.0, 0.5]))
    # The last 16 places in the profile are kept for steps that must shrink.
    room = MOST_SIZE_CHANGES - 16 + (controller.jumps <= begin).sum()
    may_grow = (current.used < room) & (2 * dt <= controller.longest)

    def attempt(
        now: tuple[ControllerState, Array, _StepResult],
    ) -> tuple[ControllerState, Array, _StepResult]:
        current, taken, _ = now
        t, reached = current.state.t, jnp.where(taken + 1 == count, stop, begin + (taken + 1) * dt)
        pair = _whole_and_halves(scheme, steps, current.state, reached)
        height = jnp.fmax(current.height, perturbation_amplitude(scheme.density(pair[1])[None]))
        # A step that has blown up must not be measured against its own amplitude.
        height = jnp.minimum(height, max_abs(scheme.density(current.state)))
        error = controller.local_error(t, dt, pair, height)
        grows = (
            may_grow & (current.streak + 1 >= current.wait) & (controller.best_factor(error) >= 2)
        )
        # A state is at rest if a step changes it by round-off, or by up to 1e-13 if that cannot add
        # up to the tolerance. Any more could be an instability that has yet to grow.
        harmless = jnp.clip(controller.tolerance * dt / (controller.end - t), 4e-15, 1e-13)
        change = _change(current.state, pair[1])
        rests = (current.has_moved | (current.wait > 1)) & (change <= harmless)
        result = _StepResult(error, grows, rests & (_constant_until(controller, t) > reached + dt))
        has_moved = current.has_moved | (change > 1e-4)
        moved = current._replace(
            state=pair[1], streak=current.streak + 1, height=height, has_moved=has_moved
        )
        current = tree_where(result.is_accepted, moved, current)
        return current._replace(tried=current.tried + 1), taken + result.is_accepted, result

    def keeps_the_size(now: tuple[ControllerState, Array, _StepResult]) -> Array:
        _, taken, result = now
        is_fine = result.is_accepted & ~result.grows & ~result.rests
        return is_fine & (taken < jnp.minimum(count, _STEPS_AT_ONCE))

    nothing_yet = _StepResult(jnp.zeros(()), jnp.asarray(False), jnp.asarray(False))
    first = current, jnp.zeros((), int), nothing_yet
    current, taken, result = while_loop(keeps_the_size, attempt, first, _TRIALS_IN_A_BLOCK)
    # Only the half steps are known to be stable, so the profile gets their size.
    current = _with_extended_profile(
        current, taken > 0, dt / 2, is_new=(controller.jumps == begin).any()
    )
    return _with_next_size(controller, current, result, dt, stop)


def _whole_and_halves(
    scheme: AdaptiveScheme, steps: PyTree, state: PyTree, t: Scalar
) -> list[PyTree]:
    """The states after a whole step and after two halves. A loop compiles the step only once."""

    def turn(index: Array, pair: list[PyTree]) -> list[PyTree]:
        step = jax.tree.map(operator.itemgetter(jnp.minimum(index, 1)), steps)
        before = tree_where(index < 2, state, pair[1])
        after = scheme.arrived(moved := step(before), jnp.where(index == 1, moved.t, t))
        return [tree_where(index == 0, after, pair[0]), after]

    return jax.lax.fori_loop(0, 3, turn, [state, state])


def _with_next_size(
    controller: StepDoublingController,
    current: ControllerState,
    result: _StepResult,
    dt: Scalar,
    stop: Scalar,
) -> ControllerState:
    """Skip any time in which the solution is at rest, and choose the next step size."""
    t, is_rejected = current.state.t, ~result.is_accepted
    until = jnp.minimum(stop, _constant_until(controller, t))
    rests = result.is_accepted & result.rests & (until > t)
    current = current._replace(state=current.state._replace(t=jnp.where(rests, until, t)))
    current = _with_extended_profile(current, rests, jnp.asarray(jnp.inf), is_new=jnp.asarray(True))

    factor, grows = controller.best_factor(result.error), result.grows & ~rests
    factor = jnp.where(is_rejected, jnp.minimum(factor, 0.5), jnp.where(grows, factor, 1.0))
    changes, is_at_a_jump = is_rejected | grows, current.state.t == stop
    # Once a longer step has been rejected, the size at most doubles.
    factor = jnp.where(current.wait > 1, jnp.minimum(factor, 2.0), factor)
    wait = jnp.where(is_rejected & current.has_grown, 2 * current.wait + 2, current.wait)
    has_room = current.used < len(current.profile.ends) - 1
    has_steps_left = current.tried < controller.most_steps
    return current._replace(
        step=jnp.where(changes, jnp.minimum(factor * dt, controller.longest), current.step),
        streak=jnp.where(changes, 0, current.streak),
        wait=jnp.where(is_at_a_jump, 1, wait),
        has_moved=current.has_moved & ~is_at_a_jump,
        has_grown=jnp.where(changes, grows, current.has_grown),
        continues=~controller.is_finished(current) & has_room & has_steps_left,
    )


def _with_extended_profile(
    current: ControllerState, wanted: Array, step: Scalar, is_new: Array
) -> ControllerState:
    """If `wanted`, extend the profile to the present time, in a new interval if the step is new."""
    (ends, steps), used = current.profile, current.used
    is_new |= (used == 0) | ~jnp.isclose(steps[used - 1], step, rtol=1e-3, atol=0)
    index = jnp.where(wanted, used - ~is_new, len(ends))
    profile = StepSizeProfile(
        ends.at[index].set(current.state.t, mode="drop"), steps.at[index].set(step, mode="drop")
    )
    return current._replace(profile=profile, used=used + (wanted & is_new))


def _constant_until(controller: StepDoublingController, t: Scalar) -> Scalar:
    return (
        controller.end if controller.variation is None else controller.variation.constant_until(t)
    )


def _change(one: PyTree, other: PyTree) -> Scalar:
    """The largest difference between two states, relative to the first."""
    return safe_divide(max_abs(one.values - other.values), max_abs(one.values))
