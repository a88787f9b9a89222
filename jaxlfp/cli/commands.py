"""The work of the commands. Those that take a run file return their exit code."""

import concurrent.futures
import contextlib
import dataclasses
import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import diagnostics
from ..files import results
from ..methods import driver
from ..methods.interface import Request
from ..model.problem import Problem
from ..model.solution import Solution
from ..solver import default_save
from ..stepping.chunked import Checkpoints
from ..support.errors import AccuracyWarning
from . import runfile
from .journal import Journal
from .setup import Setup
from .values import expand

_MOST_MESSAGES = 3


@dataclasses.dataclass(frozen=True)
class Job:
    """The arguments that the commands for a run file share."""

    file: Path
    overrides: list[str]
    output: Path
    overwrite: bool

    @property
    def picture(self) -> Path:
        return self.output.with_suffix(".png")

    def setup(self) -> Setup:
        """Read the run file, with its overrides."""
        if self.output.suffix != ".nc":
            raise ValueError(f"The output {self.output} must end in .nc.")
        return Setup(runfile.read(self.file, self.overrides), self.file.parent)

    def journal(self, record: str) -> Journal:
        """The checkpoints of this job. `record` is its configuration, from `Setup.record`."""
        return Journal(self.output, [self.picture], record, self.overwrite)

    def write(self, result: results.Savable, record: str) -> None:
        """Write the result, with its configuration as an attribute."""
        title = json.loads(record)["title"]
        results.write(result, self.output, self.overwrite, title=title, configuration=record)

    def illustrate(self, result: results.Savable, title: str) -> None:
        """Draw the overview beside the result, and say what has been written."""
        from . import pictures

        if self.overwrite or not self.picture.exists():
            pictures.draw(result, "overview", None, title, self.picture, self.overwrite)
        print(f"Wrote {self.output} and {self.picture}.")


def run(job: Job) -> int:
    """Solve, with checkpoints that survive an interruption."""
    setup = job.setup()
    problem, save = setup.problem(), setup.config.output.save or default_save(setup.grid)
    request = Request.of(problem, setup.times(), save)
    driver.checked_method(setup.method, problem, setup.grid, request)
    record = setup.record(save)
    with job.journal(record) as journal:
        if journal.finished:
            solution = results.load(job.output)
        else:
            with _preloading_matplotlib():
                solution = _solved(setup, problem, request, journal)
            job.write(solution, record)
        _summarise(solution)
        job.illustrate(solution, setup.config.title)
    return 0


def _solved(setup: Setup, problem: Problem, request: Request, journal: Journal) -> Solution:
    """The solution, with its warnings left in its report."""
    output = setup.config.output
    request = request._replace(checkpoints=Checkpoints(journal, output.checkpoint_steps))
    solve = driver.solution_and_exit_time if output.exit_time else driver.solution
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        return solve(problem, setup.grid, setup.given_method, request, True)


def sweep(job: Job) -> int:
    """Sweep, in slabs that survive an interruption."""
    from .slabs import sweep_in_slabs

    setup = job.setup()
    over = {name: expand(f"sweep.{name}", values) for name, values in setup.config.sweep.items()}
    if not over or not all(over.values()):
        raise ValueError(f"{job.file} needs values under [sweep], such as s = [0.5, 0.7].")
    setup.varied_parameters("sweep", over)
    save = setup.config.output.save or "density"
    record = setup.record(save)
    with job.journal(record) as journal:
        if journal.finished:
            dataset = results.read(job.output)["/"]
        else:
            dataset = sweep_in_slabs(setup, over, save, journal)
            job.write(dataset, record)
        failed, total = int(dataset.failed.sum()), dataset.failed.size
        messages = dataset.message.values.ravel()
        for message in list(dict.fromkeys(messages[messages != ""]))[:_MOST_MESSAGES]:
            print(f"warning: in a member of the sweep: {message}", file=sys.stderr)
        print(f"Swept {' × '.join(over)}: {total - failed} of {total} members solved.")
        job.illustrate(dataset, setup.config.title)
    return int(failed > 0)


def sensitivity(job: Job) -> int:
    """Differentiate a result in the parameters that [sensitivity] names."""
    from ..studies import sensitivity as study

    setup = job.setup()
    if (section := setup.config.sensitivity) is None or not section.parameters:
        raise ValueError(f'{job.file} needs parameters under [sensitivity], such as ["s", "eps"].')
    own = [
        name for name in section.parameters if name in study.OF_THE_RUN and name not in setup.values
    ]
    given = setup.varied_parameters("sensitivity", [n for n in section.parameters if n not in own])
    values = {name: given.get(name) for name in section.parameters}
    output, of = setup.config.output, section.of
    is_exit_time = of == "exit_time" or (of is None and output.exit_time and not output.times)
    times, of = ("exit_time", None) if is_exit_time else (setup.times(), of)
    record = setup.record("f" if of == "f" else "density", sensitivity=section.model_dump())
    with job.journal(record) as journal:
        if journal.finished:
            found = results.read(job.output)["/"]
        else:
            with _preloading_matplotlib():
                found = study.sensitivity(
                    setup.problem, setup.grid, times, values, setup.given_method, of, section.order
                )
            job.write(found, record)
        where = ", each where it is largest in size" if found.value.ndim else ""
        print(f"The {found.value.long_name.partition(',')[0]} and its derivatives{where}:")
        print(f"  value: {_largest(found.value)}")
        for slope in found.gradient:
            unit = slope.gradient_units.item()
            print(f"  in {slope.parameter.item()}: {_largest(slope, unit)}")
        job.illustrate(found, setup.config.title)
    return 0


def _largest(array: Any, unit: str = "") -> str:
    """The element that is largest in size, with its unit."""
    values = np.ravel(array)
    return f"{values[abs(values).argmax()]:.6g} {unit or array.attrs.get('units', '')}".rstrip()


def fit(job: Job, data: Path | None) -> int:
    """Fit the free parameters, and save the estimates with the solution and the data."""
    from . import fitting

    setup = job.setup()
    paths = fitting.paths(setup, job.file, data)
    observations = fitting.read(setup, paths)
    names = {label: path.name for label, path in paths.items()}
    section = setup.config.fit.model_dump() | {"observations": names.get(None, names)}
    with job.journal(record := setup.record("density", fit=section)):
        result = fitting.fitted(setup, observations)
        print(result)
        job.write(result, record)
        job.illustrate(result, setup.config.title)
    return int(not result.converged)


def draw(path: Path, kind: str, time: float | None, output: Path, overwrite: bool) -> None:
    """Draw a saved result."""
    from . import pictures

    result, title = results.load_any(path)
    pictures.draw(result, kind, time, title, output, overwrite)


@contextlib.contextmanager
def _preloading_matplotlib() -> Iterator[None]:
    """Load Matplotlib and its fonts on another thread, while Python waits for XLA."""

    def ready() -> None:
        from . import pictures

        pictures.warm_up()

    # If that fails, so will the drawing itself, where it is reported.
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        pool.submit(ready)
        yield


def _summarise(solution: Solution) -> None:
    for message in solution.report.warnings:
        print(f"warning: {message}", file=sys.stderr)
    last = np.asarray(solution.density)[-1]
    # For a Fourier series the sum equals `diagnostics.mass`, and needs no compilation.
    is_series = solution.state.is_series
    mass = last.sum() * solution.grid.dx if is_series else diagnostics.mass(solution)[-1]
    print(solution)
    print(f"  at the end: mass {mass:.12g}, density from {last.min():.6g} to {last.max():.6g}")
