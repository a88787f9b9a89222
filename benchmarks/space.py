"""The cost of a periodic density in three dimensions."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxlfp as lfp

from .measure import Ratio, compare, peak_bytes, seconds

GRID = lfp.Grid((128, 128, 128))


def run() -> Iterator[Ratio]:
    first = jnp.exp(jnp.cos(GRID.x).sum(0))

    def density(first, times):
        start = lfp.Gaussian(first, (1.0, 0.0, 0.5), 0.5)
        problem = lfp.Problem(0.6, 1.0, start, friction=0.5, noise=0.3, magnetic=3.0)
        return lfp.solve(problem, GRID, times).density

    times, transform = np.linspace(0.5, 2, 4), jax.jit(jnp.fft.rfftn)
    one, four, fft = seconds(
        lambda: density(first, times[:1]), lambda: density(first, times), lambda: transform(first)
    )
    yield compare("A density on 128³ / one real FFT, with one saved time", one, fft, at_most=10)
    yield compare("The same for each of four saved times", four / 4, fft, at_most=10)
    memory = peak_bytes(lambda first: density(first, times[:1]), first)
    yield Ratio("Its memory, in such arrays", memory / first.nbytes, at_most=10)
