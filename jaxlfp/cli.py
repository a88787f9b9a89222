"""The command line. Heavy libraries load inside the commands, so that --help is quick."""

import sys
from pathlib import Path

import typer

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)


@app.callback()
def _root() -> None:
    """Solve the kinetic Lévy-Fokker-Planck equation."""


@app.command()
def run(file: Path) -> None:
    """Solve the problem in a run file, and write NAME.nc and NAME.png."""
    import jax
    from tqdm import tqdm

    jax.config.update("jax_enable_x64", True)
    from . import diagnostics, plot
    from .files import results, runfile
    from .solver import solve

    config = runfile.read(file)
    output = Path(file.with_suffix(".nc").name)
    if output.exists():
        raise FileExistsError(f"{output} exists. Move it away first.")
    problem, grid, method = config.build()
    with tqdm(total=3, disable=None, leave=False) as progress:
        solution = solve(problem, grid, config.output.times, method, config.output.save)
        progress.update()
        results.save(solution, output, config.model_dump_json())
        progress.update()
        plot.overview(solution, config.title).savefig(output.with_suffix(".png"))
        progress.update()
    mass = diagnostics.mass(solution)[-1]
    print(f"{solution.method} reached t = {solution.times[-1]:g} with mass {mass:.12g}.")
    print(f"Wrote {output} and {output.with_suffix('.png')}.")


def main() -> None:
    """Run the command line, turning bad input into one line on standard error."""
    try:
        app()
    except (OSError, TypeError, ValueError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
