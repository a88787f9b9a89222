"""Solutions, fits, sweeps and sensitivities as NetCDF."""

import os
from pathlib import Path

import xarray

from ..model.solution import Solution
from ..studies.result import Fit
from ..support.arguments import instance
from . import fits, netcdf, solutions

FORMAT_VERSION = 1

_DATASETS = {"sweep": "failed", "sensitivity": "gradient"}  # Each kind, and a variable of its own.

PathLike = str | os.PathLike[str]
Savable = Solution | Fit | xarray.Dataset


def save(solution: Savable, path: PathLike, *, overwrite: bool = False, title: str = "") -> None:
    """Write a solution with its diagnostics, a fit, a sweep or a sensitivity, as NetCDF.

    The file appears whole or not at all, and replaces another only with `overwrite=True`.
    """
    write(solution, Path(path), overwrite, title=title)


def load(path: PathLike) -> Solution:
    """Read a solution that `save` or the command line wrote. A run can go on from it.

    From the file of a fit to one set of densities, it reads the fitted solution.
    """
    return _solution(read(Path(path)), Path(path))


def load_fit(path: PathLike) -> Fit:
    """Read a fit that `save` or the command line wrote."""
    result, _ = load_any(Path(path))
    if isinstance(result, Solution | xarray.Dataset):
        raise ValueError(f"{path} holds no fit. Use load for a solution, and xarray for a sweep.")
    return result


def load_any(path: Path) -> tuple[Savable, str]:
    """Whatever a file holds, and its title."""
    groups = read(path)
    dataset = groups["/"]
    kind, title = dataset.attrs["kind"], str(dataset.attrs.get("title", ""))
    if kind != "fit":
        return dataset if kind in _DATASETS else _solution(groups, path), title
    with netcdf.decoding(path):
        return fits.unpacked(groups), title


def _solution(groups: netcdf.Groups, path: Path) -> Solution:
    if (kind := groups["/"].attrs["kind"]) in _DATASETS:
        raise ValueError(f"{path} holds a {kind}, not one solution. Use xarray.open_dataset.")
    if "data_sets" in groups["/"].attrs:
        raise ValueError(f"{path} holds a fit to records or to several data sets. Use load_fit.")
    with netcdf.decoding(path):
        return solutions.unpacked(groups["/"], groups["state"])


def write(result: Savable, path: Path, overwrite: bool, **attrs: str) -> None:
    """Write a result with these attributes."""
    if isinstance(result, xarray.Dataset):
        if not (kinds := [kind for kind, name in _DATASETS.items() if name in result]):
            raise ValueError(
                "This dataset is not from sweep or sensitivity. Write it with its own to_netcdf."
            )
        kind, groups = kinds[0], {"/": result}
    elif isinstance(result, Fit):
        kind, groups = "fit", fits.packed(result)
    else:
        instance("solution", result, Solution, "the result of solve, fit or sweep")
        kind, groups = "solution", solutions.packed(result, result.to_xarray())
    groups["/"] = groups["/"].assign_attrs(attrs, kind=kind, format_version=FORMAT_VERSION)
    netcdf.write(groups, path, overwrite)


def read(path: Path) -> netcdf.Groups:
    """The groups of any result. The attribute `kind` of the root says which it is."""
    groups = netcdf.read(path)
    dataset = groups["/"]
    if "format_version" not in dataset.attrs or "kind" not in dataset.attrs:
        raise ValueError(f"{path} is not a jaxlfp result. Write one with jaxlfp.save.")
    if (version := dataset.attrs["format_version"]) != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxlfp reads {FORMAT_VERSION}. "
            "Upgrade jaxlfp."
        )
    return groups
