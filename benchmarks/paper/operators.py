"""The two Laplacian examples, and the table of condition numbers."""

import numpy as np
from scipy.special import gamma, hyp1f1

import jaxlfp as lfp

from .output import figure, table

GAMMAS = (0.0, 0.5, 1.0, 2.0)
CONDITION = {
    (0.4, 1.0): (4.73, 4.54, 4.36, 4.06),
    (0.6, 1.0): (4.93, 4.73, 4.55, 4.24),
    (0.8, 1.0): (13.28, 12.66, 12.11, 11.14),
    (0.4, 1e-3): (7.74e3, 158, 52, 20.90),
    (0.6, 1e-3): (1.24e5, 187.42, 63.44, 25.45),
    (0.8, 1e-3): (5.97e6, 564.32, 190.75, 75.81),
    (0.4, 1e-5): (3.57e5, 181.66, 55.84, 21.43),
    (0.6, 1e-5): (3.15e7, 188.98, 63.67, 25.49),
    (0.8, 1e-5): (9.46e9, 564.62, 190.79, 75.82),
}


def power_law(v, s):
    """The function, and its fractional Laplacian with the sign corrected."""
    base = 1 + v**2
    return base ** (s - 0.5), 4**s * gamma(0.5 + s) / gamma(0.5 - s) * base ** (-0.5 - s)


def bell(v, s):
    """The function, and its fractional Laplacian with the sign corrected."""
    return np.exp(-(v**2)), 4**s * gamma(0.5 + s) / np.sqrt(np.pi) * hyp1f1(0.5 + s, 0.5, -(v**2))


def laplacian_of(example, s, nv):
    """The velocities, our result and the closed form."""
    laplacian = lfp.FractionalLaplacian(s, nv)
    v = np.asarray(laplacian.v)
    values, exact = example(v, s)
    return v, np.asarray(laplacian(values)), exact


def laplacian_error(example, s, nv):
    _, ours, exact = laplacian_of(example, s, nv)
    return np.abs(ours - exact).max()


def published_collision_matrix(s, nv=64):
    """I − cos q sin q ∂q − (−Δ)^s, with nothing to impose decay at infinity."""
    q, m = np.pi * (np.arange(nv)[::-1] + 0.5) / nv, np.arange(nv)
    derivative = -(m * np.sin(np.outer(q, m))) @ (2 / nv * np.cos(np.outer(m, q)))
    drift = np.eye(nv) - (np.cos(q) * np.sin(q))[:, None] * derivative
    return drift - np.asarray(lfp.FractionalLaplacian(s, nv).matrix)


def condition_numbers(matrix, s, eps, extra=0.0):
    """cond(I − Δt ε^{−2s}(P − γ − extra)) for each γ, with Δt = 0.1."""
    identity = np.eye(len(matrix))
    shifted = (matrix - (gamma + extra) * identity for gamma in GAMMAS)
    return np.array([np.linalg.cond(identity - 0.1 / eps ** (2 * s) * p) for p in shifted])


def reproduce() -> None:
    cases = {power_law: (128, (0.2, 0.4)), bell: (64, (0.2, 0.5, 0.8))}
    for example, (nv, powers) in cases.items():
        with figure(
            f"paper/laplacian-{example.__name__.replace('_', '-')}", 1, len(powers)
        ) as axes:
            for ax, s in zip(axes, powers, strict=True):
                v, ours, exact = laplacian_of(example, s, nv)
                ax.plot(v, exact, "k", label="closed form")
                ax.plot(v, ours, ".", label="jaxlfp")
                ax.set(xlim=(-10, 10), xlabel="v", ylabel="$(-Δ)^s f$", title=f"s = {s}, nv = {nv}")
    sizes, rows = (16, 32, 64, 128, 256, 512), []
    with figure("paper/laplacian-error", 1, 2) as axes:
        for ax, (example, (_, powers)) in zip(axes, cases.items(), strict=True):
            name = example.__name__.replace("_", " ")
            for s in powers:
                errors = [laplacian_error(example, s, nv) for nv in sizes]
                ax.loglog(sizes, errors, "o-", label=f"s = {s}")
                rows.append([name, s, *errors])
            ax.set(xlabel="nv", ylabel="largest error", title=name)
    table("Error of the Laplacian against nv", ["f", "s", *sizes], rows)

    rows = []
    for (s, eps), published in CONDITION.items():
        unrepaired, ours = (
            published_collision_matrix(s),
            np.asarray(lfp.CollisionOperator(s, 64).matrix),
        )
        columns = [
            published,
            condition_numbers(unrepaired, s, eps),
            condition_numbers(unrepaired, s, eps, extra=1.0),
            condition_numbers(ours, s, eps),
        ]
        rows.append([s, eps, *(", ".join(f"{n:.3g}" for n in column) for column in columns)])
    header = ["s", "ε", "Published", "Paper's matrix", "Paper's matrix at γ + 1", "jaxlfp's matrix"]
    table("Condition numbers for γ = 0, ½, 1, 2", header, rows)
    growth = np.linalg.eigvals(published_collision_matrix(0.6)).real.max()
    print(f"\nThe paper's matrix has the eigenvalue {growth:.6f}.")
