"""Fit particles with inertia and Lévy jumps to the tracks of T cells."""

from pathlib import Path

import numpy as np
import pandas

import jaxlfp as lfp

FILE, UNITS = Path(__file__).with_name("t-cells.txt"), {"x": "µm", "t": "s"}
CELL = lfp.Problem(0.75, initial=lfp.Gaussian(), boundary="open", units=UNITS)


def measured():
    """The table of points, or None if the file is not here."""
    if not FILE.exists():
        return None
    return pandas.read_csv(FILE, sep=" ", names=["row", "track", "t", "x", "y", "z"])


def simulated(cells=250, frames=20):
    """A table like that, from Lévy flights with s = 0.7 and no inertia."""
    release = lfp.Gaussian(lfp.Point((0.0, 0.0)), width=0.0)
    flight = lfp.Problem(0.7, initial=release, friction=10.0, noise=1.0, boundary="open")
    particles = lfp.Particles(cells, dt=12.0, paths=cells)
    grid = lfp.Grid((4, 4), lx=100.0)
    paths = lfp.solve(flight, grid, [24.0 * frames], particles, "density").paths
    t, track = np.meshgrid(paths.t, range(cells), indexing="ij")
    columns = {"track": track, "t": t, "x": paths.x[0], "y": paths.x[1]}
    return pandas.DataFrame({name: np.ravel(column) for name, column in columns.items()})


def in_the_plane(table, **options):
    """z is left out: a fifth of its increments are 0, as it keeps to the microscope's slices."""
    return lfp.Tracks(table[["track", "t", "x", "y"]], units=UNITS, **options)


if __name__ == "__main__":
    lfp.configure()
    if (table := measured()) is None:
        print("The measured tracks are not here, so these are simulated.")
    tracks = in_the_plane(simulated() if table is None else table)
    print(lfp.fit(CELL, None, tracks, ["s", "friction", "noise"]))
