"""The grid in x and v on which a solution is sampled.

The nodes in v are those of Xu and Wang (arXiv:2103.08848). Derivations: "The mapped Chebyshev
grid".
"""

import math
from collections.abc import Sequence
from typing import Any, cast, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..support import arguments, fourier
from ..support.arrays import xp
from ..support.host import detach
from ..support.precision import float64_is_on
from ..support.quantities import plain
from ..support.tracing import is_staging, is_traced


class Unset:
    """Marks a default that the user has not given. It is an ordinary number in all else."""


class _UnsetCount(Unset, int):
    pass


class UnsetNumber(Unset, float):
    """A float that is `Unset`."""


_DEFAULT_NV, _DEFAULT_LV = _UnsetCount(128), UnsetNumber(3.0)


@dataclass_transform(field_specifiers=(eqx.field,))
class _ChoosesItsClass(type(eqx.Module)):  # type: ignore[misc]
    """Makes `Grid(...)` a `_VariedGrid` if its bounds are traced for their derivatives alone."""

    def __call__(cls, *args: Any, **options: Any) -> Any:
        given = args[2:3], options.get("lx"), options.get("bounds")
        if cls is Grid and is_traced(given) and not is_traced(detach(given)):
            return _VariedGrid(*args, **options)
        return super().__call__(*args, **options)


class Grid(eqx.Module, metaclass=_ChoosesItsClass):
    """A uniform grid in x, and a mapped Chebyshev grid over the whole line in v.

    The points are the cell centres x_i = −lx + (i + ½)·2 lx/nx, and v_j = −lv·cot(π (j + ½)/nv).
    The domain is [−lx, lx) if the problem is periodic, and any wall stands at one of its ends. On
    the open line it is only the window in which results are reported. Only `MicroMacro` and `IMEX`
    solve on these points. The other methods choose their own, and report here.

    Args:
        nx: the number of cells in x, or a tuple with a number for each of two or three axes.
            `nx=1` gives the spatially homogeneous problem.
        nv: the number of velocities.
        lx: half the length of the domain, for all axes or for each. It is π by default.
        lv: the scale of the velocities. Half of them lie in [−lv, lv], and the largest is about
            0.64·lv·nv. If lv and nv are left out and their defaults are far from the speeds of a
            problem, its solution has others: see `Solution.v`.
        bounds: in place of `lx`, the ends (left, right) of a domain that need not be centred on 0,
            for all axes or for each. The attribute `lx` is then (right − left)/2. On a line
            between walls, `lx` and `bounds` can be differentiated outside `jit`.

    In two or three dimensions the attributes `nx` and `lx` are tuples, and `axes` has a
    one-dimensional grid for each axis.
    """

    nx: Any = eqx.field(static=True)
    nv: int = eqx.field(static=True)
    lx: Any = eqx.field(static=True)
    lv: float = eqx.field(static=True)
    _bounds: Any = eqx.field(static=True, repr=False)

    def __init__(
        self,
        nx: int | Sequence[int],
        nv: int = _DEFAULT_NV,
        lx: float | Sequence[float] | None = None,
        lv: float = _DEFAULT_LV,
        *,
        bounds: Any = None,
        _bounds: Any = None,  # `dataclasses.replace` passes it on, beside lx.
    ) -> None:
        counts = [arguments.count("nx", each, least=1) for each in _listed(nx)]
        pairs = _pairs(_bounds if bounds is None else bounds, len(counts))
        # Both ends must lie within lx of the middle, whatever round-off does.
        widths = [max((a + b) / 2 - a, b - (a + b) / 2) for a, b in pairs]
        if pairs and lx is not None and (bounds is not None or _listed(lx) != widths):
            raise ValueError("The grid has both lx and bounds. Give one of them.")
        widths = widths or [
            arguments.positive("lx", z) for z in _listed(math.pi if lx is None else lx)
        ]
        if not 1 <= len(counts) <= 3:
            raise ValueError(f"nx = {arguments.brief(nx)}, but a grid has 1, 2 or 3 dimensions.")
        if len(widths) not in (1, len(counts)):
            raise ValueError(
                f"lx has {len(widths)} numbers, but nx has {len(counts)}. Give one lx for all "
                "axes, or one for each."
            )
        widths *= len(counts) // len(widths)
        self.nx, self.lx = _one_or_all(counts), _one_or_all(widths)
        self._bounds = _one_or_all(pairs) if any(a + b for a, b in pairs) else None
        self.nv = nv if isinstance(nv, Unset) else arguments.count("nv", nv, least=4)
        self.lv = lv if isinstance(lv, Unset) else arguments.positive("lv", lv)

    def __repr__(self) -> str:
        domain = f"lx={self.lx}" if self.is_centred else f"bounds={self.bounds}"
        return f"Grid(nx={self.nx}, nv={self.nv}, {domain}, lv={self.lv})"

    @property
    def bounds(self) -> Any:
        """The ends (left, right) of the domain, or such a pair for each axis."""
        return self._bounds or _one_or_all([(-width, width) for width in _listed(self.lx)])

    @property
    def is_centred(self) -> bool:
        """Whether the middle of the domain is at 0."""
        return self._bounds is None

    @property
    def middle(self) -> Any:
        """The middle of the domain, which is a tuple in more dimensions than one."""
        pairs = _pairs(self._bounds, self.ndim) or [(0.0, 0.0)] * self.ndim
        return _one_or_all([(left + right) / 2 for left, right in pairs])

    @property
    def fixed(self) -> "Grid":
        """This grid without any derivatives of its bounds."""
        return self

    def centred(self) -> "Grid":
        """This grid translated so that its middle is at 0, as methods and their states use it."""
        return self if self.is_centred else Grid(self.nx, self.nv, self.lx, self.lv)

    def from_the_middle(self, x: Any) -> Any:
        """x counted from the middle. For vectors, the first axis holds the components."""
        if self.is_centred or (self.ndim > 1 and x.shape[:1] != (self.ndim,)):
            return x
        return (x.T - np.asarray(self.middle)).T

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return tuple(_listed(self.nx))

    @property
    def ndim(self) -> int:
        """The number of dimensions in x."""
        return len(self.shape)

    @property
    def axes(self) -> list["Grid"]:
        """A one-dimensional grid for each axis."""
        if not self.is_centred:
            ends = zip(self.shape, _pairs(self._bounds, self.ndim), strict=True)
            return [Grid(count, self.nv, lv=self.lv, bounds=pair) for count, pair in ends]
        pairs = zip(self.shape, _listed(self.lx), strict=True)
        return [type(self)(count, self.nv, width, self.lv) for count, width in pairs]

    def as_data(self) -> "Grid":
        """This centred grid with lx and lv as arrays, so that one program serves all their values.

        Inside compiled code it is the grid itself.
        """
        if is_staging():
            return self
        return _GridAsData(self.nx, self.nv, *jax.tree.map(np.asarray, (self.lx, self.lv)))

    def in_v(self) -> "Grid":
        """The velocities with a single cell, so that one program serves every nx, lx and lv."""
        return type(self)(1, self.nv, xp.asarray(math.pi), self.lv).as_data()

    @property
    def volume(self) -> float:
        """The length, area or volume of the domain."""
        return math.prod(2 * width for width in _listed(self.lx))

    @property
    def dx(self) -> float:
        """The width of a cell on a line. In more dimensions, each of the `axes` has its own."""
        return 2 * self.lx / self.nx

    @property
    def x(self) -> Float[Array, "..."]:
        """The cell centres, of shape (nx,). In more dimensions the shape is (ndim, *shape).

        While JAX is in float32, a NumPy array keeps the digits of a grid that lies far from 0.
        """
        each = [axis.cell_centres for axis in self.axes]
        x = each[0] if self.ndim == 1 else xp.array(xp.meshgrid(*each, indexing="ij"))
        is_held = float64_is_on() or all(axis._is_held_by_float32 for axis in self.axes)
        return arguments.as_float(x) if is_held else cast(Array, x)

    @property
    def _is_held_by_float32(self) -> bool:
        """Whether rounding moves the centres of a line by under a thousandth of a cell."""
        return self.is_centred or max(map(abs, self.bounds)) * 2.0**-24 < 1e-3 * self.dx

    @property
    def cell_centres(self) -> Float[np.ndarray, " nx"]:
        """The cell centres of a one-dimensional grid, as a NumPy array."""
        x = centres(self.nx, self.lx)
        return x if self.is_centred else x + self.middle

    @property
    def v(self) -> Float[Array, " nv"]:
        """The velocities, ascending."""
        return arguments.as_float(velocities(self.nv, self.lv))

    @property
    def wavenumbers(self) -> Float[np.ndarray, " nk"]:
        """The nk = nx//2 + 1 wavenumbers k ≥ 0 of a real function of x."""
        return np.arange(self.nx // 2 + 1) * (math.pi / self.lx)

    def require_table(self, name: str, shape: tuple[int, ...]) -> None:
        """Refuse an array that is not f at every point of this grid."""
        if shape != (self.nx, self.nv):
            raise ValueError(
                f"{name} has shape {shape}, but the grid needs (nx, nv) = {(self.nx, self.nv)}. "
                "Sample it at grid.x[:, None] and grid.v."
            )

    def to_modes(self, values: Float[Array, "nx ..."]) -> Complex[Array, "nk ..."]:
        """The Fourier coefficients of exp(ik(x − x_0)) for k ≥ 0, along the first axis."""
        return fourier.rfft(values, axis=0, norm="forward")

    def from_modes(self, modes: Complex[Array, "nk ..."]) -> Float[Array, "nx ..."]:
        """The values at the cell centres from their Fourier modes: the inverse of `to_modes`.

        The Nyquist mode evolves as a complex number like any other. Only its real part shows on
        the grid, and that is the exact sample of the evolved cosine.
        """
        return fourier.irfft(modes, self.nx, axis=0, norm="forward")

    def resampled(self, values: Float[Array, "nx ..."], other: "Grid") -> Float[Array, "mx ..."]:
        """The Fourier series of these values, at the cell centres of a grid on the same domain."""
        modes = (self.to_modes(values).T * self._gains(other)).T
        # On the other grid, modes that differ by a multiple of its nx are one and the same.
        padding = [(0, -len(modes) % other.nx)] + [(0, 0)] * (modes.ndim - 1)
        folded = jnp.pad(modes, padding).reshape(-1, other.nx, *modes.shape[1:]).sum(0)
        return fourier.ifft(folded, axis=0, norm="forward").real

    def regridded(self, modes: Complex[Array, "nk ..."], other: "Grid") -> Complex[Array, "mk ..."]:
        """These modes as those of a grid on the same domain: cut short, or filled up with 0."""
        count = len(other.wavenumbers)
        gains = self._gains(other) / np.where(self.wavenumbers > 0, 2, 1)
        padding = [(0, max(count - len(modes), 0))] + [(0, 0)] * (modes.ndim - 1)
        return jnp.pad((modes.T * gains).T, padding)[:count]

    def _gains(self, other: "Grid") -> np.ndarray:
        """Factors that count each mode with its mirror image, from the other grid's first point."""
        index = np.arange(self.nx // 2 + 1)
        both_signs = np.where((index == 0) | (2 * index == self.nx), 1.0, 2.0)
        return both_signs * np.exp(1j * math.pi * index * (1 / other.nx - 1 / self.nx))

    def shift(self, cells: Any) -> Any:
        """The phase factors exp(ik·cells·dx), with which modes give the values at x + cells·dx."""
        phase = cells * self.dx * self.wavenumbers
        return xp.exp(1j * phase)

    def waves(self, x: Array, bin_width: Array | None = None) -> Complex[Array, "... nk"]:
        """The Fourier basis at any x, with which the value there is Re Σ waves·modes.

        With `bin_width`, that sum is the mean over a bin of this width, centred on x.
        """
        index = np.arange(self.nx // 2 + 1)
        waves = jnp.exp(1j * self.wavenumbers * (x[..., None] - self.x[0])) * self._gains(self).real
        if bin_width is None:
            return waves
        return waves * jnp.sinc(index * bin_width[..., None] / (2 * self.lx))


class _GridAsData(Grid):
    """A grid whose lx and lv are leaves of the PyTree, and not static."""

    lx: Any
    lv: Any

    def __init__(self, nx: Any, nv: int, lx: Any, lv: Any) -> None:
        self.nx, self.nv, self.lx, self.lv, self._bounds = nx, nv, lx, lv, None


class _VariedGrid(Grid):
    """A line whose bounds are traced for their derivatives. Its points move with them."""

    lx: Any
    _bounds: Any
    _fixed: Grid = eqx.field(static=True)

    def __init__(
        self, nx: int, nv: int = _DEFAULT_NV, lx: Any = None, lv: float = _DEFAULT_LV, **more: Any
    ) -> None:
        self._fixed = fixed = Grid(nx, nv, detach(lx), lv, **detach(more))
        if fixed.ndim > 1:
            raise TypeError("lx and bounds have derivatives only on a line.")
        left, right = self._bounds = tuple(more["bounds"]) if lx is None else (-lx, lx)
        self.nx, self.nv, self.lx, self.lv = fixed.nx, fixed.nv, (right - left) / 2, fixed.lv

    def __repr__(self) -> str:
        return repr(self._fixed)

    @property
    def fixed(self) -> Grid:
        return self._fixed

    @property
    def is_centred(self) -> bool:
        return self._fixed.is_centred

    @property
    def middle(self) -> Any:
        return self._fixed.middle

    @property
    def axes(self) -> list[Grid]:
        return self._fixed.axes

    def centred(self) -> Grid:
        return self._fixed.centred()

    @property
    def x(self) -> Float[Array, " nx"]:
        return self._bounds[0] + (np.arange(self.nx) + 0.5) * self.dx


def _listed(given: Any) -> list[Any]:
    is_many = isinstance(given, tuple | list) or (isinstance(given, np.ndarray) and given.ndim == 1)
    return list(given) if is_many else [given]


def _one_or_all(items: list[Any]) -> Any:
    return items[0] if len(items) == 1 else tuple(items)


def _pairs(bounds: Any, ndim: int) -> list[tuple[float, float]]:
    """The two ends of each axis, or an empty list if `bounds` is None."""
    if bounds is None:
        return []
    arguments.require_concrete("bounds", bounds)
    rows = list(bounds) if np.iterable(bounds) else []
    rows = rows if rows and all(map(np.iterable, rows)) else [rows] * ndim
    pairs = [[plain("bounds", end) for end in row] for row in rows]
    if len(pairs) != ndim or not all(map(_is_an_interval, pairs)):
        raise ValueError(
            f"bounds = {arguments.brief(bounds)}, but it must be a lower and a higher finite "
            "number, or such a pair for each axis."
        )
    return [(float(left), float(right)) for left, right in pairs]


def _is_an_interval(ends: list[Any]) -> bool:
    is_a_pair = len(ends) == 2 and all(map(arguments.is_real_scalar, ends))
    return is_a_pair and bool(-math.inf < ends[0] < ends[1] < math.inf)


def centres(nx: int, lx: float) -> Float[np.ndarray, " nx"]:
    """The centres of nx equal cells on [−lx, lx)."""
    return (np.arange(nx) - (nx - 1) / 2) * (2 * lx / nx)


def sines(nv: int) -> Float[np.ndarray, " nv"]:
    """sin q at the nodes, where v = lv·cot q. The angles descend, so that v ascends."""
    return 1 / np.hypot(1, velocities(nv, 1.0))


def velocities(nv: int, lv: float) -> Float[np.ndarray, " nv"]:
    """The nodes v = lv·cot q, in a form that is exactly odd and exactly 0 in the middle."""
    return lv * np.tan(math.pi * (np.arange(nv) - (nv - 1) / 2) / nv)
