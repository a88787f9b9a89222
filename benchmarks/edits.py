"""A notebook's wait: sixteen cells, most of them a small edit of an earlier one."""

import tempfile
from collections.abc import Iterator

from .measure import Ratio, compare
from .processes import ROOT, printed, release

SCRIPT = """
import time, warnings, jax, jax.numpy as jnp, numpy as np, jaxlfp as lfp
jax.config.update("jax_enable_x64", True)
getattr(lfp, "configure", lambda: None)()
warnings.simplefilter("ignore")

def run(times, s=0.7, nx=128, lx=4.0, method=None, save="density", **terms):
    problem = lfp.Problem(s, 0.4, lambda x, v: jnp.exp(-12 * x**2 - v**2), **terms)
    return getattr(lfp.solve(problem, lfp.Grid(nx, lx=lx), times, method, save), save)

few, more, scheme = [0.2, 0.6], [0.2, 0.6, 0.9], lfp.MicroMacro(1e-3)
trap = {"force": lambda t, x: -jnp.sin(np.pi * x / 4)}
walls = {"nx": 100, "lx": 1.0, "boundary": "absorbing"}
begin = time.perf_counter()
jax.block_until_ready([
    run(few, save="f"),
    run(few, s=0.55, save="f"),
    run(more, save="f"),
    run(np.linspace(0, 0.9, 20), save="f"),
    run(few, nx=256, save="f"),
    run(few, lx=5.0, save="f"),
    run(few),
    jax.grad(lambda s: run([0.6], s).max())(0.7),
    run(few, method=scheme, save="f"),
    run(more, method=scheme, save="f"),
    jax.grad(lambda gamma: run([0.1], method=lfp.MicroMacro(1e-3, gamma)).max())(1.0),
    run(few, **trap),
    run(more, **trap),
    run(few, **walls),
    run(few, s=0.85, **walls),
    run(more, **walls),
])
print(time.perf_counter() - begin)
"""


def run() -> Iterator[Ratio]:
    (before,) = printed(SCRIPT, release())
    with tempfile.TemporaryDirectory() as cache:
        for state, target in (("empty", 1 / 3), ("filled", 1 / 6)):
            (now,) = printed(SCRIPT, ROOT, cache)
            name = f"Sixteen edits, {state} cache / the release's"
            yield compare(name, now, before, at_most=round(target, 3))
