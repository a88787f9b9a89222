"""Reading tables of two million rows, against `pandas.read_csv`."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas

import jaxlfp as lfp

from .measure import Ratio, compare, seconds

ROWS = 2_000_000


def run() -> Iterator[Ratio]:
    row, (a, b) = np.arange(ROWS), np.random.default_rng(0).random((2, ROWS))
    tables = {
        "tracks": (lfp.read_tracks, {"track": row // 100, "t": row % 100 / 10, "x": a, "y": b}),
        "trackpy": (
            lfp.read_tracks,
            {"y": a, "x": b, "frame": row // 2000, "particle": row % 2000},
        ),
        "exits": (lfp.read_exits, {"t": a + 0.1, "side": np.where(b < 0.5, "left", "right")}),
        "densities": (
            lfp.read_observations,
            {"t": row // 2000, "x": row % 2000 / 10, "density": a},
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (read, columns) in tables.items():
            pandas.DataFrame(columns).to_csv(
                path := Path(folder, "a.csv"), index=False, float_format="%.6g"
            )
            times = seconds(*(functools.partial(each, path) for each in (read, pandas.read_csv)))
            yield compare(f"Reading {name} / pandas.read_csv", *times, at_most=3)
