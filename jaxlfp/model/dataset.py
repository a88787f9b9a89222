"""A solution as a labelled dataset, with the names that its parts have in files."""

from typing import TYPE_CHECKING

import numpy as np

from .. import __version__
from .boundaries import SIDES
from .grid import centres, velocities
from .parameters import STORED
from .vectors import AXES

if TYPE_CHECKING:
    import xarray

    from .solution import Solution

# The arrays that a solution may hold, with their axes and descriptions.
FIELDS = {
    "density": (("t", "x"), "density, the integral of f over v"),
    "f": (("t", "x", "v"), "distribution function"),
    "eta": (("t", "x", "v"), "macro part in f = eta * equilibrium + g"),
    "E": (("t", "x"), "force, external and self-consistent"),
    "time_error": (("t",), "estimate of the relative error from the time step"),
    "steps": ((), "number of time steps"),
    "flux": (("t", "x"), "flux of mass toward larger x"),
    "flux_error": (("t",), "estimate of the largest absolute error in the flux"),
    "escaped": (("t", "end"), "mass that has left through each wall"),
    "escape_rate": (("t", "end"), "mass that leaves through each wall in a unit of time"),
    "lost": (("t",), "mass that the loss has removed"),
    "error": (("t",), "estimate of the relative error in the density"),
    "exit_time": ((), "mean exit time"),
    "density_error": (("t", "x"), "standard error of the density"),
    "f_error": (("t", "x", "v"), "standard error of f"),
    "mass_error": (("t",), "standard error of the mass"),
    "escaped_error": (("t", "end"), "standard error of the mass that has left"),
    "lost_error": (("t",), "standard error of the mass that is lost"),
    "equilibrium": (("v",), "equilibrium, with mass 1 under the weights"),
    "weights": (("v",), "quadrature weights in v"),
}
DEFAULTS = {each.key: each.default for each in STORED if each.default is not None}
VARIES = "a function"
"""What a file has in place of a number that the problem gave as a function."""


def as_dataset(solution: "Solution") -> "xarray.Dataset":
    """`Solution.to_xarray`."""
    import xarray  # A solve need not wait for it to load.

    def labels(name: str, description: str) -> dict[str, str]:
        unit = solution.units.attributes(name.removesuffix("_error"))
        return {"long_name": description, **unit}

    def dims(axes: tuple[str, ...]) -> list[str]:
        return [name for axis in axes for name in (positions if axis == "x" else [axis])]

    grid, has_walls = (
        solution.grid,
        solution.escape_rate is not None or solution.escaped is not None,
    )
    positions = {
        name: (name, centres(axis.nx, axis.lx), labels("x", "position"))
        for name, axis in zip(AXES, grid.axes, strict=False)
    }
    speeds = {"v": ("v", velocities(grid.nv, grid.lv), labels("v", "velocity"))}
    return xarray.Dataset(
        {
            name: (dims(axes), np.asarray(getattr(solution, name)), labels(name, description))
            for name, (axes, description) in FIELDS.items()
            if getattr(solution, name) is not None
        },
        coords={
            "t": ("t", np.array(solution.times), labels("t", "time")),
            **positions,
            **(speeds if grid.ndim == 1 else {}),
            **({"end": list(SIDES)} if has_walls else {}),
        },
        attrs={
            **{name: float(value) for name, value in solution.parameters.items()},
            **{name: VARIES for name in DEFAULTS if getattr(solution, name) is None},
            **({"steady": 1} if solution.is_steady else {}),
            "boundary": ", ".join(dict.fromkeys(solution.ends)),
            "lx": grid.lx,
            "lv": grid.lv,
            "method": solution.method,
            "jaxlfp_version": __version__,
        },
    )
