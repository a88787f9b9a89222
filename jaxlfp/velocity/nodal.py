"""A distribution given by its values on the grid, and interpolated by a cosine series.

Derivations: "The mapped Chebyshev grid".
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.grid import Grid
from ..model.state import State
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.precision import matmul
from ..support.special import max_abs, safe_divide
from .quadrature import cosine_transform, envelope

# The typical accuracy of the grid in v. No check on a state that comes from it asks for more.
NODAL_TOLERANCE = 1e-3


class Nodal(State):
    """f at the nodes, and between them the interpolant whose tail is |v|^(−1−2s).

    `macro` is h in η = h(x + εv), where `MicroMacro` left one.
    """

    values: Float[Array, "nx nv"]
    s: Scalar
    macro: Float[Array, " nx"] | None = None

    is_f_on_the_grid = True

    def interpolate(self, grid: Grid, v: Float[Array, " m"]) -> Float[Array, "nx m"]:
        """f at the cell centres and any velocities."""
        cosines = jnp.cos(np.arange(grid.nv)[:, None] * jnp.arctan2(grid.lv, v))
        basis = cosines * jnp.hypot(1, v / grid.lv) ** (-1 - 2 * self.s)
        return matmul(self._coefficients(), basis)

    def regridded(self, own: Grid, grid: Grid) -> "Nodal":
        return Nodal(own.resampled(self.values, grid), self.s)

    def resolved(self, tolerance: float) -> Check:
        """Whether the cosine series has converged to `tolerance`."""
        coefficients = self._coefficients()
        nv = coefficients.shape[-1]
        error = safe_divide(max_abs(coefficients[:, -max(2, nv // 16) :]), max_abs(coefficients))
        return Check(
            error <= tolerance,
            error,
            f"nv = {nv} resolves the initial state only to {{value:.1e}}. Raise nv and set lv near "
            "the largest |v| at which the state has structure, or give Exact() a function.",
            in_v=True,
        )

    def modes_at(
        self, grid: Grid, v: Float[Array, " m"]
    ) -> tuple[Complex[Array, "nk m"], list[Check]]:
        return grid.to_modes(self.interpolate(grid, v)), []

    def _coefficients(self) -> Float[Array, "nx nv"]:
        nv = self.values.shape[-1]
        return matmul(self.values / envelope(self.s, nv), cosine_transform(nv).T)
