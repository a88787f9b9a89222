"""The main plots of a solution in one figure."""

import functools
from collections.abc import Callable

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..model.boundaries import EXITS
from ..model.solution import Solution
from .canvas import caption, new_panels
from .particles import paths
from .slopes import density_tails, tails
from .solutions import density, density_map, diagnostics, phase_space
from .space import radial_profile, section, slices
from .walls import escape, flux

Panel = Callable[..., Axes]
"""A plot that takes a solution, and `ax` by name."""


def overview(solution: Solution, index: int = -1, title: str = "") -> Figure:
    """The main plots in one new figure, with f at the saved time `index`."""
    if solution.grid.ndim > 1:
        panels = _in_space(solution, index)
    elif solution.state.keeps_accounts:
        panels = _with_mass_balance(solution, index)
    else:
        panels = _without_walls(solution, index)
    if len(solution.times) == 1:  # Neither has anything to show without a span of time.
        panels = [panel for panel in panels if panel not in (density_map, diagnostics)]
    figure, axes = new_panels(len(panels))
    for panel, ax in zip(panels, axes, strict=True):
        panel(solution, ax=ax)
    return caption(figure, solution, title)


def _without_walls(solution: Solution, index: int) -> list[Panel]:
    """The panels for a solution that keeps its mass, on a periodic or an open line."""
    panels = [density, density_map if solution.f is None else _at(index, phase_space)]
    if solution.boundary == "open":
        panels.append(_at(index, density_tails))
    elif solution.f is not None:
        panels.append(_at(index, tails))
    return [*panels, diagnostics]


def _with_mass_balance(solution: Solution, index: int) -> list[Panel]:
    """The panels for a solution that tracks the mass that enters and leaves."""
    panels: list[Panel] = [density]
    if solution.f is not None:
        panels.append(_at(index, phase_space))
    elif not solution.is_steady:
        panels.append(density_map)
    if solution.flux is not None:
        panels.append(flux)
    elif solution.paths is not None:
        panels.append(paths)
    if not solution.is_steady:
        can_leave = solution.lost is not None or set(solution.ends) & set(EXITS)
        panels.append(escape if can_leave else diagnostics)
    return panels


def _in_space(solution: Solution, index: int) -> list[Panel]:
    """The panels for a solution in two or three dimensions."""
    planes = ["xy"] if solution.grid.ndim == 2 else ["xy", "xz"]
    maps = [functools.partial(section, index=index, plane=plane) for plane in planes]
    return [*maps, slices if solution.paths is None else paths, radial_profile]


def _at(index: int, panel: Panel) -> Panel:
    return functools.partial(panel, index=index)
