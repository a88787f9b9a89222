"""The runs of the asymptotic-preserving scheme."""

import numpy as np

import jaxlfp as lfp

from ..cases import gaussian, sine
from .output import figure, table

STEPS = 0.025 / 2 ** np.arange(6)
# For each initial state: lx; the kinetic run's (nx, nv, dt) and its reference's (nx, nv); and the
# diffusive run's (dt, T).
CASES = {
    sine: (np.pi, (50, 64, 0.05), (100, 128), (0.1, 1.0)),
    gaussian: (5.0, (200, 128, 0.01), (800, 256), (0.01, 0.1)),
}


def relative_error(ours, reference) -> float:
    return float(np.abs(ours - reference).max() / np.abs(reference).max())


def changes_in_time(s, eps):
    """The L1 change in f, and in ρ, when each step is halved."""
    grid, problem = lfp.Grid(200, 128, lx=5.0), lfp.Problem(s, eps, gaussian)
    runs = [lfp.solve(problem, grid, [0.1], lfp.MicroMacro(dt)) for dt in STEPS]
    f, density = (
        np.diff([getattr(run, name)[0] for run in runs], axis=0) for name in ("f", "density")
    )
    return grid.dx * (np.abs(f) @ np.asarray(runs[0].weights)).sum(1), grid.dx * np.abs(
        density
    ).sum(1)


def last_order(changes) -> float:
    return float(np.log2(changes[-2] / changes[-1]))


def order_in_time() -> None:
    rows = []
    with figure("paper/order", 2, 2) as axes:
        for column, s in zip(axes.T, (0.4, 0.8), strict=True):
            for eps in (1.0, 1e-3, 1e-5):
                changes = changes_in_time(s, eps)
                for ax, name, change in zip(column, "fρ", changes, strict=True):
                    ax.loglog(STEPS[:-1], change, "o-", label=f"ε = {eps:g}")
                    ax.set(xlabel="dt", ylabel=f"L1 change in {name}", title=f"s = {s}")
                rows.append([s, eps, *map(last_order, changes)])
            for ax in column:
                ax.loglog(STEPS[:-1], STEPS[:-1], "k:", label="first order")
    table("Order in time, from the last two changes", ["s", "ε", "f", "ρ"], rows)


def energies() -> None:
    rows = []
    with figure("paper/energies", 1, 3) as axes:
        for ax, eps in zip(axes, (1.0, 1e-3, 1e-5), strict=True):
            problem, grid = lfp.Problem(0.8, eps, gaussian), lfp.Grid(100, 128, lx=5.0)
            run = lfp.solve(problem, grid, 0.01 * np.arange(11), lfp.MicroMacro(0.01))
            found = lfp.diagnostics.energies(run)
            for name, values in zip(("f", "g", "η"), found, strict=True):
                ax.plot(run.t, values, ".-", label=f"energy of {name}")
            ax.set(xlabel="t", title=f"s = 0.8, ε = {eps:g}")
            rows.append(
                [
                    eps,
                    bool((np.diff(found.f) < 0).all()),
                    float(found.g.max()),
                    float(found.eta.max()),
                ]
            )
    table("Energies", ["ε", "That of f falls in every step", "Largest of g", "Largest of η"], rows)


def kinetic_regime(initial) -> None:
    lx, (nx, nv, dt), fine, _ = CASES[initial]
    rows = []
    with figure(f"paper/kinetic-{initial.__name__}", 1, 3) as axes:
        for ax, s in zip(axes, (0.4, 0.6, 0.8), strict=True):
            problem, grid = lfp.Problem(s, 1.0, initial), lfp.Grid(nx, nv, lx)
            ours = lfp.solve(problem, grid, [0.5], lfp.MicroMacro(dt), "density").density[0]
            reference = lfp.solve(problem, lfp.Grid(*fine, lx), [0.5], lfp.IMEX(1e-4), "density")
            exact = lfp.solve(problem, grid, [0.5], save="density").density[0]
            ax.plot(reference.x, reference.density[0], "k", label="IMEX")
            ax.plot(grid.x, ours, ".", label="MicroMacro")
            ax.set(xlabel="x", ylabel="ρ", title=f"s = {s}, t = 0.5")
            imex = reference.density_at(grid.x)[0]
            rows.append([s, relative_error(ours, imex), relative_error(imex, exact)])
    table(
        f"Kinetic regime, {initial.__name__}",
        ["s", "MicroMacro from IMEX", "IMEX from Exact"],
        rows,
    )


def diffusive_run(initial, s, eps, method=None):
    lx, _, _, (dt, end) = CASES[initial]
    times = np.linspace(0, end, 11)
    return lfp.solve(
        lfp.Problem(s, eps, initial), lfp.Grid(100, 128, lx), times, method or lfp.MicroMacro(dt)
    )


def diffusive_regime(initial) -> None:
    rows = []
    with figure(f"paper/diffusive-{initial.__name__}", 2, 2) as axes:
        for (left, right), s in zip(axes, (0.4, 0.8), strict=True):
            last = []
            for eps in 10.0 ** -np.arange(1, 6):
                run = diffusive_run(initial, s, eps)
                distance = lfp.diagnostics.distance_to_equilibrium(run)
                left.semilogy(run.t, distance, ".-", label=f"ε = {eps:g}")
                last.append(float(distance[-1]))
            left.set(xlabel="t", ylabel="‖f − ρM‖₁", title=f"s = {s}")
            limit = diffusive_run(initial, s, 1e-5, lfp.DiffusionLimit()).density[-1]
            right.plot(run.x, limit, "k", label="DiffusionLimit")
            right.plot(run.x, run.density[-1], ".", label="MicroMacro, ε = 1e-5")
            right.set(xlabel="x", ylabel="ρ", title=f"s = {s}, t = {run.times[-1]:g}")
            exact = [
                lfp.diagnostics.distance_to_equilibrium(
                    diffusive_run(initial, s, eps, lfp.Exact())
                )[-1]
                for eps in (1e-4, 1e-5)
            ]
            powers = np.log10([last[-2] / last[-1], exact[0] / exact[1]])
            rows.append([s, *powers, relative_error(run.density[-1], limit)])
    header = [
        "s",
        "Power of ε in ‖f − ρM‖₁",
        "The same for Exact",
        "MicroMacro from DiffusionLimit",
    ]
    table(f"Diffusive regime, {initial.__name__}", header, rows)


def reproduce() -> None:
    order_in_time()
    energies()
    for initial in CASES:
        kinetic_regime(initial)
    for initial in CASES:
        diffusive_regime(initial)
