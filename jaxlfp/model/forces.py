"""Forces: an external field, a trap, and the self-consistent one."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..support import arguments
from ..support.arguments import Scalar
from ..support.arrays import Numbers, xp
from ..support.compilation import compiled, compiled_quickly
from ..support.host import detach, on_host
from ..support.precision import opaque
from ..support.program import Program, users_program
from ..support.special import max_abs, safe_divide
from ..support.tracing import is_traced, planning
from .grid import Grid, centres
from .networks import checked_function
from .parameters import physical
from .sampling import FINE_POINTS, broadcast_call
from .scan import intervals_for
from .vectors import number_or_vector

External = Callable[[Array, Array], ArrayLike]

_POINTS_AT_ONCE = 256
_STAND_INS = 0.618, 0.618e-5  # Typical of a height or a place, and of the width of a spike.
_ANY_TIME = 0.618  # At this time, a force that changes is unlikely to be 0 by chance.


class Harmonic(eqx.Module):
    """A harmonic trap, with the force E = −stiffness·(x − centre).

    Pass it to `Problem` as `force`. On the open line and in open space it is solved exactly.

    Args:
        stiffness: the square of the angular frequency at which a particle without friction swings.
        centre: where the force vanishes, which is a vector in two or three dimensions.
    """

    stiffness: Scalar
    centre: Any

    def __init__(self, stiffness: ArrayLike, centre: Any = 0.0) -> None:
        self.stiffness = physical("stiffness", stiffness)
        self.centre = number_or_vector("centre", centre)

    def __call__(self, t: ArrayLike, x: ArrayLike) -> Array:
        """E at these positions."""
        if not isinstance(self.centre, tuple):
            return self.stiffness * (self.centre - x)
        return self.stiffness * (jnp.stack(self.centre) - jnp.asarray(x).T).T


def push_and_stiffness(linear: Scalar | Harmonic | None) -> tuple[Scalar, Scalar]:
    """The numbers (push, stiffness) in E = push − stiffness·x. Both are 0 without a force."""
    if isinstance(linear, Harmonic):
        stiffness, centre = on_host((linear.stiffness, linear.centre))
        return stiffness * centre, stiffness
    zero = xp.asarray(0.0)
    return zero if linear is None else on_host(arguments.as_float(linear)), zero


class Poisson(eqx.Module):
    """The self-consistent force of the particles' own density, with an optional external one.

    E = E_self + external(t, x), where ∂x E_self = strength·(ρ − mean ρ) and E_self has mean 0. Pass
    it to `Problem` as `force`.

    Args:
        strength: positive if the particles repel, as in a plasma, and negative if they attract.
        external: a function of (t, x) for any further force.
    """

    strength: Scalar
    external: External | None

    def __init__(self, strength: ArrayLike = 1.0, external: External | None = None) -> None:
        self.strength = physical("strength", strength)
        if external is not None and (not callable(external) or isinstance(external, Poisson)):
            raise TypeError(
                f"external = {arguments.brief(external)}, but it must be a function of (t, x)."
            )
        self.external = checked_function("external", external, "t", "x")


class ForceField(eqx.Module):
    """Any force, in the one form that compiled code takes.

    Attributes:
        strength: the strength of a `Poisson` force, or None.
        external: the applied force E(t, x), or None.
        hidden_share: above 0 if the force has spikes so narrow that the checks on the grid may miss
            them. It is the share of their height that stands out from twice the rest.
        is_pointwise: the applied force is a formula in x, and not a table of values on the grid.
    """

    strength: Scalar | None
    external: Program | None
    hidden_share: Scalar
    is_pointwise: bool = eqx.field(static=True)

    def __init__(self, force: External | Poisson | ArrayLike, grid: Grid) -> None:
        self.strength = force.strength if isinstance(force, Poisson) else None
        given = force.external if isinstance(force, Poisson) else force
        external: Any = eqx.Partial(_uniform, given) if arguments.is_real_scalar(given) else given
        self.external = None if external is None else _trace(external, grid.nx)
        self.is_pointwise = external is not None and _takes_other_points(external, grid.nx + 1)
        is_users_function = callable(given) and not isinstance(given, Harmonic)
        is_sought = is_users_function and self.is_pointwise and grid.nx > 1
        self.hidden_share = arguments.as_float(_hidden(external, grid.lx) if is_sought else 0.0)

    def __call__(
        self, t: Scalar, density: Complex[Array, " nk"], grid: Grid
    ) -> Float[Array, " nx"]:
        """E on the grid, given the modes of the density."""
        return self.applied(t, grid) + self.induced(density, grid)

    def applied(self, t: Scalar, grid: Grid, offset: ArrayLike = 0.0) -> Float[Array, " nx"]:
        """The external force, `offset` cells to the right of the centres."""
        if self.external is None:
            return jnp.zeros(grid.nx)
        return self.external(t, grid.x + offset * grid.dx)

    def induced(self, density: Complex[Array, " nk"], grid: Grid) -> Float[Array, " nx"]:
        """The self-consistent force, given the modes of the density."""
        if self.strength is None:
            return jnp.zeros(grid.nx)
        return self.strength * grid.from_modes(-1j * density * _over_k(grid))

    def energy(self, t: Scalar, density: Complex[Array, " nk"], grid: Grid) -> Scalar:
        """The potential energy of a density. The mean of the applied force has no potential."""
        force = grid.to_modes(self.applied(t, grid) + self.induced(density, grid) / 2)
        potential = grid.from_modes(1j * force * _over_k(grid))
        return (potential * grid.from_modes(density)).sum() * grid.dx

    @property
    def changes(self) -> bool:
        """Whether the applied force depends on t."""
        return self.external is not None and self.external.uses(0)

    def for_each(self, function: Callable[[Any], Array], points: Any) -> Array:
        """Map a function that evaluates this force over the first axis of `points`."""
        points = jax.tree.map(opaque, points)
        count = len(jax.tree.leaves(points)[0])
        try:
            return jax.lax.map(function, points, batch_size=math.gcd(count, _POINTS_AT_ONCE))
        except NotImplementedError:  # A callback need not have a rule for vmap.
            return jax.lax.map(function, points)


applied_force = compiled_quickly(ForceField.applied)


def _over_k(grid: Grid) -> Numbers:
    """1/k, and 0 for the mean."""
    return np.append(0.0, 1 / np.arange(1, grid.nx // 2 + 1)) * (grid.lx / math.pi)


def changes_in_time(force: Any) -> bool:
    """Whether a force reads t, however it is written.

    It is False for a function that fails on two points, such as a table on the grid.
    """
    external: Any = force.external if isinstance(force, Poisson) else force
    if external is None:
        return False

    def at(t: Any) -> Any:
        # With x concrete, only what is computed from t is traced.
        with jax.ensure_compile_time_eval():
            return external(t, jnp.array([0.25, 0.5]))

    with contextlib.suppress(Exception):  # The method that takes it reports any fault.
        return _trace(external, 2).uses(0)
    with contextlib.suppress(Exception):
        return Program(at, jax.ShapeDtypeStruct((), jnp.float64)).uses(0)
    with contextlib.suppress(Exception):
        at(np.array(_ANY_TIME))
        return True  # It needs a concrete t, so it hands t to NumPy, math or an if.
    return False


def _hidden(function: External, lx: float) -> Scalar | float:
    """`ForceField.hidden_share`.

    The search takes two million samples. A traced force pays for that in every call, and so is
    searched only if it has spikes with some stand-in for its traced numbers.
    """
    program = _trace(function, FINE_POINTS)
    with planning():
        known_program = detach(program)
        if not is_traced(known_program):
            return _known_spikes(_KeyedProgram(known_program.key, known_program), lx)
        stand_ins = (_with_stand_ins(known_program, value) for value in _STAND_INS)
        is_suspect = any(_known_spikes(_KeyedProgram(each.key, each), lx) for each in stand_ins)
    return _spikes(known_program, xp.asarray(lx)) if is_suspect else 0.0


def _with_stand_ins(program: Program, value: float) -> Program:
    return jax.tree.map(
        lambda leaf: np.full(leaf.shape, value, leaf.dtype) if is_traced(leaf) else leaf, program
    )


@dataclasses.dataclass(frozen=True)
class _KeyedProgram:
    """A program that is compared by what it computes."""

    key: Hashable
    program: Program = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=16)
def _known_spikes(force: _KeyedProgram, lx: float) -> float:
    return float(_spikes(force.program, xp.asarray(lx)))


@compiled
def _spikes(force: Program, lx: Any) -> Scalar:
    """Compares the largest |E| on many interleaved grids, at one arbitrary time."""

    def peak(offset: Scalar) -> Scalar:
        values = force(jnp.asarray(_ANY_TIME), lx * (centres(FINE_POINTS, 1.0) + offset))
        return max_abs(jnp.where(jnp.isfinite(values), values, 0.0))

    offsets = centres(intervals_for(force, FINE_POINTS) // FINE_POINTS, 1 / FINE_POINTS)
    peaks = jax.lax.map(peak, opaque(offsets))
    return safe_divide(jnp.maximum(peaks.max() - 2 * peaks.min(), 0.0), peaks.max())


def _uniform(force: Scalar, t: ArrayLike, x: ArrayLike) -> Scalar:
    """A uniform force, as a function of (t, x)."""
    return force


def _trace(function: External, nx: int) -> Program:
    force = eqx.Partial(broadcast_call, "force(t, x)", function, (nx,))
    return users_program("force(t, x)", force, (), (nx,))


def _takes_other_points(function: External, count: int) -> bool:
    """Whether a force can be evaluated at `count` points, unlike a table of values on the grid."""
    try:
        _trace(function, count)
    except Exception:  # It works on the grid, so any error here means that it needs the grid.
        return False
    return True
