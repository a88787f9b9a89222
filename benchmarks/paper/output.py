"""Figures and Markdown tables."""

import contextlib
from pathlib import Path

import matplotlib.pyplot as plt

FOLDER = Path(__file__).parents[2] / "docs" / "figures"


@contextlib.contextmanager
def figure(name: str, rows: int, columns: int, height: float = 3.5):
    """Yield the axes of a figure, and then save it."""
    size = (3.7 * columns, height * rows)
    drawn, axes = plt.subplots(rows, columns, figsize=size, layout="constrained")
    yield axes
    for ax in drawn.axes:
        ax.tick_params(which="minor", labelbottom=False)
        if ax.get_legend_handles_labels()[0]:
            below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "ncols": 2}
            ax.legend(frameon=False, fontsize="small", **below)
    drawn.savefig(FOLDER / f"{name}.png", dpi=85, bbox_inches="tight")
    plt.close(drawn)


def table(title: str, header: list, rows: list[list]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(
            "|",
            " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in row),
            "|",
            flush=True,
        )
