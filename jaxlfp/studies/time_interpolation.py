"""A long series of densities at one station, from the model at a few of its times.

Each saved time costs a method far more than a position does. So a search solves only at nodes, and
interpolates between them with piecewise polynomials.

Source for the nodes: Sommariva and Vianello, Comput. Math. Appl. 57, 1324 (2009).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import qr

from ..integrals.rules import lagrange
from ..model.observations import Observations

_ORDER = 12
_CHECKED_TIMES, _FEWEST_PIECES = 1024, 3
_MOST_GAIN = 10.0  # The largest Lebesgue constant: how far errors at the nodes are magnified.


def checked_rows(data: Observations) -> np.ndarray:
    """The observations at which an interpolation is checked: evenly spread, and the highest."""
    times, ranks = np.unique(data.t, return_inverse=True)
    spread = np.linspace(0, len(times) - 1, _CHECKED_TIMES).round()
    highest = ranks[np.argsort(data.density)[-2 * _ORDER :]]
    return np.flatnonzero(np.isin(ranks, np.append(spread, highest)))


class TimeInterpolation(NamedTuple):
    """Each observation as a weighted sum of the `nodes`, which are the observations in `rows`."""

    nodes: Observations
    rows: Int[np.ndarray, " nodes"]
    columns: Int[np.ndarray, "n order"]
    weights: Float[np.ndarray, "n order"]

    @staticmethod
    def resolving(
        data: Observations, model: np.ndarray, error: float
    ) -> "TimeInterpolation | None":
        """An interpolation within this error, or None if it would not save half the times.

        `model` has the true values at the `checked_rows`.
        """
        known = np.full(len(data.t), np.nan)
        known[checked_rows(data)] = model
        places = [*data.positions, *([] if data.bin_width is None else [data.bin_width])]
        stations = np.unique(places, axis=1, return_inverse=True)[1].ravel()
        order = np.lexsort((data.t, stations))
        columns = np.repeat(np.arange(len(order))[:, None], _ORDER, axis=1)
        weights = np.full(columns.shape, 1 / _ORDER)
        for station in np.split(order, np.flatnonzero(np.diff(stations[order])) + 1):
            for rows, nodes, own in _pieces(station, data.t, known, error):
                columns[rows], weights[rows] = nodes, own
        rows, columns = np.unique(columns, return_inverse=True)
        if 2 * len(np.unique(data.t[rows])) > len(np.unique(data.t)):
            return None
        return TimeInterpolation(data.select(rows), rows, columns.reshape(weights.shape), weights)

    def __call__(self, at_nodes: Any) -> Any:
        return (at_nodes[self.columns] * self.weights).sum(1)

    def error(self, data: Observations, model: np.ndarray) -> float:
        """The largest error at the `checked_rows`, where `model` has the true values."""
        known, checked = np.zeros(len(data.t)), checked_rows(data)
        known[checked] = model
        return float(np.abs(self(known[self.rows])[checked] - model).max())


def _pieces(
    rows: np.ndarray, t: np.ndarray, known: np.ndarray, error: float
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Halve a run of rows until a polynomial serves. Yields the rows, the nodes and the weights."""
    places = np.flatnonzero(np.isfinite(known[rows]))
    if len(places) < _ORDER + 4:
        return
    checked, rows = rows[places], rows[places[0] : places[-1] + 1]
    first, inner = t[rows[0]], places[1:-1] - places[0]
    if len(places) <= _CHECKED_TIMES // _FEWEST_PIECES and len(np.unique(t[checked])) > _ORDER:
        nodes = checked[_well_spread(t[checked])]
        weights = lagrange(t[nodes] - first, t[rows] - first)
        errors = np.abs(weights @ known[nodes] - known[rows])
        if np.abs(weights).sum(1).max() < _MOST_GAIN and np.nanmax(errors) <= error:
            yield rows, nodes, weights
            return
    middle = inner[np.abs(inner - len(rows) / 2).argmin()]
    for half in (rows[: middle + 1], rows[middle:]):
        yield from _pieces(half, t, known, error)


def _well_spread(t: np.ndarray) -> np.ndarray:
    """The indices of approximate Fekete points among these times, which suit interpolation."""
    basis = chebvander(2 * (t - t[0]) / np.ptp(t) - 1, _ORDER - 1)
    return qr(np.linalg.qr(basis)[0].T, mode="r", pivoting=True)[1][:_ORDER]
