"""The speed of `sweep`, and the coverage of `fit`'s intervals."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxlfp as lfp

from .cases import gaussian
from .measure import Ratio, compare, seconds

TRUTH = {"s": 0.7, "eps": 0.3}
GRID = lfp.Grid(128, 128, lx=5.0)
TIMES = np.array([0.1, 0.3, 0.6])
INITIAL = lfp.Gaussian(lambda x: gaussian(x, 0.0), width=0.5**0.5)


def scores(trials: int) -> np.ndarray:
    """(estimate − truth)/standard error for s and ε, with seeded noise of 1% at each point."""
    x = np.linspace(-2, 2, 21)
    clean = lfp.solve(
        lfp.Problem(**TRUTH, initial=INITIAL), GRID, TIMES, save="density"
    ).density_at(x)
    found = []
    for seed in range(trials):
        noisy = clean * (1 + 0.01 * np.random.default_rng(seed).normal(size=clean.shape))
        data = lfp.Observations(TIMES[:, None], x, noisy, sigma=0.01 * clean)
        result = lfp.fit(lfp.Problem(0.5, 0.5, INITIAL), GRID, data, progress=False)
        found.append([(result.values[name] - TRUTH[name]) / result.errors[name] for name in TRUTH])
    return np.array(found)


def run() -> Iterator[Ratio]:
    grid, over = (
        lfp.Grid(200, 128, lx=5.0),
        {"s": np.linspace(0.3, 1, 40), "eps": np.logspace(-6, 0, 25)},
    )

    @jax.jit
    def loop(members):
        def member(point):
            problem = lfp.Problem(*point, gaussian)
            return lfp.solve(problem, grid, [0.5], save="density", throw=False).density

        return jax.lax.map(member, members)

    members = np.stack(np.meshgrid(*over.values()), axis=-1).reshape(-1, 2)
    problem = lfp.Problem(0.5, 1.0, gaussian)
    times = seconds(
        lambda: lfp.sweep(problem, grid, [0.5], over, progress=False).density.values,
        lambda: loop(members),
        rounds=3,
    )
    yield compare("1,000-member sweep / one compiled loop", *times, at_most=1)

    for name, covered in zip(TRUTH, (np.abs(scores(100)) < 1.96).sum(0), strict=True):
        yield Ratio(f"95% intervals of 100 that cover {name}", covered, at_least=90, at_most=99)
