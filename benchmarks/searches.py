"""Small problems on which the choice of grids is hard, beside the release.

The times are processor seconds of a first call with an empty cache.
"""

from collections.abc import Iterator

from .measure import Ratio, compare
from .processes import ROOT, printed, release

SCRIPT = """
import time, jax, jax.numpy as jnp, numpy as np, jaxlfp as lfp
jax.config.update("jax_enable_x64", True)
arguments = {arguments}
begin = time.process_time()
solution = lfp.solve(*arguments, save="density", throw=False)
jax.block_until_ready(solution.density)
print(time.process_time() - begin, *([] if solution.escaped is None else solution.escaped[-1]))
"""
TWO_STREAMS = """(
    lfp.Problem(1.0, 1.0, lfp.Beams(lambda x: 1 - 0.01 * jnp.cos(x / 5), (-2.4, 2.4), 1.0),
                lfp.Poisson(), friction=0, noise=0),
    lfp.Grid(64, lx=5 * np.pi), np.arange(61.0))"""
DRIFTING = """(
    lfp.Problem({}, 1e-6, lfp.Gaussian(lfp.Point({})), {}, boundary="absorbing"),
    lfp.Grid(100, lx=1.0), [0.05, 0.3, 1.0])"""
# For s, the start and the force: the escaped mass at each wall at t = 1, from the limit equation.
ESCAPED = {
    (0.35, 0.3, 0.5): (0.198904, 0.498444),
    (0.5, 0.0, 1.0): (0.185261, 0.590968),
    (0.6, -0.2, 2.0): (0.138518, 0.790294),
    (0.85, 0.4, -1.5): (0.595305, 0.283937),
}


def both(arguments: str) -> list[list[float]]:
    return [printed(SCRIPT.format(arguments=arguments), tree) for tree in (release(), ROOT)]


def run() -> Iterator[Ratio]:
    (before,), (now,) = both(TWO_STREAMS)
    yield compare("The release / this code, two streams to t = 60", before, now, at_least=5)
    for numbers, expected in ESCAPED.items():
        before, now = both(DRIFTING.format(*numbers))
        name = f"The same, a drifting point between walls, s = {numbers[0]}"
        yield compare(name, before[0], now[0], at_least=5)
        old, new = (
            max(abs(a - b) for a, b in zip(z[1:], expected, strict=True)) for z in (before, now)
        )
        yield Ratio("  Its error in `escaped`", new, at_most=6e-5, detail=f"release {old:.1e}")
