"""The Lévy-Fokker-Planck collision operator, by collocation on the mapped Chebyshev grid.

Source: Xu and Wang, arXiv:2103.08848. Derivations: "The collision matrix" and "The operators in v".
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..model.grid import Grid, sines, velocities
from ..model.medium import Medium
from ..model.parameters import in_range, physical
from ..support.arguments import Scalar
from ..support.checks import Check, Report
from ..support.compilation import compiled, compiled_quickly
from ..support.linear import invert
from ..support.precision import in_float64, matmul
from . import quadrature
from .equilibrium import thermal_density
from .laplacian import VelocityOperator, laplacian_matrix

# When the weights miss this share of the equilibrium, the collision matrix can have a growing mode.
_UNSTABLE = 0.1


class CollisionOperator(VelocityOperator):
    """∂v(v f) − (−Δ)^s f on the velocities of `Grid(nv=nv, lv=lv)`.

    It keeps the mass `weights @ f` and annihilates `equilibrium`, both to round-off.
    """

    equilibrium: Float[Array, " nv"]
    weights: Float[Array, " nv"]

    def __init__(self, s: ArrayLike, nv: int = 128, lv: float = 3.0) -> None:
        grid = Grid(1, nv, lv=lv)
        self.v = grid.v
        self.matrix, (self.equilibrium, self.weights) = _checked(physical("s", s), grid)


class VelocityQuadrature(eqx.Module):
    """The quadrature in v, and the equilibrium scaled to have mass 1 under it."""

    equilibrium: Float[Array, " nv"]
    weights: Float[Array, " nv"]
    mass_error: Scalar
    thermal_speed: Scalar

    def __init__(self, medium: Medium, grid: Grid) -> None:
        self.thermal_speed = medium.thermal_speed
        self.weights = quadrature.weights(medium.s, grid.nv, grid.lv)
        exact = thermal_density(grid.v, medium)
        mass = matmul(exact, self.weights)
        self.equilibrium = exact / mass
        self.mass_error = jnp.abs(mass - 1)

    @staticmethod
    def of(medium: Medium, grid: Grid) -> "VelocityQuadrature":
        """The quadrature, from a compiled program that serves every grid with this nv."""
        return _measure(Medium(**medium.numbers), grid.in_v())

    def checks(self, grid: Grid) -> list[Check]:
        """Whether the grid holds the equilibrium's tail."""
        error = self.mass_error
        cause = "The velocity grid misses {value:.1e} of the equilibrium's mass"
        best = 3 * self.thermal_speed
        is_near = (best < 10 * grid.lv) & (grid.lv < 10 * best)
        return [
            Check(
                is_near | (error < _UNSTABLE),
                best,
                f"lv = {grid.lv:g} is far from the thermal speed of this problem, and the grid in "
                "v cannot resolve f. Use lv = {value:.3g}.",
                fatal=True,
            ),
            Check(
                error < _UNSTABLE,
                error,
                f"{cause}, and its collision matrix may be unstable. For so fat a tail use "
                "Exact(); otherwise raise nv.",
                in_v=True,
                fatal=True,
            ),
            Check(
                error < quadrature.POOR,
                error,
                f"{cause}: it cannot hold this tail. Raise nv, and lv too when s is small, or "
                "use Exact().",
                in_v=True,
            ),
        ]


@compiled
def _measure(medium: Medium, grid: Grid) -> VelocityQuadrature:
    return VelocityQuadrature(medium, grid)


@compiled_quickly
def collision_matrix(
    medium: Medium, grid: Grid, measure: VelocityQuadrature
) -> Float[Array, "nv nv"]:
    """The matrix P of ∂v(v f) − (D/ν)(−Δ)^s f: the collisions, in units of the friction."""
    s, nv = medium.s, grid.nv
    cos, sin = velocities(nv, 1.0) * sines(nv), sines(nv)
    derivative = -(np.arange(nv) * quadrature.harmonics(nv)[1].T) @ quadrature.cosine_transform(nv)
    # ∂v(v f) = f − cos q sin q ∂q f. Differentiating u in f = sin^{1+2s}(q)·u imposes decay at
    # infinity; without it a constant is an eigenvector that grows as e^t.
    envelope = quadrature.envelope(s, nv)
    drift = jnp.diag(1 - (1 + 2 * s) * cos**2)
    drift -= (cos * sin * envelope)[:, None] * derivative / envelope
    matrix = drift - medium.noise / medium.friction * laplacian_matrix(s, grid)
    # Projecting with I − M wᵀ on both sides makes the mass and the equilibrium exact.
    equilibrium, weights = measure.equilibrium, measure.weights
    matrix -= jnp.outer(equilibrium, matmul(weights, matrix))
    return matrix - jnp.outer(matmul(matrix, equilibrium), weights)


def resolvent(matrix: Float[Array, "nv nv"], shift: Scalar, measure: VelocityQuadrature) -> Array:
    """shift·(shift − P)^{−1}, which keeps the mass exactly, however small the shift is."""
    projector = jnp.outer(measure.equilibrium, measure.weights)
    # Adding the projector moves the eigenvalue 0 out of the way and changes no other.
    inverse = invert(shift * jnp.eye(len(matrix)) - matrix + projector)
    # Round-off in the inverse leaks mass at the same rate in every step, so project it out.
    inverse -= jnp.outer(measure.equilibrium, matmul(measure.weights, inverse))
    return projector + shift * inverse


@in_float64
def _checked(s: Scalar, grid: Grid) -> tuple[Array, tuple[Array, Array]]:
    result, report = _assemble(s, grid)
    return report.lenient().enforce(result)


@compiled
def _assemble(s: Scalar, grid: Grid) -> tuple[tuple[Array, tuple[Array, Array]], Report]:
    medium = Medium(s, jnp.ones(()))
    measure = VelocityQuadrature(medium, grid)
    result = collision_matrix(medium, grid, measure), (measure.equilibrium, measure.weights)
    return result, Report([in_range("s", s), *measure.checks(grid)])
