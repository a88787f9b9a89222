"""What a fit asks of measured densities before it searches."""

from collections.abc import Sequence

import numpy as np

from ..data.points import behind_a_wall, refuse_wrapping
from ..model.boundaries import ROUNDED
from ..model.observations import Observations
from ..model.solution import Solution
from ..support import arguments
from ..support.checks import warn
from .coordinates import Coordinates
from .data_sets import DataSet
from .linear_terms import Amplitude, LinearTerms
from .misfit import Form


def require_enough_data(
    data_sets: Sequence[DataSet],
    coordinates: Coordinates,
    linear: dict[str, LinearTerms],
    form: Form,
) -> None:
    sizes = {name: terms.size for name, terms in linear.items() if terms.size}
    for name in sizes.keys() & data_sets[0].names.keys():
        raise ValueError(f"free names {name}, and so does the option {name}. Rename it.")
    if len({each.data.sigma is None for each in data_sets}) > 1:
        raise ValueError("Only some of the data sets have sigma. Give it to all, or to none.")
    if form != "absolute" and data_sets[0].data.sigma is not None:
        raise ValueError(f'The data have sigma, so they cannot take residuals="{form}".')
    if form != "absolute" and (count := sum((z.data.density <= 0).sum() for z in data_sets)):
        raise ValueError(
            f'residuals="{form}" needs densities above 0, and {count} are not. Leave those out, as '
            "in data.select(data.density > 0), or use absolute residuals."
        )
    size = sum(each.data.t.size for each in data_sets)
    if (count := coordinates.start.size + sum(sizes.values())) > size:
        what = " and ".join(["free", *sizes]) + (" have" if sizes else " has")
        raise ValueError(f"{what} {count} numbers, but there are only {size} observations.")


def without_empty_times(observations: Observations, amplitude: Amplitude) -> Observations:
    """Drop each time that has only zeros and its own amplitude, since it says nothing.

    With a common amplitude, a whole profile of zeros draws a warning. Zeros in a time series do
    not: they are usual before the particles arrive.
    """
    t = observations.t
    is_empty = ~np.isin(t, t[observations.density != 0])
    if amplitude is None or not is_empty.any() or is_empty.all():
        return observations
    times = arguments.brief(np.unique(t[is_empty]).tolist())
    if amplitude == "common":
        if not observations.are_time_series:
            warn(
                f"Every density at t = {times} is 0. If nothing was measured then, leave that out."
            )
        return observations
    warn(f"Skipped t = {times}, where every density is 0.", UserWarning)
    return observations.select(~is_empty)


def refuse_points_outside(observations: Observations, solution: Solution) -> None:
    """Refuse data that would be wrapped unasked, and warn of any behind a wall."""
    positions, grid = observations.positions, solution.grid
    refuse_wrapping("An observation", positions, grid, solution)
    if (behind := behind_a_wall(positions, grid, solution.ends, ROUNDED)).any():
        warn(
            f"{behind.sum()} of {behind.size} observations lie behind a wall, where the density "
            "is 0. The walls stand at the ends of [{:g}, {:g}]: set them with "
            "Grid(bounds=...).".format(*grid.bounds)
        )
