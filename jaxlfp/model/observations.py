"""Measured densities."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..support.arguments import brief, count
from ..support.checks import warn
from ..support.quantities import (
    IncompatibleUnitsError,
    Measured,
    as_date,
    holds_dates,
    in_unit,
    is_labelled,
    ratio,
    real_numbers,
    split_origin,
)
from .headings import of_densities
from .units import Units
from .vectors import AXES

OPTIONAL = ("sigma", "bin_width")
COLUMNS = ("t", *AXES, "density", *OPTIONAL)
UNIT_OF = dict.fromkeys(COLUMNS, "x") | {"t": "t", "density": "density", "sigma": "density"}
"""For each column, the key of its unit in `Units`."""
# What NetCDF leaves where no floating-point value was written.
FILL_VALUE = 9.969209968386869e36
# What instruments and archives put in place of a missing value, without saying so in the file.
_SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -32767.0, -32768.0, -99999.0)


class Observations(eqx.Module):
    """Measured densities at any points (t, x), to which `fit` compares a solution.

    Plain arrays broadcast against each other, and are stored flat. For an (nt, nx) table pass
    `Observations(t[:, None], x, density)`. Labelled arrays are matched by their dimensions, and a
    DataArray, Dataset or DataFrame that names t and x can be the only argument.

    Points whose density is masked, is NetCDF's fill value, or is NaN in labelled data, are left out
    with a warning. The attribute `skipped` is their number.

    Args:
        t, x: the time and the position of each measurement. For dates, the problem's unit of time
            must name the release, as in "days since 2020-03-01".
        density: the measured values.
        sigma: their standard deviations, if those are known.
        bin_width: if it is given, each density is the mean over a bin of this width, centred on
            its x. It is for one dimension only.
        y, z: the further coordinates in two or three dimensions.
        ndim: the number of dimensions, if y and z are to be read from the one table.
        units: the units of plain numbers, as in {"t": "min", "x": "m"}. Other values bring their
            own: quantities of astropy or pint, time spans, and arrays with a `units` attribute or
            a name such as "t [min]". `fit` converts them all to the problem's units.
    """

    t: Float[np.ndarray, " n"]
    x: Float[np.ndarray, " n"]
    density: Float[np.ndarray, " n"]
    sigma: Float[np.ndarray, " n"] | None
    bin_width: Float[np.ndarray, " n"] | None
    y: Float[np.ndarray, " n"] | None
    z: Float[np.ndarray, " n"] | None
    units: Units = eqx.field(static=True)
    skipped: int = eqx.field(static=True, init=False)
    _quantities: frozenset[str] = eqx.field(static=True, repr=False)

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
        units: Mapping[str, str] | Units | None = None,
        _quantities: frozenset[str] = frozenset(),  # `dataclasses.replace` passes it on.
    ) -> None:
        more = {"sigma": sigma, "bin_width": bin_width, "y": y, "z": z}
        given = {"t": t, "x": x, "density": density} | {
            k: v for k, v in more.items() if v is not None
        }
        ndim = max(count("ndim", ndim, least=1), 2 * (y is not None), 3 * (z is not None))
        if holds_dates(t) or any(
            is_labelled(z) and not isinstance(z, dict) for z in given.values()
        ):
            from .labelled import by_names  # It imports xarray, which is slow to load.

            given = by_names(given, of_densities(ndim))
        elif x is None or density is None:
            raise TypeError(
                f"Observations needs t, x and density, or one table that names them, but got "
                f"{brief(t)}. For a file use read_observations."
            )
        if ndim > len(AXES) or not given.keys() >= set(AXES[:ndim]):
            raise ValueError(
                f"ndim = {ndim} does not match the coordinates that are given. A plane (ndim = 2) "
                "needs x and y, and space (ndim = 3) needs x, y and z."
            )
        if ndim > 1 and "bin_width" in given:
            raise ValueError("bin_width is for one dimension only.")
        measured = {name: _numbers(name, value) for name, value in given.items()}
        self._quantities = _quantities | {name for name, m in measured.items() if m.is_quantity}
        self.units, numbers = _in_common_units(measured, Units.named(units))
        columns = _flat(numbers)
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
            warn(message, UserWarning)

    @property
    def positions(self) -> Float[np.ndarray, "d n"]:
        """x, and any y and z, along the first axis."""
        return np.stack([axis for axis in (self.x, self.y, self.z) if axis is not None])

    @property
    def are_time_series(self) -> bool:
        """Whether there are more distinct times than positions, as in a breakthrough curve."""
        return len(np.unique(self.t)) > np.unique(self.positions, axis=1).shape[1]

    def select(self, keep: Any) -> "Observations":
        """The observations where the mask `keep` is true, as in `data.select(data.t < 600)`."""
        if not self.t[keep].size:
            raise ValueError("No observation is left by this selection.")
        kept: Any = {name: z._replace(values=z.values[keep]) for name, z in self._columns.items()}
        return Observations(**kept)

    def at_time_zero(self) -> "Observations":
        """A copy with every t set to 0, the time that a steady solution is given."""
        columns: Any = self._columns | {"t": np.zeros_like(self.t)}
        return Observations(**columns)

    def times_in(self, unit: str) -> Float[np.ndarray, " n"]:
        """The times, converted to a problem's unit of time."""
        origin = split_origin(self.units.t)[1]
        if not unit and "t" not in self._quantities and as_date(origin) is not None:
            warn(
                f"The observations count time from {origin}, which is taken as the time of the "
                'release. Name that in the Problem, as in units={"t": "days since 2020-03-01"}.',
                UserWarning,
            )
        return in_unit("The observed t", self._columns["t"], unit, "t")

    def in_units(self, units: Units, up_to_a_factor: bool = False) -> "Observations":
        """A copy converted to a problem's units.

        With `up_to_a_factor` an amplitude is fitted, so a density need not be convertible.
        """
        if self.units == Units():
            return self
        columns = self._columns
        found: dict[str, Any] = {"t": Measured(self.times_in(units.t), units.t or self.units.t)}
        for name in (*AXES, "bin_width"):
            if name in columns:
                values = in_unit(f"The observed {name}", columns[name], units.x, "x")
                found[name] = Measured(values, units.x or self.units.x)
        factor, unit = self._density_factor(units, found["x"].unit, up_to_a_factor)
        for name in columns.keys() & {"density", "sigma"}:
            found[name] = Measured(columns[name].values * factor, unit)
        return Observations(**found)

    def _density_factor(self, units: Units, length: str, up_to_a_factor: bool) -> tuple[float, str]:
        """The factor that converts the densities, and their unit after that."""
        own, ndim = self.units.density, len(self.positions)
        wanted = units.density or (length and f"1/{length}" + f"^{ndim}" * (ndim > 1))
        if own and wanted and (factor := _ratio_if_any(own, wanted)) is not None:
            return factor, wanted
        if own and units.density:
            doubt = f"are in {brief(own)}, which cannot be converted to {brief(units.density)}"
        elif self.units.x and _ratio_if_any(self.units.x, length) not in (None, 1):
            doubt = f"may be per {self.units.x}, while their positions are converted to {length}"
        else:
            return 1.0, own
        if not up_to_a_factor:
            raise ValueError(
                f"The observed densities {doubt}. Name the unit of the density in the data and in "
                'the problem, or fit with amplitude="common".'
            )
        return 1.0, own

    @property
    def _columns(self) -> dict[str, Any]:
        return {
            name: Measured(values, getattr(self.units, key), key in self._quantities)
            for name, key in UNIT_OF.items()
            if (values := getattr(self, name)) is not None
        }


def _ratio_if_any(source: str, target: str) -> float | None:
    try:
        return ratio(source, target)
    except IncompatibleUnitsError:
        return None


def _in_common_units(
    columns: dict[str, Measured], named: Units
) -> tuple[Units, dict[str, np.ma.MaskedArray]]:
    """The units of t, x and the density, and each column converted to the one that it shares."""
    units = {key: getattr(named, key) or columns[key].unit for key in ("t", "x", "density")}
    numbers = {}
    for name, column in columns.items():
        unit = units[key := UNIT_OF[name]]
        if name == "sigma" and column.unit in ("%", "percent") and unit != column.unit:
            raise ValueError("sigma is in percent, but it must be in the unit of the density.")
        if column.is_quantity and not unit:
            raise ValueError(f"{name} is in {column.unit}, but {key} has no unit. Give it one.")
        numbers[name] = np.ma.asarray(in_unit(name, column, unit))
    return Units(**units), numbers


def _numbers(name: str, given: Any) -> Measured:
    """A column as a masked array of floats, with NetCDF's fill value masked too."""
    array = (measured := real_numbers(name, given)).values
    # The margin covers single precision, and a table that prints it to three digits.
    unwritten = (array.data > 0.9999 * FILL_VALUE) & (array.data < 1.0001 * FILL_VALUE)
    return measured._replace(values=np.ma.masked_where(unwritten, array))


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

    return {
        name: np.ma.array(spread(a.data), mask=spread(np.ma.getmaskarray(a)))
        for name, a in arrays.items()
    }


def _finite(name: str, values: np.ndarray) -> np.ndarray:
    if bad := int((~np.isfinite(values)).sum()):
        raise ValueError(
            f"{name} is NaN or infinite at {bad} points. Leave those points out, or mask them with "
            "numpy.ma.masked_invalid."
        )
    return values


def _refuse_sentinels(density: np.ndarray) -> None:
    """Refuse densities such as −999, which mark missing values.

    Noise can make a density negative, so such a value is refused only if it is also ten times more
    negative than any other.
    """
    if density.min() > max(_SENTINELS) / 2:
        return
    marked = np.isclose(density[:, None], _SENTINELS, rtol=1e-7, atol=0).any(-1)
    if marked.any() and density[~marked].min(initial=0.0) > density[marked].max() / 10:
        raise ValueError(
            f"density = {density[marked][0]:g} at {marked.sum()} points, which looks like a mark "
            "for a missing value. Mask those points, or leave their cells empty."
        )
