"""How release 0.2.0 (commit 19f12b2) wrote the files beside this one. Never run it again."""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxlfp as lfp

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", lfp.AccuracyWarning)
assert lfp.__version__ == "0.2.0"


def save(name, result):
    lfp.save(result, Path(__file__).with_name(f"{name}.nc"))


def solved(name, initial, grid, method, with_f=False, **terms):
    problem = lfp.Problem(0.7, 0.5, initial, **terms)
    save(name, lfp.solve(problem, grid, [0.25, 0.5], method, "f" if with_f else "density"))


def blob(x, v):
    return jnp.exp(-(x**2) - v**2)


ring, line, plane = lfp.Grid(4, 16), lfp.Grid(8, 16, lx=5.0), lfp.Grid((4, 4), lx=2.0)
wave, point = lfp.Gaussian(lambda x: 1 + jnp.sin(x) / 2), lfp.Gaussian(lfp.Point(0.3), 0.2, 0.5)
both = point + lfp.Gaussian(lambda x: jnp.exp(-(x**2)))
days = {"t": "days since release", "x": "m"}

solved("periodic", wave, ring, lfp.Exact(), with_f=True, force=0.3, skew=0.2)
solved("periodic-function", lambda x, v: (2 + jnp.sin(x)) * jnp.exp(-(v**2)), ring, lfp.Exact())
solved("micro-macro", wave, ring, lfp.MicroMacro(0.01), with_f=True)
solved("plasma", wave, ring, lfp.VelocityFourier(0.05, panels=8), force=lfp.Poisson())
solved("open", both, line, lfp.Exact(), boundary="open", force=lfp.Harmonic(0.5, 0.1), units=days)
solved("open-function", blob, lfp.Grid(4, 16, lx=5.0), lfp.DiffusionLimit(), boundary="open")
walls = {"boundary": ("absorbing", lfp.Thermal(0.8)), "loss": 0.1}
solved("walls", wave, ring, lfp.DiscreteOrdinates(0.1), **walls)
solved("particles", wave, ring, lfp.Particles(100, 0.1, paths=2), **walls)
in_a_plane = lfp.Gaussian(lfp.Point((0.3, 0.1)), (0.2, 0.0), 0.5)
solved("plane", in_a_plane, plane, lfp.Exact(), boundary="open", magnetic=1.5, force=(0.1, 0.2))

plume, limit = lfp.Problem(0.7, initial=point, boundary="open"), lfp.DiffusionLimit()
density = np.asarray(lfp.solve(plume, line, [0.5], limit, "density").density[0])
data = lfp.Observations(0.5, line.x, 2 * density + 1e-3 * np.cos(5 * line.x), 1e-3)
save("fit", lfp.fit(plume, line, data, ["s", "noise"], limit, amplitude="common"))
save("sweep", lfp.sweep(plume, line, [0.5], {"s": [0.7, 2.0], "noise": [1.0, 2.0]}, limit))
