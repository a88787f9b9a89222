"""The likelihood of exit times: beside PyDDM for Brownian motion, and the cost of a fit."""

import logging
from collections.abc import Iterator
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pyddm

import jaxlfp as lfp

from .brownian import exit_density
from .measure import Ratio, compare, numpy_seconds, seconds

GRID, LIMIT, WATCH = lfp.Grid(8, lx=1.0), lfp.DiffusionLimit(), 2.0
BROWNIAN = jnp.array([1.0, 0.5, 1.0, 0.1, 0.0, 0.0])  # s, noise, force, start, delay and jitter
PERSON = jnp.array([0.75, 2.5, 7.0, 0.0, 0.3, 0.1])
FREE = ["s", "noise", "force", "initial.density.at", "detector.delay", "detector.jitter"]


def flight(s, noise, force, at):
    start = lfp.Gaussian(lfp.Point(at))
    return lfp.Problem(s, initial=start, force=force, noise=noise, boundary="absorbing")


def log_likelihood(point, exits, stray=0.0):
    """It estimates its error and checks every record, as it does by default."""
    detector = lfp.Detector(*point[4:], stray)
    return lfp.log_likelihood(flight(*point[:4]), GRID, exits, LIMIT, detector=detector).sum()


def drawn(point, count, stray=0.0, seed=0):
    options = {"detector": lfp.Detector(*point[4:], stray), "until": WATCH, "seed": seed}
    return lfp.draw_exits(flight(*point[:4]), GRID, count, LIMIT, **options)


@cache
def brownian_exits() -> lfp.Exits:
    """400 of them, from the classical series on a fine grid of times."""
    _, noise, force, at, *_ = BROWNIAN.tolist()
    t, side = (z.ravel() for z in np.meshgrid(np.linspace(1e-3, WATCH, 7919), [-1, 1]))
    density = exit_density(t, side, at, force, noise)
    rows = np.random.default_rng(0).choice(len(t), 400, p=density / density.sum())
    return lfp.Exits(t[rows], side[rows])


def our_likelihood(transform=lambda function: function):
    return partial(jax.jit(transform(partial(log_likelihood, exits=brownian_exits()))), BROWNIAN)


def pyddms_likelihood(solver: str):
    """PyDDM has its default steps, and a start on one of its nodes."""
    logging.getLogger("pyddm").setLevel(logging.ERROR)
    exits, (_, noise, force, at, *_) = brownian_exits(), BROWNIAN.tolist()
    model = pyddm.gddm(
        force, (2 * noise) ** 0.5, 1, starting_position=at, mixture_coef=0, T_dur=WATCH
    )

    def total():
        solution, t = getattr(model, solver)(), model.t_domain()
        left, right = (np.interp(exits.t, t, solution.pdf(each)) for each in ("error", "correct"))
        return np.log(np.where(exits.side < 0, left, right)).sum()

    return total


def beside_pyddm() -> Iterator[Ratio]:
    jobs = [our_likelihood(), our_likelihood(jax.value_and_grad)]
    others = [pyddms_likelihood(each) for each in ("solve_numerical_c", "solve_analytical")]
    value, both = seconds(*jobs, rounds=101)
    numerical, closed_form = (numpy_seconds(job, rounds=51) for job in others)
    yield compare("400 exits with the gradient / PyDDM's solver", both, numerical, at_most=3)
    yield compare("400 exits / PyDDM's closed form", value, closed_form)
    exits, (_, noise, force, at, *_) = brownian_exits(), BROWNIAN.tolist()
    exact = np.log(exit_density(exits.t, exits.side, at, force, noise)).sum()
    names = "ours", "PyDDM's numerical solver", "its closed form, interpolated"
    for name, job in zip(names, [jobs[0], *others], strict=True):
        yield Ratio(f"  Error against the series: {name}", abs(float(job()) - exact))


def against_the_count() -> Ratio:
    jobs = (
        partial(log_likelihood, exits=drawn(PERSON, n, 0.01), stray=0.01) for n in (10**6, 10**5)
    )
    times = seconds(*(partial(jax.jit(job), PERSON) for job in jobs), rounds=5)
    return compare("1,000,000 exits / 100,000", *times, at_most=15)


def a_second_fit() -> Iterator[Ratio]:
    """Two data sets and seven parameters, from the defaults."""
    signs = {"a": jnp.ones(6).at[2].set(-1), "b": jnp.ones(6)}
    first, second = (
        {label: drawn(sign * PERSON, count, 0.01, count) for label, sign in signs.items()}
        for count in (215, 190)
    )

    def fit(data):
        options = {"detector": lfp.Detector(stray=0.01), "separate": ["force"], "progress": False}
        return lfp.fit(
            flight(0.75, 1.0, 0.0, 0.0), GRID, data, FREE, LIMIT, **options
        ).log_likelihood

    def total(point):
        return sum(log_likelihood(signs[label] * point, z, 0.01) for label, z in second.items())

    compiled = []
    fit(first)
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: compiled.extend([name] * ("backend_compile" in name))
    )
    fit(second)
    yield Ratio("Programs that a second fit compiles", len(compiled), at_most=0)
    times = seconds(
        partial(fit, second), partial(jax.jit(jax.value_and_grad(total)), PERSON), rounds=5
    )
    yield compare("That fit / one value with its gradient", *times, at_most=200)


def run() -> Iterator[Ratio]:
    yield from beside_pyddm()
    yield against_the_count()
    yield from a_second_fit()
