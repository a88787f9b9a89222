"""The commands and their options. Heavy libraries load inside them, so that --help is quick."""

import enum
import importlib
import sys
from importlib import resources
from pathlib import Path
from types import ModuleType
from typing import Annotated

import typer

from .. import __version__
from ..files import atomic
from .examples import copy_to

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 done; 1 written, but a fit did not converge or sweep members failed; "
    "2 bad input, a refused run or a missed tolerance; 3 the output exists or cannot be written; "
    "130 interrupted.",
)

File = Annotated[Path, typer.Argument(help="A TOML run file. `jaxlfp init` writes one.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a value of the run file, as in problem.s=0.7. It may be repeated.",
    ),
]
Output = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", help="The file to write. By default it is named after the input."
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]
NoCache = Annotated[
    bool,
    typer.Option(
        "--no-cache", envvar="JAXLFP_NO_CACHE", help="Keep no compiled programs between runs."
    ),
]


class Kind(enum.StrEnum):
    """The plots of `jaxlfp plot` that any one-dimensional solution with f has."""

    OVERVIEW = "overview"
    DENSITY = "density"
    DENSITY_MAP = "density-map"
    PHASE_SPACE = "phase-space"
    TAILS = "tails"
    DENSITY_TAILS = "density-tails"
    DIAGNOSTICS = "diagnostics"
    ANIMATION = "animation"


# These need walls or a flux, more dimensions than one, or the paths of particles.
_SPECIAL_KINDS = ("escape", "flux", "section", "slices", "radial-profile", "paths", "width")
_AnyKind = enum.StrEnum("_AnyKind", [*(kind.value for kind in Kind), *_SPECIAL_KINDS])  # type: ignore[misc]
_OVERVIEW = _AnyKind(Kind.OVERVIEW)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxlfp {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Solve the kinetic Lévy-Fokker-Planck equation. Start with `jaxlfp init`."""


@app.command()
def init(
    file: Annotated[Path, typer.Argument(help="The file to write.")] = Path("run.toml"),
    overwrite: Overwrite = False,
) -> None:
    """Write a commented run file to start from."""
    with atomic.writing(file, overwrite) as scratch:
        scratch.write_bytes((resources.files("jaxlfp.cli") / "template.toml").read_bytes())
    print(f"Wrote {file}. Edit it, and then: jaxlfp run {file}")


@app.command()
def examples(
    folder: Annotated[Path, typer.Argument(help="The folder to write.")] = Path("examples"),
    overwrite: Overwrite = False,
) -> None:
    """Write the example run files and their data.

    Some examples fit measured data, which are downloaded. If you already have those files, set
    JAXLFP_DATA_DIR to their folder. With JAXLFP_OFFLINE=1 nothing is downloaded.
    """
    for note in copy_to(folder, overwrite):
        print(f"note: {note}", file=sys.stderr)
    print(f"The examples are in {folder}. Try: jaxlfp run {folder / 'release.toml'}")


@app.command()
def run(
    file: File,
    overrides: Overrides = None,
    output: Output = None,
    overwrite: Overwrite = False,
    no_cache: NoCache = False,
) -> None:
    """Solve a problem, and write NAME.nc and NAME.png.

    NAME.toml is the run file. A long run saves as it goes. After an interruption, the same command
    resumes it.
    """
    commands = _commands(no_cache)
    job = commands.Job(file, overrides or [], output or Path(f"{file.stem}.nc"), overwrite)
    raise typer.Exit(commands.run(job))


@app.command()
def sweep(
    file: File,
    overrides: Overrides = None,
    output: Output = None,
    overwrite: Overwrite = False,
    no_cache: NoCache = False,
) -> None:
    """Solve for every combination of the values in [sweep].

    The values are in that section of the run file NAME.toml. It writes NAME-sweep.nc and
    NAME-sweep.png. After an interruption, the same command resumes it.
    """
    commands = _commands(no_cache)
    job = commands.Job(file, overrides or [], output or Path(f"{file.stem}-sweep.nc"), overwrite)
    raise typer.Exit(commands.sweep(job))


@app.command()
def sensitivity(
    file: File,
    overrides: Overrides = None,
    output: Output = None,
    overwrite: Overwrite = False,
    no_cache: NoCache = False,
) -> None:
    """Differentiate a result in the parameters in [sensitivity].

    They are in that section of the run file NAME.toml. It writes NAME-sensitivity.nc and
    NAME-sensitivity.png.
    """
    commands, output = _commands(no_cache), output or Path(f"{file.stem}-sensitivity.nc")
    raise typer.Exit(commands.sensitivity(commands.Job(file, overrides or [], output, overwrite)))


@app.command()
def fit(
    file: File,
    data: Annotated[
        Path | None,
        typer.Argument(help="A CSV, TSV or NetCDF file, in place of the one named in [fit]."),
    ] = None,
    overrides: Overrides = None,
    output: Output = None,
    overwrite: Overwrite = False,
    no_cache: NoCache = False,
) -> None:
    """Fit densities, exit times, samples or tracks.

    It estimates the parameters that `free` lists in the section [fit] of the run file NAME.toml,
    and writes NAME-fit.nc and NAME-fit.png.
    """
    commands = _commands(no_cache)
    job = commands.Job(file, overrides or [], output or Path(f"{file.stem}-fit.nc"), overwrite)
    raise typer.Exit(commands.fit(job, data))


@app.command()
def plot(
    result: Annotated[Path, typer.Argument(help="The .nc file from another command.")],
    kind: Annotated[_AnyKind, typer.Option(case_sensitive=False, help="What to draw.")] = _OVERVIEW,
    time: Annotated[
        float | None, typer.Option(help="Draw the saved time nearest to this, not the last.")
    ] = None,
    output: Output = None,
    overwrite: Overwrite = False,
    no_cache: NoCache = False,
) -> None:
    """Draw a result, as NAME-KIND.png or as an animated GIF."""
    output = output or Path(f"{result.stem}-{kind}.{'gif' if kind == Kind.ANIMATION else 'png'}")
    commands = _commands(no_cache)
    commands.draw(result, kind.value, time, output, overwrite)
    print(f"Wrote {output}.")


def _commands(no_cache: bool) -> ModuleType:
    """Set JAX and Matplotlib up for a command, and import the module `commands`."""
    import matplotlib

    from ..configuration import configure

    configure(cache=not no_cache)
    matplotlib.use("agg")
    return importlib.import_module(".commands", __package__)
