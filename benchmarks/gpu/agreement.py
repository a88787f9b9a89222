"""Computations whose results must be the same on the device and on the host."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxlfp as lfp

from ..cases import gaussian, sine, trap, wave
from ..measure import Ratio, repeat

TOLERANCE = 1e-10
LINE, SLAB, TIMES = lfp.Grid(16, 64), lfp.Grid(20, lx=1.0), [0.25, 0.5]

Results = dict[str, Any]


def plain_and_jitted(function: Callable[[Any], Any]) -> Results:
    return {"plain": function(0.7), "under jit": jax.jit(function)(0.7)}


def on_a_line(method: Any, eps: float = 1.0, **terms: Any) -> Results:
    def f(s):
        return lfp.solve(lfp.Problem(s, eps, wave, **terms), LINE, TIMES, method, throw=False).f

    return plain_and_jitted(f)


def released(s: Any, at: Any = 0.1, **terms: Any) -> lfp.Problem:
    return lfp.Problem(s, initial=lfp.Gaussian(lfp.Point(at)), **terms)


def open_line() -> Results:
    problem = released(0.7, force=lfp.Harmonic(0.5), skew=0.3, boundary="open")
    return {"density": lfp.solve(problem, LINE, TIMES, save="density").density}


def space() -> Results:
    grid = lfp.Grid((24, 24), lx=3.0)
    return {
        end: lfp.solve(released(0.7, (0.0, 0.5), magnetic=3.0, boundary=end), grid, [2.0]).density
        for end in ("periodic", "open")
    }


def plasma() -> Results:
    """With the steps and the grid in ξ that the method chooses."""
    start = lfp.Gaussian(lambda x: 1 + jnp.cos(x / 2) / 10)
    problem = lfp.Problem(1.0, 1.0, start, lfp.Poisson(), friction=0, noise=0)
    return {
        "density": lfp.solve(problem, lfp.Grid(16, lx=2 * np.pi), [5.0], None, "density").density
    }


def chosen_steps() -> Results:
    """The tolerance is tight enough to call for step doubling."""
    problem, method = lfp.Problem(0.7, 0.5, wave, trap), lfp.VelocityFourier(tolerance=1e-8)
    return {"density": lfp.solve(problem, lfp.Grid(32), [4.0], method, "density").density}


def walls() -> Results:
    def mean(s):
        return lfp.exit_time(lfp.Problem(s, 0.3, gaussian, boundary="absorbing"), SLAB, throw=False)

    return plain_and_jitted(mean)


def exits() -> Results:
    records = lfp.Exits(np.linspace(0.1, 2, 40), np.resize([-1, 1], 40))

    def terms(s):
        problem = released(s, force=1.0, boundary="absorbing")
        return lfp.log_likelihood(problem, SLAB, records, lfp.DiffusionLimit())

    return plain_and_jitted(terms)


def particles() -> Results:
    problem = released(0.7, force=trap, boundary="absorbing")
    method = lfp.Particles(50_000, 0.01, paths=4)
    found = lfp.solve(problem, SLAB, TIMES, method, "density", throw=False)
    return {"density": found.density, "paths": jnp.nan_to_num(found.paths.x)}


def stable() -> Results:
    return plain_and_jitted(lambda s: lfp.Stable(s, 0.3).logpdf(np.linspace(-30, 30, 2000)))


def gradient() -> Results:
    def peak(s, gamma):
        method = lfp.MicroMacro(2e-3, gamma)
        return lfp.solve(lfp.Problem(s, 1.0, sine), LINE, TIMES, method, "density").density.max()

    return dict(zip(("in s", "in γ"), jax.jit(jax.grad(peak, (0, 1)))(0.7, 1.0), strict=True))


def sweep() -> Results:
    over = {"s": np.linspace(0.5, 0.9, 5), "eps": [1e-4, 0.1, 1.0]}
    return {"density": lfp.sweep(lfp.Problem(0.7, 1.0, sine), LINE, TIMES, over).density.values}


def fit() -> Results:
    def problem(s):
        return lfp.Problem(s, 0.3, lfp.Gaussian(lambda x: 1 + jnp.sin(x) * jnp.cos(x)))

    density = lfp.solve(problem(0.7), LINE, TIMES, save="density").density
    data = lfp.Observations(np.array(TIMES)[:, None], LINE.x, density)
    return {"s": lfp.fit(problem(0.5), LINE, data, ["s"]).values["s"]}


def saved_stepper() -> Results:
    """A loop of the user's own, whose state goes through a file halfway."""
    stepper = lfp.MicroMacro(0.01).stepper(lfp.Problem(0.7, 1.0, sine), LINE)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "state.eqx"
        eqx.tree_serialise_leaves(file, repeat(stepper, stepper.initial, 50))
        state = eqx.tree_deserialise_leaves(file, stepper.initial)
    return {"f": stepper.f(repeat(stepper, state, 50))}


CASES: dict[str, Callable[[], Results]] = {
    "Exact": lambda: on_a_line(lfp.Exact(), 0.3),
    "VelocityFourier": lambda: on_a_line(lfp.VelocityFourier(0.01), force=trap),
    "chosen-steps": chosen_steps,
    "plasma": plasma,
    "DiscreteOrdinates": walls,
    "fit": fit,
    "gradient": gradient,
    "MicroMacro": lambda: on_a_line(lfp.MicroMacro(0.01)),
    "IMEX": lambda: on_a_line(lfp.IMEX(0.01)),
    "DiffusionLimit": lambda: on_a_line(lfp.DiffusionLimit(), 1e-6),
    "exit-likelihood": exits,
    "Particles": particles,
    "open-line": open_line,
    "space": space,
    "Stable": stable,
    "sweep": sweep,
    "saved-stepper": saved_stepper,
}


def differences(name: str) -> list[Ratio]:
    """For each result of a case, the largest difference from the host's, over its largest value."""
    on_the_device = CASES[name]()
    with jax.default_device("cpu"):
        on_the_host = CASES[name]()
    return [
        Ratio(
            f"{name}, {key}: difference from the host",
            float(np.abs(np.asarray(on_the_device[key]) - expected).max() / np.abs(expected).max()),
            at_most=TOLERANCE,
        )
        for key, expected in jax.device_get(on_the_host).items()
    ]
