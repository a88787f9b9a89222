"""Relaxation from exp(−v²): equilibria, tails, entropy and mass."""

import jax.numpy as jnp
import numpy as np

import jaxlfp as lfp

from .output import figure, table

DT, MASS = 0.01, np.sqrt(np.pi)
SIZES = (64, 128, 256, 512)
MASS_ERRORS = {
    0.4: (7.8e-2, 5.9e-3, 2.1e-3, 9.5e-4),
    0.5: (5.7e-2, 2.2e-3, 5.3e-4, 1.3e-4),
    0.6: (3.3e-3, 5.9e-4, 9.2e-5, 5.3e-6),
    0.8: (2.9e-4, 3.2e-5, 9.4e-7, 1.1e-6),
}
STOPPING_TIMES = {0.5: 6.47, 0.6: 5.43, 0.8: 4.1}


def problem(s):
    return lfp.Problem(s, 1.0, lambda x, v: jnp.exp(-(v**2)))


def relaxed(s, nv=128):
    """The paper's tolerance of 1e-6 is absolute."""
    return lfp.relax(problem(s), lfp.Grid(1, nv, lx=0.5), DT, 1e-6 / MASS)


def history(s, times):
    return lfp.solve(problem(s), lfp.Grid(1, 128, lx=0.5), times, lfp.IMEX(DT))


def mass_error(s, nv):
    return float(abs(lfp.diagnostics.mass(relaxed(s, nv))[0] - MASS))


def midpoint_weights(v):
    return np.pi / len(v) * (3 + np.asarray(v) ** 2 / 3)


def reproduce() -> None:
    rows = []
    with figure("paper/equilibria", 3, 3) as axes:
        for (body, tail, entropy), (s, published) in zip(axes, STOPPING_TIMES.items(), strict=True):
            final = relaxed(s)
            v, f = np.asarray(final.v), np.asarray(final.f[0, 0])
            exact = MASS * np.asarray(lfp.equilibrium(v, s))
            body.plot(v, exact, "k", label="√π M")
            body.plot(v, f, ".", label="relaxed")
            body.set(xlim=(-8, 8), xlabel="v", title=f"s = {s}")
            lfp.plot.tails(final, ax=tail)
            run = history(s, np.linspace(0, 6, 61))
            decay = np.asarray(lfp.diagnostics.relative_entropy(run))
            entropy.semilogy(run.t, decay)
            entropy.set(xlabel="t", title="Relative entropy")
            then = history(s, [published - DT, published]).f[:, 0]
            change = float(np.abs(then[1] - then[0]) @ midpoint_weights(v))
            slope = np.log(f[-1] / f[-2]) / np.log(v[-1] / v[-2])
            error = np.abs(f - exact).max() / exact.max()
            rows.append(
                [s, error, slope, np.log(decay[50] / decay[60]), published, final.times[0], change]
            )
    header = ["s", "Error in M", "Tail slope", "Entropy rate", "Published stop", "Our stop"]
    table("Relaxation", [*header, "Change in f per step, when the paper stops"], rows)

    with figure("paper/mass", 1, 3) as axes:
        for ax, s in zip(axes, (0.4, 0.6, 0.8), strict=True):
            run = history(s, np.linspace(0, 10, 51))
            midpoint = run.f[:, 0] @ midpoint_weights(run.v)
            ax.semilogy(run.t, np.abs(midpoint - MASS) + 1e-16, label="midpoint weights")
            ax.semilogy(
                run.t, np.abs(lfp.diagnostics.mass(run) - MASS) + 1e-16, label="jaxlfp's weights"
            )
            ax.set(xlabel="t", ylabel="mass error", title=f"s = {s}")
    rows = [
        [
            s,
            *(
                f"{error:.1e} → {mass_error(s, nv):.0e}"
                for nv, error in zip(SIZES, errors, strict=True)
            ),
        ]
        for s, errors in MASS_ERRORS.items()
    ]
    table(
        "Mass error at equilibrium: published → ours", ["s", *(f"nv = {nv}" for nv in SIZES)], rows
    )
