"""Whether the grid's lv suits the velocities of a problem."""

from jaxtyping import Array, ArrayLike

from ..model.grid import Grid
from ..support.checks import Check
from ..support.host import numpy_for

_WIDTHS_IN_LV = 3.0  # The default lv is this many times the paper's thermal speed.
_FAR = 10.0


def lv_check(
    grid: Grid, least: Array, most: Array, matters: ArrayLike, fatal: bool = False
) -> Check:
    """The check that lv suits f, whose width in v is between `least` and `most`.

    It fails if lv is off by more than a factor of 10, but only where `matters` is true. Callers set
    that when another check has found the grid in v too poor, for this one names the better lv.
    """
    xp = numpy_for(least, most, matters)
    least, most = _WIDTHS_IN_LV * least, _WIDTHS_IN_LV * most
    too_small, too_large = _FAR * grid.lv < least, (grid.lv > _FAR * most) & (most > 0)
    return Check(
        ~xp.logical_and(too_small | too_large, matters),
        xp.where(too_small, least, most),
        f"lv = {grid.lv:g} is far from the thermal speed of this problem, and the grid in v "
        "cannot resolve f. Use lv = {value:.3g}.",
        fatal,
        warns=True,
    )
