"""One step of the Langevin equation for a batch of particles, with coefficients that may vary.

Derivations: "Particles".
"""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...model.boundaries import EXITS
from ...model.forces import Harmonic
from ...model.grid import Grid
from ...model.noise import Noise
from ...model.problem import Problem
from ...model.sampling import broadcast
from ...support.arguments import Scalar, as_float
from ...support.program import Program, users_program
from .free_flight import Box, ExactStep, Hits, Vectors
from .increments import Increments
from .thin_features import LossIntegral


class Coefficient(eqx.Module):
    """A constant, or a user's function of vectors whose first axis holds their components."""

    given: Array | Program

    def __call__(self, *arguments: Array) -> Array:
        return self.given(*arguments) if isinstance(self.given, Program) else self.given

    @property
    def varies(self) -> bool:
        """Whether it is a function."""
        return isinstance(self.given, Program)


def column(vector: Any, ndim: int) -> Array:
    """A vector, or a number on a line, or the number 0, in the shape (ndim, 1)."""
    return as_float(np.broadcast_to(np.reshape(vector, (-1, 1)), (ndim, 1)))


def force_of(problem: Problem, shape: tuple[int, int]) -> Coefficient | None:
    """E(t, x), for positions of this shape."""
    force: Any = problem.force
    if force is None:
        return None
    if not callable(force):
        return Coefficient(column(force, shape[0]))

    def at(t: Array, x: Array) -> Array:
        found = force(t, _squeezed_on_a_line(x))
        if len(x) == 1 or isinstance(force, Harmonic):
            return broadcast("force(t, x)", found, shape)
        parts = list(found) if isinstance(found, tuple | list) or jnp.ndim(found) else []
        if len(parts) != len(x):
            raise ValueError(
                f"In {len(x)} dimensions force(t, x) must return {len(x)} components, along its "
                "first axis or as a tuple."
            )
        return jnp.stack([broadcast("force(t, x)", part, shape[1:]) for part in parts])

    return Coefficient(users_program("force(t, x)", at, (), shape))


def rate_of(problem: Problem, name: str, shape: tuple[int, int]) -> Coefficient | None:
    """ν(x, v), or a rate that depends on x. A negative value becomes NaN, and so is noticed."""
    rate = getattr(problem, name)
    if not callable(rate):
        return None if rate is None else Coefficient(as_float(rate))
    label, count = (f"{name}(x, v)", 2) if name == "friction" else (f"{name}(x)", 1)

    def at(*vectors: Array) -> Array:
        values = broadcast(label, rate(*map(_squeezed_on_a_line, vectors)), shape[1:])
        return jnp.where(values >= 0, values, jnp.nan)

    return Coefficient(users_program(label, at, *[shape] * count))


def _squeezed_on_a_line(vectors: Array) -> Array:
    return vectors[0] if len(vectors) == 1 else vectors


BATCH_SIZE = 2**13
"""The particles in a batch. It is fixed, so that a seed's result depends on no device."""


class Fate(enum.IntEnum):
    """What has become of a particle."""

    ALIVE, LEFT, RIGHT, LOST = range(4)


class Ensemble(NamedTuple):
    """A batch of particles.

    Attributes:
        life: a particle is lost once the integral of the loss along its further path passes this.
    """

    x: Vectors
    v: Vectors
    life: Float[Array, " lanes"]
    fate: Int[Array, " lanes"]


class Dynamics(eqx.Module):
    """The stochastic equation of a problem, and the ends of its domain.

    Attributes:
        loss_integral: for a loss too rough for the trapezoid rule over a step, or None.
    """

    s: Scalar
    eps: Scalar
    skew: Scalar | None
    tempering: Scalar | None
    magnetic: Scalar | None
    friction: Any
    noise: Any
    brownian: Coefficient | None
    force: Coefficient | None
    loss: Coefficient | None
    box: Box
    loss_integral: LossIntegral | None = None

    @staticmethod
    def of(problem: Problem, grid: Grid) -> "Dynamics":
        """The dynamics of a problem."""
        shape = grid.ndim, BATCH_SIZE
        return Dynamics(
            problem.s,
            problem.eps,
            problem.medium.skew,
            problem.medium.tempering,
            problem.magnetic,
            brownian=rate_of(problem.without_zero_terms(), "brownian", shape),
            force=force_of(problem, shape),
            box=Box.of(problem, grid),
            friction=rate_of(problem, "friction", shape),
            noise=rate_of(problem, "noise", shape),
            loss=rate_of(problem, "loss", shape),
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the positions of a batch."""
        return len(self.box.lx), BATCH_SIZE

    @property
    def calls_back(self) -> bool:
        """Whether a user's function calls Python back, and so may have no rule for `vmap`."""
        terms = self.friction, self.noise, self.brownian, self.force, self.loss
        given = (each.given for each in terms if each is not None)
        return any(isinstance(each, Program) and each.calls_back for each in given)

    def tau(self, dt: Array) -> Array:
        """A time in units of ε^{2s}."""
        return dt / self.eps ** (2 * self.s)

    def law_at(self, x: Vectors) -> Noise:
        """The noise, with its strengths at these positions."""
        x = self.box.nearest(self.box.folded(x)[0])
        brownian = None if self.brownian is None else self.brownian(x)
        return Noise(self.s, self.noise(x), self.skew, self.tempering, brownian)

    def increments(self, keys: Array, dt: Array) -> Increments:
        """The noise of some steps, each with its key and a row of lengths."""
        strength = None if self.noise.varies else self.noise()
        law = Noise(self.s, strength, self.skew, self.tempering, self.brownian)
        return Increments.drawn(keys, self.tau(dt), law, self.shape)

    def is_stiff(self, ensemble: Ensemble, tau: Scalar) -> Bool[Array, " lanes"]:
        """Whether a step is too long for a friction that varies, and so has no closed form."""
        if not self.friction.varies:
            return jnp.zeros(BATCH_SIZE, bool)
        magnetic = 0.0 if self.magnetic is None else self.magnetic
        return tau * jnp.hypot(self.friction(ensemble.x, ensemble.v), magnetic) > 1

    def step(
        self, ensemble: Ensemble, end: Scalar, dt: Array, increments: Increments, key: Array
    ) -> Ensemble:
        """Move to the time `end`, over a time `dt` that may differ between the particles.

        `key` is for the velocities from thermal walls.
        """
        x, v = ensemble.x, ensemble.v
        if self.friction.varies:
            x, v = self._drifted(x, v, end - dt.max() / 2, dt / 2)
            x, v = self._drifted(x, v + sum(increments.sums(self.law_at(x))), end, dt / 2)
        else:
            midway = self._exact_step(dt / 2, self.friction()).coasted(x, v)[0]
            exact_step = self._exact_step(dt, self.friction())
            jump, *gaussian = increments.sums(self.law_at(midway))
            kick = exact_step.jumped(0.0, 0.0, jump)
            for each in gaussian:
                kick = self._exact_step(dt, self.friction(), s=1.0).jumped(*kick, each)
            x, v = self._advanced(exact_step, x, v, end, dt, kick)
        folded, mirrored = self.box.folded(x)
        moved = self._with_walls_and_loss(
            ensemble, ensemble._replace(x=folded, v=mirrored * v), x, dt, key
        )
        return _select(ensemble.fate == Fate.ALIVE, moved, ensemble)

    def _advanced(
        self,
        exact_step: ExactStep,
        x: Vectors,
        v: Vectors,
        end: Scalar,
        dt: Array,
        kick: tuple[Vectors, Vectors] | None,
    ) -> tuple[Vectors, Vectors]:
        """x and v after a step under constant friction, with the force and any kick to both.

        The force is taken as linear in time, between its values at the start and at a predicted
        end. That is Heun's method in the limit of small ε, and exact for a uniform force.
        """
        after = exact_step.coasted(x, v)
        after = after if kick is None else (after[0] + kick[0], after[1] + kick[1])
        if self.force is None:
            return after
        if not self.force.varies:
            return exact_step.pushed(*after, self.force() * dt / self.eps)
        first = self._impulse(self.force, exact_step, end - dt.max(), dt, x)
        guess = exact_step.pushed(*after, first)
        return exact_step.ramped(
            *guess, self._impulse(self.force, exact_step, end, dt, guess[0]) - first
        )

    def _impulse(
        self, force: Coefficient, exact_step: ExactStep, t: Scalar, dt: Array, x: Vectors
    ) -> Vectors:
        """What the force at x would add to v in a step.

        A long jump in a steep trap meets a force that no step could follow. It is cut to one that
        brings the particle back in a few steps, and does not throw it further out.
        """
        x, mirrored = self.box.folded(x)
        x = self.box.nearest(x)
        impulse = mirrored * force(t, x) * (dt / self.eps)
        reach = jnp.abs(x).max(0) + self.box.lx.max()
        return impulse * (reach / jnp.maximum(exact_step.shift_by(impulse), reach))

    def _drifted(self, x: Vectors, v: Vectors, end: Scalar, dt: Array) -> tuple[Vectors, Vectors]:
        """Move without noise, under the mean of the friction at the start and at a guessed end."""
        first = self._friction_at(x, v)
        guess = self._advanced(self._exact_step(dt, first), x, v, end, dt, None)
        mean = (first + self._friction_at(*guess)) / 2
        return self._advanced(self._exact_step(dt, mean), x, v, end, dt, None)

    def _with_walls_and_loss(
        self, before: Ensemble, after: Ensemble, unfolded: Vectors, dt: Array, key: Array
    ) -> Ensemble:
        """Apply walls and loss to a step. `unfolded` is its end before `Box.folded`."""
        box, share, turn = self.box, jnp.ones(()), None
        if box.stops:
            hits = box.hits(before.x, after.x)
            share = hits.share
            after = after._replace(x=box.nearest(before.x + share * (after.x - before.x)))
            unfolded = before.x + share * (unfolded - before.x)
            for side, end in enumerate(box.ends):
                if end in EXITS:
                    after = after._replace(fate=jnp.where(hits.on(side), side + 1, after.fate))
            if "thermal" in box.ends:
                is_sent_back = hits.normal.any(0) & (after.fate == Fate.ALIVE)
                turn = after.x, jnp.where(is_sent_back, 1 - share, 0.0)
                after = _select(is_sent_back, self._sent_back(after, hits, dt, key), after)
                share = jnp.where(is_sent_back, 1.0, share)
        if self.loss is None:
            return after
        rate = (self.loss(before.x) + self.loss(after.x)) / 2
        if (integral := self.loss_integral) is not None:
            at_ends, rate = rate, integral.mean_between(before.x, unfolded, box, rate)
            if turn is not None:  # turn[1] of the step was spent on the way back from the wall.
                rate += turn[1] * (integral.mean_between(turn[0], after.x, box, at_ends) - rate)
        life = before.life - share * dt * rate
        return after._replace(life=life, fate=jnp.where(life < 0, Fate.LOST, after.fate))

    def _sent_back(self, at_the_wall: Ensemble, hits: Hits, dt: Array, key: Array) -> Ensemble:
        """A particle leaves a thermal wall at once, and coasts for the rest of the step."""
        x, v = at_the_wall.x, self.box.emitted(key, hits)
        x, v = self._exact_step((1 - hits.share) * dt, self.friction(x, v)).coasted(x, v)
        x, mirrored = self.box.folded(x)
        return at_the_wall._replace(x=self.box.nearest(x), v=mirrored * v)

    def _exact_step(self, dt: Array, friction: Array, s: Any = None) -> ExactStep:
        s = self.s if s is None else s
        return ExactStep.of(self.tau(dt), friction, self.magnetic, s, self.eps, self.shape[0])

    def _friction_at(self, x: Vectors, v: Vectors) -> Array:
        x, mirrored = self.box.folded(x)
        return self.friction(self.box.nearest(x), mirrored * v)


def _select(condition: Bool[Array, " lanes"], one: Ensemble, other: Ensemble) -> Ensemble:
    return Ensemble(*(jnp.where(condition, *pair) for pair in zip(one, other, strict=True)))
