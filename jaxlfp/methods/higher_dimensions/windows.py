"""The window and the cells on which an initial density is sampled.

A probe samples the function on a fine grid, which in open space reaches far beyond the user's
window. A window is good if the Fourier interpolant of its own samples agrees with every probe.

Derivations: "Two and three dimensions".
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...model import memory
from ...model.grid import Grid, centres
from ...model.sampling import OFFSET, evaluate
from ...support import blas
from ...support.arrays import xp
from ...support.checks import Check
from ...support.host import detach, on_host
from ...support.special import max_abs, safe_divide
from ...support.tracing import is_staging, is_traced

TOLERANCE = 1e-7
# For each number of dimensions: a probe's even points along an axis, and those beyond each end.
_PROBE_POINTS = {2: (256, 48), 3: (48, 24)}
_PROBE_REACH = 300.0  # In half-widths of the user's window.
_NEGLIGIBLE = 1e-10  # This share of the mass may lie beyond each face of a window.
_MOST_CELLS = 2**23
_MOST_ZOOMS = 6
ARRAYS = 10
"""The positions, the samples, the modes, and the copies of those in a transform."""


class Axis(NamedTuple):
    """Equal cells from middle − reach to middle + reach, and growing ones `beyond` each end.

    The points of a probe lie `offset` cells off their centres, and so alias no wave of a window.
    """

    cells: int
    middle: float
    reach: float
    beyond: int = 0
    offset: float = 0.0

    @property
    def points(self) -> np.ndarray:
        """Where it is sampled."""
        step, outer = 2 / self.cells, np.zeros(0)
        if self.beyond:
            outer = 1 + np.geomspace(step, _PROBE_REACH, self.beyond).cumsum()
        inner = centres(self.cells, 1.0) + self.offset * step
        return self.middle + self.reach * np.concatenate([-outer[::-1], inner, outer])

    @property
    def weights(self) -> np.ndarray:
        """The length that each point stands for."""
        return np.gradient(self.points)


Window = tuple[Axis, ...]


def window_of(grid: Grid) -> Window:
    """The cells of a centred grid."""
    return tuple(Axis(axis.nx, 0.0, axis.lx) for axis in grid.axes)


def cell_volume(window: Window) -> float:
    """The area or the volume of each cell."""
    return math.prod(2 * axis.reach / axis.cells for axis in window)


class DensitySampler:
    """A user's function of x, with the samples that have been taken of it."""

    def __init__(self, function: Callable[[Array], Any], grid: Grid, is_open: bool) -> None:
        self.function, self.given, self.is_open = function, window_of(grid), is_open
        self._samples: dict[Window, Array] = {}
        self._errors: dict[tuple[Window, Window], Any] = {}
        self.probes = [self._probe(self.given, reaches_out=is_open)]

    def samples(self, window: Window) -> Array:
        """The function at the points of a window or a probe."""

        def of_axes(*x: Array) -> Any:
            return self.function(jnp.stack(jnp.broadcast_arrays(*x)))

        if window not in self._samples:
            with jax.ensure_compile_time_eval() if is_staging() else contextlib.nullcontext():
                points = np.ix_(*(axis.points for axis in window))
                self._samples[window] = on_host(evaluate("density", of_axes, *points))
        return self._samples[window]

    @blas.one_thread()
    def planned(self) -> Window | None:
        """The coarsest good window that it finds, or else the finest that memory allows.

        That is the user's if the values are traced. It is None if the function stands for an
        array, because it holds one or normalises itself over the points that it is given.
        """
        given = self.given
        values = detach(self.samples(given))
        try:
            if is_traced(values) or not np.isfinite(values).all():
                self.samples(self.probes[0])
                return given
            if not self._probed(self.probes[0]).any():
                self.probes.append(
                    self._probe(given, self.is_open, finer=4 if len(given) == 2 else 2)
                )
        except (LookupError, TypeError, ValueError):
            return None
        support, has_spike = self._support(self.probes[-1]) if self.is_open else (given, False)
        if not self._has_decayed().holds or (self.error(given) <= TOLERANCE and not has_spike):
            return given
        with contextlib.suppress(LookupError, TypeError, ValueError):
            if self._is_pointwise(values):
                return self._refined(self._zoomed(support) if self.is_open else given)
        return None

    @blas.one_thread()
    def checks(self, window: Window) -> list[Check]:
        """Whether this window holds the function, and resolves it."""
        error = self.error(window)
        cells = " × ".join(str(axis.cells) for axis in window)
        rough = (
            f"{cells} cells resolve the initial density only to {{value:.1e}}, above the tolerance "
            f"of {TOLERANCE:g}: it has a jump, a slow decay, a part outside those cells, or narrow "
            "parts far from each other. Give each part as a profile of its own, and a very narrow "
            "one as a Point. To fix the resolution, give the density as an array on the grid."
        )
        unseen = (
            "The initial density is 0 wherever it was sampled. If it is too narrow or too far away "
            "for those samples to resolve, put the window around it, or use a Point."
        )
        is_seen = max_abs(detach(self.samples(window))) + error != 0
        return [
            self._has_decayed(),
            Check(~(error > TOLERANCE), error, rough),
            Check(is_seen, 0, unseen),
        ]

    def error(self, window: Window) -> Any:
        """How far the interpolant misses the probes, relative to the peak."""
        values = detach(self.samples(window))
        mass = abs(values).sum() * cell_volume(window)
        for probe in self.probes:
            if (window, probe) in self._errors:
                continue
            found, fitted = self._probed(probe), values
            for pair in zip(window, probe, strict=True):
                fitted = xp.tensordot(fitted, _interpolation(*pair), (0, 1))
            peak = xp.maximum(max_abs(values), max_abs(found))
            error = safe_divide(max_abs(fitted - found), peak)
            if self.is_open:  # A faint but broad part outside the window counts by its mass.
                outside = _integral(abs(found) * (fitted == 0), probe)
                error = xp.maximum(error, safe_divide(outside, mass + outside) / 10)
            self._errors[window, probe] = error
        return functools.reduce(xp.maximum, (self._errors[window, each] for each in self.probes))

    def _probe(self, window: Window, reaches_out: bool, finer: int = 1) -> Window:
        count, beyond = (finer * each for each in _PROBE_POINTS[len(window)])
        count += count * (self.is_open and len(window) == 3) // 2  # Such a run takes far longer.
        offset = OFFSET - 0.5
        return tuple(Axis(count, *axis[1:3], beyond * reaches_out, offset) for axis in window)

    def _probed(self, probe: Window) -> Any:
        """Its samples. A formula may be undefined at single points, or overflow far away."""
        values = detach(self.samples(probe))
        is_whole = not is_traced(values) and np.isfinite(values.sum())
        return values if is_whole else xp.where(xp.isfinite(values), values, 0.0)

    def _has_decayed(self) -> Check:
        values = self._probed(self.probes[0]) if self.is_open else np.zeros(1)
        share = safe_divide(on_the_faces(values), max_abs(values))
        message = (
            "The initial density is still {value:.1e} of its peak far outside the window. In open "
            "space it must decay."
        )
        return Check(~(share > 1e-4), share, message, fatal=True)

    def _is_pointwise(self, values: Array) -> bool:
        """Whether it has the same values at the user's points when it is given more of them."""
        thirds = tuple(axis._replace(cells=3 * axis.cells) for axis in self.given[:1])
        if 3 * values.size > _MOST_CELLS:
            return True
        again = detach(self.samples(thirds + self.given[1:]))[1::3]
        return bool(max_abs(again - values) <= 1e-9 * max_abs(values))

    def _support(self, probe: Window) -> tuple[Window, bool]:
        """The box that holds nearly all the mass, and any spike that is too narrow to be weighed.

        The second result says whether there is such a spike outside the user's window.
        """
        sizes, box, has_spike = abs(self._probed(probe)), [], False
        for index, (axis, given) in enumerate(zip(probe, self.given, strict=True)):
            others = probe[:index] + probe[index + 1 :]
            marginal = _integral(np.moveaxis(sizes, index, -1), others)
            masses, x = (marginal * axis.weights).cumsum(), axis.points
            least, padded = _NEGLIGIBLE * masses[-1], np.pad(marginal, 2, mode="edge")
            is_spike = marginal > 1e3 * np.maximum(padded[:-4], padded[4:]) + 1e-290
            has_spike |= bool((is_spike & (abs(x) > given.reach)).any())
            is_held = (masses > least) & (masses - marginal * axis.weights < masses[-1] - least)
            held = np.flatnonzero(is_held | is_spike | (masses[-1] == 0))
            low, high = x[max(held[0] - 1, 0)], x[min(held[-1] + 1, len(x) - 1)]
            low, high = (low, high) if axis.beyond else _padded(axis, held, low, high)
            box.append(Axis(given.cells, float(low + high) / 2, float(high - low) / 2))
        return tuple(box), has_spike

    def _zoomed(self, box: Window) -> Window:
        """Probe within the box, and shrink it, until it fits the function."""
        for _ in range(_MOST_ZOOMS):
            self.probes.append(self._probe(box, reaches_out=False))
            before, box = box, self._support(self.probes[-1])[0]
            if all(2 * new.reach > old.reach for new, old in zip(box, before, strict=True)):
                break
        return tuple(axis._replace(cells=16) for axis in box)

    def _refined(self, window: Window) -> Window:
        """Add cells along the axes whose highest modes are largest, until the window is good."""
        while self.error(window) > TOLERANCE:
            values = detach(self.samples(window))
            sizes = np.array([_last_modes(values, axis) for axis in range(len(window))])
            # If the samples look smooth, they have missed a feature that may need any axis.
            are_rough = (sizes >= 1e-3 * sizes.max()) | (sizes.max() < 1e-10 * max_abs(values))
            finer = tuple(
                axis._replace(cells=_more(axis.cells) if is_rough else axis.cells + axis.cells % 2)
                for axis, is_rough in zip(window, are_rough, strict=True)
            )
            count = math.prod(axis.cells for axis in finer)
            if count > _MOST_CELLS or not memory.fits(ARRAYS * memory.FLOAT_BYTES * count):
                break
            del self._samples[window]
            window = finer
        return window


def on_the_faces(values: Any) -> Array:
    """The largest size on the faces of a box."""
    faces = [max_abs(values.take(np.array([0, -1]), axis)) for axis in range(values.ndim)]
    return functools.reduce(xp.maximum, faces)


def _padded(axis: Axis, held: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """These ends, but the axis's own where the function reaches its first or last point."""
    left, right = axis.middle - axis.reach, axis.middle + axis.reach
    return left if held[0] == 0 else low, right if held[-1] == axis.cells - 1 else high


def _more(cells: int) -> int:
    """The next of 8, 12, 16, 24, 32, ... So few sizes need compiling."""
    power = 2 ** max(cells.bit_length(), 3)
    return power * 3 // 4 if 8 <= cells < power * 3 // 4 else power


def _last_modes(values: Array, axis: int) -> float:
    """The size of the two highest modes along an axis."""
    count = values.shape[axis]
    waves = np.exp(2j * math.pi / count * np.outer(count // 2 - np.arange(2), np.arange(count)))
    parts = np.vstack([waves.real, waves.imag]) / count
    return float(max_abs(np.tensordot(values, parts, (axis, 1))))


def _integral(values: Any, probe: Window) -> Any:
    """The integral over the first axes."""
    for axis in probe:
        values = xp.tensordot(axis.weights, values, 1)
    return values


@functools.lru_cache(maxsize=8)
def _interpolation(source: Axis, target: Axis) -> np.ndarray:
    """The matrix of Fourier interpolation, with rows of 0 for points outside the source."""
    count, x = source.cells, target.points
    turns = (x[:, None] - source.points) / (2 * source.reach)
    kernel = np.sinc(count * turns) / np.sinc(turns)
    kernel *= 1.0 if count % 2 else np.cos(math.pi * turns)
    return np.where(abs(x - source.middle)[:, None] < source.reach, kernel, 0.0)
