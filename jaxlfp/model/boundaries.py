"""What happens to a particle at each end of the domain."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import ArrayLike

from ..support import arguments
from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.checks import Check
from ..support.special import max_abs
from .grid import Grid
from .parameters import physical
from .profiles import Point, Profile
from .signatures import check_arguments, is_of_v_alone

Names = tuple[str, str]
"""The kinds of the left and the right end."""

ROUNDED = 1e-3
"""A position may lie this share of lx past an end, which a table may print as 3.142."""

SIDES = "left", "right"
EXITS = "absorbing", "inflow"
"""The kinds of wall through which a particle leaves for good."""

STOPS = *EXITS, "thermal"
"""The kinds of wall at which a particle loses its velocity."""


class End(eqx.Module):
    """One end of the domain."""

    name: ClassVar[str]


class Periodic(End):
    """A particle comes back in at the other end.

    Attributes:
        is_default: the user named no boundary, and so has not said that positions repeat.
    """

    name = "periodic"

    is_default: bool = eqx.field(static=True, default=False)


class Open(End):
    """The line goes on for ever."""

    name = "open"


class Absorbing(End):
    """A particle that reaches the wall is lost, and none comes in."""

    name = "absorbing"


class Specular(End):
    """The wall reverses a particle's velocity."""

    name = "specular"


class Thermal(End):
    """A thermal (diffusely reflecting) wall, which sends each particle back with a new velocity.

    The particles that leave the wall have f ∝ exp(−v²/(2 width²)). No mass is lost. Pass it to
    `Problem` as `boundary`, or as one of a pair.

    Args:
        width: the thermal speed of the wall, which must be positive.
    """

    name = "thermal"

    width: Scalar

    def __init__(self, width: ArrayLike = 1.0) -> None:
        self.width = physical("Thermal's width", width)


class Inflow(End):
    """A wall that absorbs what reaches it, and through which particles enter with a given f.

    Pass it to `Problem` as `boundary`, or as one of a pair.

    Args:
        f: a function of v or of (x, v), or a built-in profile such as `LocalEquilibrium(2.0)`.
            Only its values at velocities that point into the domain are used.
    """

    name = "inflow"

    f: Any

    def __init__(self, f: Any) -> None:
        if not (callable(f) or isinstance(f, Profile)):
            raise TypeError(
                f"Inflow has f = {arguments.brief(f)}, but it must be a function of v or a "
                "built-in profile, such as LocalEquilibrium(2.0)."
            )
        if isinstance(f, Profile) and any(
            isinstance(term.density, Point) or getattr(term.density, "ndim", 0)
            for term in f.terms(arguments.as_float(1.0))
        ):
            raise ValueError("The density of an Inflow must be one number, or a function of x.")
        check_arguments("The f of an Inflow", f, *(["v"] if is_of_v_alone(f) else ["x", "v"]))
        self.f = f


def of_x_and_v(f: Callable[..., Any]) -> Callable[[Any, Any], Any]:
    """An `Inflow`'s function, which may take v alone, as a function of (x, v)."""
    return (lambda x, v: f(v)) if is_of_v_alone(f) else f


_BY_WORD = {kind.name: kind for kind in (Periodic, Open, Absorbing, Specular)}


def ends(boundary: Any) -> tuple[End, End]:
    """The left and the right end, from one end or a pair of them."""
    pair = tuple(boundary) if isinstance(boundary, tuple | list) else (boundary, boundary)
    if len(pair) != 2 or not all(
        isinstance(end, End) or (isinstance(end, str) and end in _BY_WORD) for end in pair
    ):
        raise ValueError(
            f'boundary = {arguments.brief(boundary)}, but it must be "periodic", or one end or a '
            'pair of ends: "open", "absorbing", "specular", Thermal(width) or Inflow(f).'
        )
    left, right = (_BY_WORD[end]() if isinstance(end, str) else end for end in pair)
    if isinstance(left, Periodic) != isinstance(right, Periodic):
        raise ValueError(
            f'boundary = {arguments.brief(boundary)}, but "periodic" joins the two ends, and '
            "cannot be paired with another kind."
        )
    return left, right


def as_given(end: End) -> str | End:
    """An end as a user writes it: its name, or the object itself for `Thermal` and `Inflow`."""
    return end.name if end.name in _BY_WORD else end


def one_or_pair(names: Names) -> str | Names:
    """One name if both ends are of the same kind, and otherwise the pair of names."""
    return names[0] if names[0] == names[1] else names


def point_is_inside(name: str, at: Any, lx: float, kinds: Names) -> Check:
    """The check that one coordinate of a `Point` is not behind a wall."""
    left, right = (kind in ("open", "periodic") for kind in kinds)
    message = (
        f"{name} has a Point behind a wall: {{value:g}} is outside the domain, whose walls stand "
        f"at ±lx = ±{lx:g}."
    )
    return Check((left | (at >= -lx)) & (right | (at <= lx)), at, message, fatal=True)


def not_wrapped(name: str, offsets: Any, grid: Grid) -> Check:
    """The check that positions lie in a domain that is periodic only by default.

    They count from the middle of the grid. For vectors, the first axis holds the components.
    """
    parts = [offsets] if grid.ndim == 1 else offsets
    reach = [max_abs(part) / axis.lx for part, axis in zip(parts, grid.axes, strict=False)]
    furthest = max_abs(xp.array(reach))
    domain = " × ".join("[{:g}, {:g}]".format(*axis.bounds) for axis in grid.axes)
    message = (
        f"{name} lies outside the domain {domain}, at {{value:.3g}} times its half-length from the "
        "middle. No boundary is given, so the domain is periodic and would wrap it. Use "
        'boundary="open" or a larger grid, or confirm boundary="periodic".'
    )
    return Check(~(furthest > 1 + ROUNDED), furthest, message, fatal=True)
