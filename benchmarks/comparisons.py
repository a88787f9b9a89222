"""Four tasks beside the tool that a user would otherwise take, from cold and once compiled.

A cold call is the first in a new process with an empty cache. It includes compilation, but not the
imports. This draws the picture that opens docs/benchmarks.md.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxlfp as lfp

from . import discrete_ordinates, exits, micro_macro, open_line
from .cases import gaussian
from .measure import Ratio, compare, numpy_seconds, seconds
from .paper.output import figure
from .processes import ROOT, printed

STEPS, EPS = 1000, 0.01


class Task(NamedTuple):
    """Something to compute.

    Attributes:
        ours: prepares the input, without compiling, and returns the call that is timed.
        theirs: returns the seconds that the other tool takes.
        target: the least ratio of their time to our compiled one.
    """

    name: str
    tool: str
    ours: Callable[[], Callable[[], Any]]
    theirs: Callable[[], float]
    target: float


def many_steps():
    problem, grid = lfp.Problem(micro_macro.S, 1.0, gaussian), lfp.Grid(200, 128, lx=5.0)
    method = lfp.MicroMacro(micro_macro.DT)
    return partial(lfp.solve, problem, grid, [STEPS * micro_macro.DT], method, "density")


def many_steps_in_numpy() -> float:
    """NumPy is given its matrices for nothing."""
    return numpy_seconds(partial(micro_macro.numpy_run(lfp.Grid(200, 128, lx=5.0)), STEPS))


TASKS = (
    Task("1,000 steps of the paper's scheme", "a NumPy loop", many_steps, many_steps_in_numpy, 10),
    Task(
        "A density at 1,000 points and 10 times",
        "SciPy",
        lambda: open_line.our_densities,
        lambda: seconds(open_line.scipys_densities, rounds=1)[0],
        100,
    ),
    Task(
        "The likelihood of 400 exit times",
        "PyDDM",
        exits.our_likelihood,
        lambda: numpy_seconds(exits.pyddms_likelihood("solve_numerical_c"), rounds=51),
        1,
    ),
    Task(
        "A mean exit time, to 0.1%",
        "particles",
        partial(discrete_ordinates.our_exit_time, EPS),
        partial(discrete_ordinates.particle_seconds, EPS),
        100,
    ),
)


def first_call(index: int) -> float:
    job = TASKS[index].ours()
    begin = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - begin


def with_a_unit(duration: float) -> str:
    value, unit = (duration, "s") if duration >= 1 else (1e3 * duration, "ms")
    return f"{float(f'{value:.2g}'):g} {unit}"


def draw(times: list[tuple[float, float, float]]) -> None:
    with figure("comparisons", 2, 2, height=1.7) as axes:
        for ax, task, row in zip(axes.flat, TASKS, times, strict=True):
            labels = [task.tool[0].upper() + task.tool[1:], "jaxlfp, cold", "jaxlfp, compiled"]
            bars = ax.barh(labels, row, color=["0.6", "#9ecae1", "C0"])
            ax.bar_label(bars, map(with_a_unit, row), padding=3)
            ax.set(xscale="log", xlim=(np.min(times) / 3, np.max(times) * 30), xlabel="seconds")
            ax.set_title(task.name, fontsize="medium", loc="right")
            ax.spines[["top", "right"]].set_visible(False)
            ax.invert_yaxis()


def run() -> Iterator[Ratio]:
    times = []
    for index, task in enumerate(TASKS):
        script = f"from benchmarks.comparisons import first_call; print(first_call({index}))"
        cold = min(printed(script, ROOT)[0] for _ in range(2))
        (compiled,), theirs = seconds(task.ours(), rounds=21), task.theirs()
        times.append((theirs, cold, compiled))
        yield compare(f"{task.name}: {task.tool} / ours", theirs, compiled, at_least=task.target)
        yield compare("  From cold", theirs, cold)
    draw(times)
