"""Measured densities."""

import sys
import warnings
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..support.arguments import brief, count
from .vectors import AXES

OPTIONAL = ("sigma", "bin_width")
COLUMNS = ("t", *AXES, "density", *OPTIONAL)
# What NetCDF leaves where no floating-point value was written.
FILL_VALUE = 9.969209968386869e36
# What instruments and archives put in place of a missing value, without saying so in the file.
_SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -32767.0, -32768.0, -99999.0)


class Observations(eqx.Module):
    """Densities at any points (t, x), with optional standard deviations `sigma`.

    With `bin_width`, each density is the mean over a bin of that width, centred on its x.

    Plain arrays broadcast against each other, and are stored flat. For an (nt, nx) table pass
    `Observations(t[:, None], x, density)`. Labelled arrays are matched by their dimensions, and a
    DataArray, Dataset or DataFrame that names t and x can be the only argument.

    In more dimensions give `y` and `z` too or, to have them read from the one table, `ndim`.

    Points whose density is masked, is NetCDF's fill value, or is NaN in labelled data, are left
    out with a warning. `skipped` is their number.
    """

    t: Float[np.ndarray, " n"]
    x: Float[np.ndarray, " n"]
    density: Float[np.ndarray, " n"]
    sigma: Float[np.ndarray, " n"] | None
    bin_width: Float[np.ndarray, " n"] | None
    y: Float[np.ndarray, " n"] | None
    z: Float[np.ndarray, " n"] | None
    skipped: int = eqx.field(static=True, init=False)

    def __init__(
        self,
        t: Any,
        x: Any = None,
        density: Any = None,
        sigma: Any = None,
        bin_width: Any = None,
        *,
        y: Any = None,
        z: Any = None,
        ndim: int = 1,
    ) -> None:
        more = {"sigma": sigma, "bin_width": bin_width, "y": y, "z": z}
        given = {"t": t, "x": x, "density": density} | {
            k: v for k, v in more.items() if v is not None
        }
        ndim = max(count("ndim", ndim, least=1), 2 * (y is not None), 3 * (z is not None))
        if any(map(_is_labelled, given.values())):
            from .labelled import by_names  # Only such data need wait for xarray.

            given = by_names(given, ndim)
        elif x is None or density is None:
            raise TypeError(
                f"Observations needs t, x and density, or one table that names them, but got "
                f"{brief(t)}. For a file use read_observations."
            )
        if ndim > len(AXES) or not given.keys() >= set(AXES[:ndim]):
            raise ValueError(f"ndim = {ndim}, but that needs x and y, or x, y and z.")
        if ndim > 1 and "bin_width" in given:
            raise ValueError("bin_width is for one dimension only.")
        columns = _flat({name: _numbers(name, value) for name, value in given.items()})
        missing = np.any([column.mask for column in columns.values()], axis=0)
        if missing.all():
            raise ValueError(f"All {missing.size} points are masked or missing.")
        kept = {name: _finite(name, column.data[~missing]) for name, column in columns.items()}
        self.t, self.x, self.density = kept["t"], kept["x"], kept["density"]
        self.sigma, self.bin_width = kept.get("sigma"), kept.get("bin_width")
        self.y, self.z = kept.get("y"), kept.get("z")
        self.skipped = int(missing.sum())
        _refuse_sentinels(self.density)
        for name in OPTIONAL:
            if name in kept and (least := kept[name].min()) <= 0:
                raise ValueError(f"{name} = {least:g} at some point, but it must be positive.")
        if self.skipped:
            message = f"Skipped {self.skipped} of {missing.size} observations, which are missing."
            warnings.warn(message, stacklevel=4)

    @property
    def positions(self) -> Float[np.ndarray, "d n"]:
        """x, and any y and z, along the first axis."""
        return np.stack([axis for axis in (self.x, self.y, self.z) if axis is not None])

    def select(self, keep: Any) -> "Observations":
        """The points where a mask holds, as in `data.select(data.t < 600)`."""
        columns = {name: getattr(self, name) for name in COLUMNS}
        if not self.t[keep].size:
            raise ValueError("No observation is left by this selection.")
        return Observations(**{k: v[keep] for k, v in columns.items() if v is not None})


def _is_labelled(value: Any) -> bool:
    kinds = {"xarray": ("DataArray", "Dataset"), "pandas": ("DataFrame", "Series")}
    return any(
        isinstance(value, getattr(sys.modules[module], kind))
        for module in kinds.keys() & sys.modules.keys()
        for kind in kinds[module]
    )


def _numbers(name: str, value: Any) -> np.ma.MaskedArray:
    array = np.ma.asarray(
        value if isinstance(value, np.ndarray | list | tuple) else np.asarray(value)
    )
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} = {brief(value)}, but it must hold real numbers.")
    numbers = np.asarray(array.data, float)
    # The margin covers single precision, and a table that prints it to three digits.
    unwritten = np.isclose(numbers, FILL_VALUE, rtol=1e-4, atol=0)
    return np.ma.array(numbers, mask=np.ma.getmaskarray(array) | unwritten)


def _flat(arrays: dict[str, np.ma.MaskedArray]) -> dict[str, np.ma.MaskedArray]:
    shapes = {name: array.shape for name, array in arrays.items()}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        shape = (0,)
    # With a square table, flat t and x would broadcast, and pair t[j] with x[j].
    squeezed = tuple(size for size in shapes["density"] if size > 1)
    is_square = len(shapes["t"]) == len(shapes["x"]) == 1 and squeezed == shapes["t"] + shapes["x"]
    if is_square or not 0 < np.prod(shape) == arrays["density"].size:
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"The shapes are {found}, but each density needs one t and one x. For an (nt, nx) "
            "table pass t[:, None]."
        )

    def spread(part: Any) -> np.ndarray:
        return np.broadcast_to(part, shape).ravel()

    return {name: np.ma.array(spread(a.data), mask=spread(a.mask)) for name, a in arrays.items()}


def _finite(name: str, values: np.ndarray) -> np.ndarray:
    if bad := int((~np.isfinite(values)).sum()):
        raise ValueError(
            f"{name} is NaN or infinite at {bad} points. Leave those points out, or mask them with "
            "numpy.ma.masked_invalid."
        )
    return values


def _refuse_sentinels(density: np.ndarray) -> None:
    """Noise can make a density negative, but not exactly −999 and ten times any other."""
    marked = np.isclose(density[:, None], _SENTINELS, rtol=1e-7, atol=0).any(-1)
    if marked.any() and density[~marked].min(initial=0.0) > density[marked].max() / 10:
        raise ValueError(
            f"density = {density[marked][0]:g} at {marked.sum()} points, which looks like a mark "
            "for a missing value. Mask those points, or leave their cells empty."
        )
