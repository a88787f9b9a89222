"""Where the solution is sampled."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..support import arguments
from ..support.host import numpy_for
from ..support.tracing import is_staging


class Grid(eqx.Module):
    """An even grid in x, and a mapped Chebyshev grid over the whole line in v.

    x_i = −lx + (i + ½)·2 lx/nx and v_j = −lv·cot(π (j + ½)/nv). Half of the velocities lie in
    [−lv, lv], and the largest is about 0.64·lv·nv. `nx=1` is the homogeneous problem.
    The domain is [−lx, lx) if the problem is periodic. On the open line that is only a window.

    For two or three dimensions, `nx` has a count for each axis, and `lx` is one number or one for
    each. Both are then kept as tuples. What concerns one axis is then found in `axes`.
    """

    nx: Any = eqx.field(static=True)
    nv: int = eqx.field(static=True)
    lx: Any = eqx.field(static=True)
    lv: float = eqx.field(static=True)

    def __init__(
        self,
        nx: int | Sequence[int],
        nv: int = 128,
        lx: float | Sequence[float] = math.pi,
        lv: float = 3.0,
    ) -> None:
        counts = [arguments.count("nx", each, least=1) for each in _listed(nx)]
        widths = [arguments.positive("lx", each) for each in _listed(lx)]
        if not 1 <= len(counts) <= 3:
            raise ValueError(f"nx = {arguments.brief(nx)}, but a grid has 1, 2 or 3 dimensions.")
        if len(widths) not in (1, len(counts)):
            raise ValueError(f"lx has {len(widths)} numbers, but nx has {len(counts)}.")
        widths *= len(counts) // len(widths)
        self.nx, self.lx = (row[0] if len(row) == 1 else tuple(row) for row in (counts, widths))
        self.nv = arguments.count("nv", nv, least=4)
        self.lv = arguments.positive("lv", lv)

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
        """The grid of each axis alone."""
        pairs = zip(self.shape, _listed(self.lx), strict=True)
        return [type(self)(count, self.nv, width, self.lv) for count, width in pairs]

    def as_data(self) -> "Grid":
        """This grid with lx and lv as arrays, so that a program serves all their values.

        Inside compiled code it is the grid itself.
        """
        if is_staging():
            return self
        return _GridAsData(self.nx, self.nv, *jax.tree.map(np.asarray, (self.lx, self.lv)))

    def in_v(self) -> "Grid":
        """The velocities alone, as data, for programs that serve every nx too."""
        return type(self)(1, self.nv, np.asarray(math.pi), self.lv).as_data()

    @property
    def volume(self) -> float:
        """The length, area or volume of the domain."""
        return math.prod(2 * width for width in _listed(self.lx))

    @property
    def dx(self) -> float:
        """The width of a cell."""
        return 2 * self.lx / self.nx

    @property
    def x(self) -> Float[Array, "..."]:
        """The cell centres. In more dimensions than one, the first axis holds their components."""
        if self.ndim > 1:
            each = [centres(axis.nx, axis.lx) for axis in self.axes]
            return arguments.as_float(numpy_for(each).meshgrid(*each, indexing="ij"))
        return arguments.as_float(centres(self.nx, self.lx))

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
        """The coefficients of exp(ik(x − x_0)), along the first axis."""
        return jnp.fft.rfft(values, axis=0, norm="forward")

    def from_modes(self, modes: Complex[Array, "nk ..."]) -> Float[Array, "nx ..."]:
        """The inverse of `to_modes`.

        The Nyquist mode evolves as a complex number like any other. Only its real part shows on
        the grid, and that is the exact sample of the evolved cosine.
        """
        return jnp.fft.irfft(modes, self.nx, axis=0, norm="forward")

    def shift(self, cells: Any) -> Any:
        """The factors that move each mode's samples so many cells to the right."""
        phase = cells * self.dx * self.wavenumbers
        return numpy_for(phase).exp(1j * phase)

    def waves(self, x: Array, bin_width: Array | None = None) -> Complex[Array, "... nk"]:
        """The factors that sum modes at any x, or over bins there: a value is Re Σ waves·modes."""
        index = np.arange(self.nx // 2 + 1)
        both_signs = np.where((index == 0) | (2 * index == self.nx), 1.0, 2.0)
        waves = jnp.exp(1j * self.wavenumbers * (x[..., None] - self.x[0])) * both_signs
        if bin_width is None:
            return waves
        return waves * jnp.sinc(index * bin_width[..., None] / (2 * self.lx))


class _GridAsData(Grid):
    lx: Any
    lv: Any

    def __init__(self, nx: Any, nv: int, lx: Any, lv: Any) -> None:
        self.nx, self.nv, self.lx, self.lv = nx, nv, lx, lv


def _listed(given: Any) -> list[Any]:
    is_many = isinstance(given, tuple | list) or (isinstance(given, np.ndarray) and given.ndim == 1)
    return list(given) if is_many else [given]


def centres(nx: int, lx: float) -> Float[np.ndarray, " nx"]:
    """The centres of nx equal cells on [−lx, lx)."""
    return (np.arange(nx) - (nx - 1) / 2) * (2 * lx / nx)


def sines(nv: int) -> Float[np.ndarray, " nv"]:
    """sin q at the nodes, where v = lv·cot q. The angles descend, so that v ascends."""
    return 1 / np.hypot(1, velocities(nv, 1.0))


def velocities(nv: int, lv: float) -> Float[np.ndarray, " nv"]:
    """lv·cot q, in a form that is exactly odd and exactly 0 in the middle."""
    return lv * np.tan(math.pi * (np.arange(nv) - (nv - 1) / 2) / nv)
