"""Error against time for every method and baseline, on the paper's Gaussian case."""

from collections.abc import Iterator
from functools import partial

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxlfp as lfp

from . import particles
from .cases import gaussian
from .measure import Ratio, numpy_seconds, seconds
from .micro_macro import S, numpy_run
from .paper.output import figure
from .references import gaussian_density

T, GRID = 0.5, lfp.Grid(128, 128, lx=5.0)
MOST_LINES_STEPS = 12_000


def ours(eps, method):
    return lfp.solve(
        lfp.Problem(S, eps, gaussian), GRID, [T], method, "density", throw=False
    ).density[0]


@eqx.filter_jit
def method_of_lines(eps, collision, fastest_decay):
    """diffrax on the same grid, at the longest stable step. NaN means that it gave up.

    Bosh3 is stable along the imaginary axis, where transport lies. Tsit5 is not, even adaptively.
    """
    streaming = eps * GRID.wavenumbers[:, None] * GRID.v

    def slope(t, f, args):
        turned = streaming * jnp.stack([f[1], -f[0]])
        return (f @ collision.matrix.T + turned) / eps ** (2 * S)

    modes = GRID.to_modes(gaussian(GRID.x[:, None], GRID.v))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        diffrax.Bosh3(),
        0.0,
        T,
        1.6 * eps ** (2 * S) / (jnp.abs(streaming).max() + fastest_decay),
        jnp.stack([modes.real, modes.imag]),
        max_steps=MOST_LINES_STEPS,
        throw=False,
    )
    real, imaginary = solution.ys[0] @ collision.weights
    finished = solution.result == diffrax.RESULTS.successful
    return jnp.where(finished, GRID.from_modes(real + 1j * imaginary), jnp.nan)


def simulated(eps, count):
    x, v = particles.draw(jax.random.key(0), count, lambda x: gaussian(x, 0.0), GRID.lx)
    x, _ = particles.simulate(jax.random.key(1), x, v, S, eps, T, steps=10)
    return particles.density(x, GRID, modes=30) * np.sqrt(np.pi / 15) / (2 * GRID.lx)


def contenders(eps) -> dict:
    """For each name, runs of rising cost."""
    steps, collision = (10, 100, 1000), lfp.CollisionOperator(S)
    fastest_decay = float(np.abs(np.linalg.eigvals(collision.matrix)).max())
    return {
        "Exact": [partial(ours, eps, lfp.Exact())],
        "VelocityFourier": [partial(ours, eps, lfp.VelocityFourier(T / n)) for n in (8, 32, 128)],
        "MicroMacro": [partial(ours, eps, lfp.MicroMacro(T / n)) for n in steps],
        "IMEX": [partial(ours, eps, lfp.IMEX(T / n)) for n in steps],
        "DiffusionLimit": [partial(ours, eps, lfp.DiffusionLimit())],
        "NumPy, as published": [partial(numpy_run(GRID, eps, T / n), n) for n in steps],
        "diffrax": [partial(method_of_lines, jnp.asarray(eps), collision, fastest_decay)],
        "particles": [partial(simulated, eps, count) for count in (10**4, 10**5, 10**6)],
    }


def run() -> Iterator[Ratio]:
    with figure("error-against-time", 1, 3) as axes:
        for ax, eps in zip(axes, (1.0, 0.03, 1e-5), strict=True):
            expected = gaussian_density(S, eps, T, np.asarray(GRID.x), GRID.lx)
            for index, (name, jobs) in enumerate(contenders(eps).items()):
                with np.errstate(all="ignore"):
                    errors = np.array(
                        [np.abs(job() - expected).max() / expected.max() for job in jobs]
                    )
                good = np.flatnonzero(errors < 10)
                times = np.full(len(jobs), np.nan)
                for i in good:
                    times[i] = (
                        numpy_seconds(jobs[i], 1)
                        if "NumPy" in name
                        else seconds(jobs[i], rounds=1)[0]
                    )
                ax.loglog(times, errors, "o-", color=f"C{index}", label=name if eps == 1 else None)
                best = min(good, key=errors.__getitem__, default=0)
                detail = f"in {times[best] * 1e3:,.0f} ms" if good.size else "fails"
                yield Ratio(f"Least error at ε = {eps:g}, {name}", errors[best], detail=detail)
            ax.set(
                xlabel="seconds",
                ylabel="error of the density",
                title=f"ε = {eps:g}",
                ylim=(1e-16, 10),
            )
