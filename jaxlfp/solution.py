"""What `solve` returns."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import __version__
from .arguments import Scalar
from .checks import Report
from .grid import Grid, centres, velocities
from .state import State

if TYPE_CHECKING:
    import xarray

# The arrays that a solution may hold, with their axes and descriptions.
FIELDS = {
    "density": (("t", "x"), "density, the integral of f over v"),
    "f": (("t", "x", "v"), "distribution function"),
    "eta": (("t", "x", "v"), "macro part in f = eta * equilibrium + g"),
    "equilibrium": (("v",), "equilibrium, with mass 1 under the weights"),
    "weights": (("v",), "quadrature weights in v"),
}


class Solution(eqx.Module):
    """The solution at the saved times.

    Attributes:
        density: ρ = ∫f dv, of shape (nt, nx).
        f: the distribution, (nt, nx, nv), or None with `save="density"`.
        eta: from `MicroMacro`, η in f = ηM + g, (nt, nx, nv).
        equilibrium: M at `v`, with mass 1 under `weights`. Present with f.
        weights: the tail-aware quadrature in v. Present with f.
        report: its `.errors` and `.warnings` list what the checks on this run found.
        state: the last time in the method's own form, from which a later run goes on.
    """

    grid: Grid
    times: tuple[float, ...] = eqx.field(static=True)
    method: str = eqx.field(static=True)
    s: Scalar
    eps: Scalar
    density: Float[Array, "nt nx"]
    report: Report
    state: State
    f: Float[Array, "nt nx nv"] | None = None
    eta: Float[Array, "nt nx nv"] | None = None
    equilibrium: Float[Array, " nv"] | None = None
    weights: Float[Array, " nv"] | None = None

    @property
    def t(self) -> Float[Array, " nt"]:
        """The saved times."""
        return jnp.asarray(self.times)

    @property
    def x(self) -> Float[Array, " nx"]:
        """The cell centres."""
        return self.grid.x

    @property
    def v(self) -> Float[Array, " nv"]:
        """The velocities."""
        return self.grid.v

    @property
    def g(self) -> Float[Array, "nt nx nv"] | None:
        """From `MicroMacro`, the micro part g = f − ηM."""
        if self.f is None or self.eta is None or self.equilibrium is None:
            return None
        return self.f - self.eta * self.equilibrium[..., None, None, :]

    def to_xarray(self) -> "xarray.Dataset":
        """The fields as a labelled dataset, with the parameters as its attributes."""
        import xarray

        grid = self.grid
        return xarray.Dataset(
            {
                name: (axes, np.asarray(getattr(self, name)), {"long_name": description})
                for name, (axes, description) in FIELDS.items()
                if getattr(self, name) is not None
            },
            coords={
                "t": ("t", np.array(self.times), {"long_name": "time"}),
                "x": ("x", centres(grid.nx, grid.lx), {"long_name": "position"}),
                "v": ("v", velocities(grid.nv, grid.lv), {"long_name": "velocity"}),
            },
            attrs={
                "s": float(self.s),
                "eps": float(self.eps),
                "lx": grid.lx,
                "lv": grid.lv,
                "method": self.method,
                "jaxlfp_version": __version__,
            },
        )
