"""What the commands do. Each returns its exit code."""

import dataclasses
import json
import math
import sys
import warnings
from pathlib import Path

import numpy as np
import xarray

from . import arguments, diagnostics, footprint, plot
from .errors import AccuracyWarning
from .files import atomic, legs, results, runfile
from .files.journal import Journal
from .files.schema import expand
from .files.setup import Setup
from .files.tables import read_observations
from .observations import Observations
from .progress import progress_bar
from .solution import Solution
from .solver import require_memory

_MEMBERS_IN_A_PART = 256


@dataclasses.dataclass(frozen=True)
class Job:
    """The arguments that `run`, `sweep` and `fit` share."""

    file: Path
    overrides: list[str]
    output: Path
    overwrite: bool

    @property
    def picture(self) -> Path:
        return self.output.with_suffix(".png")

    def setup(self) -> Setup:
        if self.output.suffix != ".nc":
            raise ValueError(f"The output {self.output} must end in .nc.")
        return Setup(runfile.read(self.file, self.overrides), self.file.parent)

    def journal(self, record: str) -> Journal:
        return Journal(self.output, [self.picture], record, self.overwrite)

    def write(self, dataset: xarray.Dataset, record: str, solution: Solution | None) -> None:
        dataset = dataset.assign_attrs(title=json.loads(record)["title"], configuration=record)
        results.write(dataset, self.output, self.overwrite, solution)

    def illustrate(self) -> None:
        if self.overwrite or not self.picture.exists():
            draw(self.output, "overview", None, self.picture, self.overwrite)
        print(f"Wrote {self.output} and {self.picture}.")


def run(job: Job) -> int:
    """Solve, in legs that survive an interruption."""
    setup = job.setup()
    problem, grid, method, output = setup.problem(), setup.grid, setup.method, setup.config.output
    times, save = arguments.saved_times(setup.times(), setup.start), output.save or "f"
    require_memory(method, grid, len(times), save == "f")
    record = setup.record(save)
    with job.journal(record) as journal:
        if not journal.finished:
            solution = legs.solve_in_legs(
                problem, grid, times, method, save == "f", journal, output.checkpoint_steps
            )
            job.write(results.describe(solution), record, solution)
        _summarise(results.load(job.output))
        job.illustrate()
    return 0


def sweep(job: Job) -> int:
    """Sweep, in slabs along the first parameter that survive an interruption."""
    from .studies.sweep import sweep

    setup = job.setup()
    over = {name: expand(f"sweep.{name}", values) for name, values in setup.config.sweep.items()}
    if not over or not all(over.values()):
        raise ValueError(f"{job.file} needs values under [sweep], such as s = [0.5, 0.7].")
    first = next(iter(setup.variable("sweep", over)))
    times, save, total = (
        setup.times(),
        setup.config.output.save or "density",
        math.prod(map(len, over.values())),
    )
    footprint.require(total * footprint.saved(setup.grid, len(times), save == "f"), "sweep")
    rows = -(-_MEMBERS_IN_A_PART * len(over[first]) // total)
    slabs = [over[first][begin : begin + rows] for begin in range(0, len(over[first]), rows)]
    record = setup.record(save)
    with job.journal(record) as journal, warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # They are told once, below.
        if not journal.finished:
            with progress_bar(len(slabs), "parts", None if len(slabs) > 1 else False) as bar:
                for index, slab in enumerate(slabs):
                    if not journal.part(index).exists():
                        part = sweep(
                            setup.problem,
                            setup.grid,
                            times,
                            over | {first: slab},
                            setup.method,
                            save,
                        )
                        results.write(
                            part.assign_attrs(kind="sweep"), journal.part(index), True, None
                        )
                    bar.update()
            parts = [results.read(journal.part(index)) for index in range(len(slabs))]
            job.write(xarray.concat(parts, first, data_vars="all").drop_encoding(), record, None)
        dataset = results.read(job.output)
        failed, messages = int(dataset.failed.sum()), dataset.message.values.ravel()
        for message in list(dict.fromkeys(messages[messages != ""]))[:3]:
            print(f"warning: a member says: {message}", file=sys.stderr)
        print(f"Swept {' × '.join(over)}: {total - failed} of {total} members solved.")
        job.illustrate()
    return int(failed > 0)


def fit(job: Job, data: Path | None) -> int:
    """Fit the free parameters, and save the estimates with the solution and the data."""
    from .studies.fit import fit

    setup = job.setup()
    section = setup.config.fit
    if data is None and section.observations is None:
        raise ValueError(f"There are no observations. Name a table after {job.file}, or in [fit].")
    data = data or setup.path(section.observations or "")
    observations, free = read_observations(data), setup.variable("fit", section.free)
    record = setup.record("density", fit=section.model_dump() | {"observations": data.name})
    with job.journal(record):
        result = fit(
            setup.problem, setup.grid, observations, free, setup.method, max_steps=section.max_steps
        )
        print(result)
        dataset = results.describe(result.solution).assign_attrs(
            kind="fit", converged=int(result.converged)
        )
        dataset = dataset.assign_coords(parameter=list(result.values))
        dataset["estimate"] = "parameter", list(result.values.values())
        dataset["standard_error"] = "parameter", list(result.errors.values())
        dataset["determined"] = "parameter", [name not in result.undetermined for name in free]
        dataset["covariance"] = ("parameter", "other_parameter"), result.covariance
        dataset["loss"] = "step", result.losses
        for name in ("t", "x", "density", "sigma"):
            if (column := getattr(observations, name)) is not None:
                dataset[f"observed_{name}"] = "observation", column
        job.write(dataset, record, result.solution)
        job.illustrate()
    return int(not result.converged)


def draw(result: Path, kind: str, time: float | None, output: Path, overwrite: bool) -> None:
    """Draw a saved result."""
    dataset = results.read(result)
    atomic.require_free(output, overwrite)
    title, holds = str(dataset.attrs.get("title", "")), dataset.attrs["kind"]
    index = -1 if time is None else int(np.abs(dataset.t.values - time).argmin())
    if (kind == "animation") != (output.suffix == ".gif"):
        raise ValueError(f"{output}: an animation, and nothing else, is written as .gif.")
    if holds == "sweep" and kind != "overview":
        raise ValueError(f"{result} holds a sweep, which has only the overview plot.")
    with atomic.writing(output, overwrite) as scratch:
        if holds == "sweep":
            plot.members(dataset, index, title).savefig(scratch)
            return
        solution = results.load(result)
        if kind == "animation":
            plot.animation(solution, title).save(scratch, writer="pillow")
        elif kind == "overview" and holds == "fit":
            columns = [dataset.get(f"observed_{name}") for name in ("t", "x", "density", "sigma")]
            plot.comparison(solution, Observations(*columns), title).savefig(scratch)
        elif kind == "overview":
            plot.overview(solution, index, title).savefig(scratch)
        else:
            at_a_time = {"phase-space": plot.phase_space, "tails": plot.tails}
            over_time = {
                "density": plot.density,
                "density-map": plot.density_map,
                "diagnostics": plot.diagnostics,
            }
            ax = (
                at_a_time[kind](solution, index) if kind in at_a_time else over_time[kind](solution)
            )
            plot.caption(ax.figure, solution, title).savefig(scratch)


def _summarise(solution: Solution) -> None:
    for message in solution.report.warnings:
        print(f"warning: {message}", file=sys.stderr)
    mass, last = diagnostics.mass(solution), solution.density[-1]
    print(solution)
    print(f"  at the end: mass {mass[-1]:.12g}, density from {last.min():.6g} to {last.max():.6g}")
