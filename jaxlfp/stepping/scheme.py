"""What the time loop and step control need of a discretised problem, and its single step."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..model.state import Fields, State
from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.checks import Check
from ..support.compilation import compiled
from ..support.special import max_abs, safe_divide
from .schedule import Schedule

# The floor of `perturbation_amplitude`, as a share of the largest density.
SMALLEST_WAVES = 1e-3


class Scheme(eqx.Module):
    """A problem discretised in x and v: everything that does not depend on the step size.

    Attributes:
        unroll: the steps in one turn of a loop on an accelerator. A turn costs as much as a few
            kernels, which matters only if a step has few.
    """

    initial: eqx.AbstractVar[PyTree]
    unroll: ClassVar[int] = 1

    @abc.abstractmethod
    def step(self, dt: Scalar) -> Callable[[PyTree], PyTree]:
        """The step of size `dt`, as a callable PyTree of precomputed coefficients."""

    @abc.abstractmethod
    def observe(self, state: PyTree, with_f: bool) -> Fields:
        """What to record at a saved time: the density and, if asked, f."""

    @abc.abstractmethod
    def final(self, state: PyTree) -> State:
        """The working state as a `State`, from which a later run can start."""

    def arrived(self, state: PyTree, t: Scalar) -> PyTree:
        """The state at the end of an interval, with any clock in it set to exactly `t`."""
        return state

    def conclude(self, records: Fields) -> tuple[Fields, list[Check]]:
        """Turn what `observe` recorded into the solution's fields, and judge their resolution."""
        return records, []

    def distribution(self, state: PyTree) -> Float[Array, "nx nv"]:
        """f on the grid."""
        return self.observe(state, True)["f"]

    def checks(self, plan: Schedule) -> list[Check]:
        """Whether this scheme can take these steps."""
        return []


class ControlledScheme(Scheme):
    """A scheme whose runs can be compared with each other."""

    def difference(self, one: Fields, other: Fields) -> Float[Array, " nt"]:
        """The difference of two runs at each saved time, relative to `perturbation_amplitude`."""
        change = max_abs(one["density"] - other["density"], axis=-1)
        return safe_divide(change, perturbation_amplitude(one["density"]))

    def error_beside_the_density(self, records: Fields, is_later: Array) -> Scalar | float:
        """An error from the grid in x that the saved densities do not show, on their scale."""
        return 0.0

    def lag(self) -> Scalar | None:
        """The step size above which f responds to the force one step late, or None."""
        return None

    def longest_step(self) -> Array:
        """A step above which a run is known to be unstable."""
        return jnp.asarray(jnp.inf)


class AdaptiveScheme(ControlledScheme):
    """A scheme whose step size can be adapted to the solution, by step doubling.

    Its state is a named tuple with the time `t` and one array of `values`.

    Attributes:
        order: the order of its step.
        short_run: up to this many steps, a uniform step costs less than adapting it.
    """

    order: eqx.AbstractClassVar[int]
    short_run: eqx.AbstractClassVar[int]

    @abc.abstractmethod
    def density(self, state: PyTree) -> Float[Array, " nx"]:
        """ρ on the grid."""

    def arrived(self, state: PyTree, t: Scalar) -> PyTree:
        return state._replace(t=t)

    def latent_error(self, one: PyTree, other: PyTree) -> Scalar:
        """An estimate of the difference between two states that has yet to reach the density."""
        return jnp.zeros(())


class SymmetricScheme(AdaptiveScheme):
    """A scheme whose error has only even powers of the step, so that its runs are extrapolated.

    Attributes:
        linear_records: the names of the observed fields that are linear in the state. Only those
            are extrapolated.
    """

    linear_records: eqx.AbstractClassVar[frozenset[str]]


def perturbation_amplitude(density: Float[Array, "nt nx"]) -> Scalar:
    """The largest departure of the density from its mean, against which errors are measured.

    The mean is exact, and relative to it a small perturbation could be all error.
    """
    waves = max_abs(density - density.mean(-1, keepdims=True))
    return xp.maximum(waves, SMALLEST_WAVES * max_abs(density))


class Stepper(eqx.Module):
    """A method's single step, for your own loops: `state = stepper(state)` from `.initial`."""

    scheme: Scheme
    step: Callable[[PyTree], PyTree]

    @property
    def initial(self) -> PyTree:
        """The initial state, as a PyTree of arrays."""
        return self.scheme.initial

    def __call__(self, state: PyTree) -> PyTree:
        """The state one step later."""
        return _advance(self.step, state)

    def density(self, state: PyTree) -> Float[Array, " nx"]:
        """ρ on the grid."""
        return _density(self.scheme, state)

    def f(self, state: PyTree) -> Float[Array, "nx nv"]:
        """f on the grid."""
        return _distribution(self.scheme, state)


@compiled
def _advance(step: Callable[[PyTree], PyTree], state: PyTree) -> PyTree:
    return step(state)


@compiled
def _density(scheme: Scheme, state: PyTree) -> Array:
    return scheme.observe(state, False)["density"]


@compiled
def _distribution(scheme: Scheme, state: PyTree) -> Array:
    return scheme.distribution(state)
