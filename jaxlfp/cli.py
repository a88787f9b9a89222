"""The command line. Heavy libraries load inside the commands, so that --help is quick."""

import codecs
import enum
import io
import re
import sys
import unicodedata
import warnings
from importlib import resources
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, NoReturn

import typer

from . import __version__
from .files import atomic

_NO_MEMORY = re.compile("RESOURCE_EXHAUSTED|Out of memory|bad_alloc")
_PLAIN_SYMBOLS = str.maketrans(
    {"×": "x", "±": "+-", "−": "-", "·": "*", "≤": "<=", "ε": "eps", "ξ": "xi", "ρ": "rho"}
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 done; 1 written, but a fit did not converge or sweep members failed; "
    "2 bad input or a refused run; 3 the output exists or cannot be written; 130 interrupted.",
)

File = Annotated[Path, typer.Argument(help="A TOML run file. `jaxlfp init` writes one.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a value, as in problem.s=0.7."),
]
Output = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", help="The file to write. By default it is named after the input."
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]


class Kind(enum.StrEnum):
    OVERVIEW = "overview"
    DENSITY = "density"
    DENSITY_MAP = "density-map"
    PHASE_SPACE = "phase-space"
    TAILS = "tails"
    DIAGNOSTICS = "diagnostics"
    ANIMATION = "animation"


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
        scratch.write_bytes((resources.files("jaxlfp.files") / "template.toml").read_bytes())
    print(f"Wrote {file}. Edit it, and then: jaxlfp run {file}")


@app.command()
def run(
    file: File, overrides: Overrides = None, output: Output = None, overwrite: Overwrite = False
) -> None:
    """Solve a problem, and write NAME.nc and NAME.png.

    A long run saves as it goes. After an interruption, the same command resumes it.
    """
    raise typer.Exit(_commands().run(_job(file, overrides, output, overwrite, "")))


@app.command()
def sweep(
    file: File, overrides: Overrides = None, output: Output = None, overwrite: Overwrite = False
) -> None:
    """Solve for every combination of the values in [sweep].

    It writes NAME-sweep.nc and NAME-sweep.png, and resumes as `run` does.
    """
    raise typer.Exit(_commands().sweep(_job(file, overrides, output, overwrite, "-sweep")))


@app.command()
def fit(
    file: File,
    data: Annotated[
        Path | None,
        typer.Argument(help="Observations (CSV, TSV or NetCDF), in place of those in [fit]."),
    ] = None,
    overrides: Overrides = None,
    output: Output = None,
    overwrite: Overwrite = False,
) -> None:
    """Estimate parameters from observed densities.

    It frees the parameters named in [fit], and writes NAME-fit.nc and NAME-fit.png.
    """
    raise typer.Exit(_commands().fit(_job(file, overrides, output, overwrite, "-fit"), data))


@app.command()
def plot(
    result: Annotated[Path, typer.Argument(help="A result of run, sweep or fit.")],
    kind: Annotated[Kind, typer.Option(case_sensitive=False, help="What to draw.")] = Kind.OVERVIEW,
    time: Annotated[
        float | None, typer.Option(help="Draw the saved time nearest to this, not the last.")
    ] = None,
    output: Output = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw a result, as NAME-KIND.png or as an animated GIF."""
    output = output or Path(f"{result.stem}-{kind}.{'gif' if kind == Kind.ANIMATION else 'png'}")
    _commands().draw(result, kind.value, time, output, overwrite)
    print(f"Wrote {output}.")


def main() -> None:
    """Run the command line. Warnings and errors become single lines on standard error."""
    codecs.register_error("jaxlfp", _in_plain_letters)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="jaxlfp")
    shown: set[str] = set()

    def show(message: Warning | str, *details: Any, **options: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            app(prog_name="jaxlfp")
        except (FileExistsError, atomic.WriteError) as error:
            _fail(str(error).replace("ask to overwrite it", "pass --overwrite"), 3)
        except Exception as error:
            # XLA reports a failed allocation as one of several errors, under several names.
            if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
                _fail('Out of memory. Use a smaller grid, fewer times, or save="density".', 2)
            if isinstance(error, OSError | OverflowError | TypeError | ValueError):
                _fail(str(error), 2)
            raise


def _in_plain_letters(error: UnicodeError) -> tuple[str, int]:
    """What to print for characters that the terminal's encoding lacks."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text = error.object[error.start : error.end].translate(_PLAIN_SYMBOLS)
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return "".join(letters).encode("ascii", "backslashreplace").decode(), error.end


def _fail(message: str, code: int) -> NoReturn:
    print("error:", *message.split(), file=sys.stderr)
    sys.exit(code)


def _commands() -> ModuleType:
    import jax
    import matplotlib

    jax.config.update("jax_enable_x64", True)
    matplotlib.use("agg")
    from . import commands

    return commands


def _job(
    file: Path, overrides: list[str] | None, output: Path | None, overwrite: bool, tag: str
) -> Any:
    return _commands().Job(file, overrides or [], output or Path(f"{file.stem}{tag}.nc"), overwrite)
