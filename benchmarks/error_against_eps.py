"""The picture of the density's error against ε."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import jaxlfp as lfp

from .cases import gaussian
from .paper.output import FOLDER
from .references import gaussian_density

S, DT, T = 0.4, 0.01, 0.5
GRID = lfp.Grid(200, 128, lx=5.0)
EPS = np.logspace(-8, 0, 65)


def errors(method) -> np.ndarray:
    """The relative error of the density for each ε, and NaN where the run is refused."""
    found = []
    for eps in EPS:
        problem = lfp.Problem(S, eps, gaussian)
        density = lfp.solve(problem, GRID, [T], method, "density", throw=False).density[0]
        expected = gaussian_density(S, eps, T, np.asarray(GRID.x), GRID.lx)
        found.append(np.abs(density - expected).max() / expected.max())
    return np.array(found)


def main() -> None:
    published = errors(lfp.MicroMacro(DT, stabilize=False))
    stabilised, exact = errors(lfp.MicroMacro(DT)), errors(lfp.Exact())
    figure, ax = plt.subplots(figsize=(7.5, 3.8), layout="constrained")
    refused = EPS[np.isnan(published)]
    ax.axvspan(refused[0], refused[-1], color="C3", alpha=0.12, linewidth=0)
    ax.text(
        np.sqrt(refused[0] * refused[-1]), 1e-6, "published step\nblows up", color="C3", ha="center"
    )
    ax.loglog(
        EPS, published, color="C3", linewidth=4, alpha=0.6, label="MicroMacro, published step"
    )
    ax.loglog(EPS, stabilised, color="C0", label="MicroMacro, stabilised step")
    ax.loglog(EPS, exact, color="k", label="Exact")
    ax.set(xlabel="ε", ylabel="relative error of the density", xlim=(1e-8, 1), ylim=(1e-16, 10))
    ax.set_title(f"s = {S}, t = {T}, dt = {DT}, against adaptive quadrature", fontsize="medium")
    ax.legend(frameon=False, loc="center left")
    figure.savefig(FOLDER / "error-against-eps.png", dpi=110)
    print(f"stabilised: {stabilised.min():.1e} to {stabilised.max():.1e}; Exact: {exact.max():.1e}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="benchmarks.references")
    main()
