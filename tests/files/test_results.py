import dataclasses
import re

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray

import jaxlfp as lfp
from benchmarks.references import evolved
from jaxlfp.cli import runfile
from jaxlfp.cli.setup import Setup
from jaxlfp.model.units import Units
from tests.common import (
    AMPLITUDES,
    ROOT,
    SMALL,
    amplitude,
    cases,
    distance,
    inaccurate,
    sine,
    smoke,
    thorough,
)

FORMAT_1 = ROOT / "tests" / "data" / "format-1"
PROBLEM = lfp.Problem(0.6, 1.0, sine)


@pytest.fixture(scope="module")
def solution():
    return lfp.solve(PROBLEM, SMALL, [0.0, 0.5], lfp.IMEX(0.01))


@pytest.mark.parametrize(
    "method",
    cases([lfp.Exact(), lfp.DiffusionLimit()], [lfp.MicroMacro(0.01), lfp.VelocityFourier(0.01)]),
)
def test_a_saved_solution_comes_back_whole(tmp_path, method):
    saved = lfp.solve(PROBLEM, SMALL, [0.0, 0.5], method)
    lfp.save(saved, tmp_path / "a.nc")
    loaded = lfp.load(tmp_path / "a.nc")
    assert repr(loaded) == repr(saved)
    for name in (
        "density",
        "f",
        "eta",
        "E",
        "weights",
        "steps",
        "state",
        "frames",
        "grid",
        "times",
    ):
        jax.tree.map(np.testing.assert_array_equal, getattr(loaded, name), getattr(saved, name))


def test_plain_xarray_reads_it_and_text_stays_text(tmp_path, solution):
    title = r"$\alpha$ <b>100%</b> {x} ε"
    lfp.save(solution, tmp_path / "a.nc", title=title)
    with xarray.open_dataset(tmp_path / "a.nc") as dataset:
        xarray.testing.assert_equal(
            dataset[["f", "density"]], solution.to_xarray()[["f", "density"]]
        )
        assert dataset.f.dims == ("t", "x", "v")
        np.testing.assert_allclose(dataset.mass, 2 * np.pi)
        assert dataset.attrs.items() >= {"title": title, "s": 0.6, "format_version": 1}.items()
        assert dataset.attrs["jaxlfp_version"] == lfp.__version__


@inaccurate
def test_warnings_are_saved(tmp_path):
    lfp.save(
        lfp.solve(lfp.Problem(0.5, 1e-3, sine), SMALL, [0.0, 0.5], lfp.IMEX(0.01)),
        tmp_path / "a.nc",
    )
    assert "IMEX is accurate only" in lfp.load(tmp_path / "a.nc").report.warnings[0]


def test_an_existing_file_is_kept_unless_asked(tmp_path, solution):
    (path := tmp_path / "a.nc").write_text("earlier")
    with pytest.raises(FileExistsError):
        lfp.save(solution, path)
    assert path.read_text() == "earlier"
    lfp.save(solution, path, overwrite=True)
    assert lfp.load(path).method == "IMEX"


@smoke
def test_damage_is_noticed(tmp_path, solution):
    lfp.save(solution, path := tmp_path / "a.nc")
    data = path.read_bytes()
    place = data.index(np.asarray(solution.density[1, :2]).tobytes())
    for damaged in (b"", data[:100], data[:-10], data[:place] + bytes(8) + data[place + 8 :]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged"):
            lfp.load(path)


def test_no_flipped_bit_in_a_stored_number_goes_unnoticed(tmp_path, solution):
    lfp.save(solution, path := tmp_path / "a.nc")
    data = path.read_bytes()
    numbers = [np.float64(0.6).tobytes(), np.float64(np.pi).tobytes(), b'"Nodal"', b"IMEX"]
    places = [found.start() for number in numbers for found in re.finditer(re.escape(number), data)]
    assert len(places) >= 5
    for place in places:
        path.write_bytes(data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :])
        try:
            loaded = lfp.load(path)
        except ValueError:
            continue
        # HDF5 leaves copies behind in space that it has freed.
        assert eqx.tree_equal(
            (loaded.s, loaded.state, loaded.grid), (solution.s, solution.state, solution.grid)
        )
        assert loaded.method == "IMEX"


def test_a_newer_format_is_refused(tmp_path):
    xarray.Dataset(attrs={"format_version": 2, "kind": "solution"}).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(ValueError, match="format version 2.*Upgrade"):
        lfp.load(tmp_path / "a.nc")


@inaccurate
@pytest.mark.parametrize(
    ("name", "expected", "error"),
    [
        ("Exact", AMPLITUDES[0.8, 1.0], 1e-12),
        ("VelocityFourier", AMPLITUDES[0.8, 1.0], 1e-6),
        ("MicroMacro", AMPLITUDES[0.8, 1.0], 2e-3),
        (
            "DiffusionLimit",
            np.exp(-0.5) * evolved(lambda xi: np.exp(-(xi**1.6) / 1.6), 0.8, 1, 1, 0.5),
            1e-12,
        ),
    ],
)
def test_format_1_results_open_and_go_on(name, expected, error):
    earlier = lfp.load(FORMAT_1 / f"{name}.nc")
    assert (earlier.method, earlier.times, earlier.f.shape) == (name, (0.0, 0.5), (2, 4, 64))
    assert distance(earlier.f_at(earlier.x[:, None], earlier.v), earlier.f) < 1e-12
    later = lfp.solve(lfp.Problem(0.8, 1.0, earlier), earlier.grid, [1.0], save="density")
    assert amplitude(later) == pytest.approx(expected, abs=error)


@smoke
def test_format_1_run_file_gives_its_result():
    setup = Setup(runfile.read(FORMAT_1 / "run.toml"), FORMAT_1)
    solution = lfp.solve(setup.problem(), setup.grid, setup.times(), setup.method, "density")
    assert distance(solution.density, lfp.load(FORMAT_1 / "Exact.nc").density) < 1e-12


@pytest.mark.parametrize("unit", ["days since release", "days since 1986-10-28", "hours"])
def test_a_unit_of_time_is_only_a_label_in_a_file(tmp_path, solution, unit):
    labelled = dataclasses.replace(solution, units=Units(t=unit))
    lfp.save(labelled, tmp_path / "a.nc")
    loaded = lfp.load(tmp_path / "a.nc")
    assert (loaded.times, loaded.units.t) == (solution.times, unit)


def speck(noise=1e-17, mass=1.0):
    """A cloud that is ten million times narrower than its distance from 0."""
    start = lfp.Gaussian(lfp.Point(1e-3, mass), width=0.0)
    problem = lfp.Problem(0.8, initial=start, noise=noise, boundary="open")
    return lfp.solve(problem, lfp.Grid(8, lx=2e-3), [5.0], save="density")


@pytest.mark.filterwarnings("ignore:JAX is in float32")
@pytest.mark.parametrize("mass", [1.0, 1e35, 1e-60])
def test_float32_rounds_only_the_values_that_are_asked_for(tmp_path, mass):
    x = np.array([1e-3 + 5e-11])
    expected = np.asarray(speck(mass=mass).density_at(x))
    lfp.save(speck(mass=mass), tmp_path / "a.nc")
    with jax.enable_x64(False):
        for solution in (lfp.load(tmp_path / "a.nc"), speck(mass=mass)):
            assert distance(solution.density_at(x), expected) < 1e-7
            assert float(np.asarray(lfp.diagnostics.mass(solution))[0]) == pytest.approx(
                mass, 1e-7, 0
            )


@thorough
@pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:JAX is in float32", "ignore::jaxlfp.AccuracyWarning"
)
@pytest.mark.parametrize(
    ("method", "terms"),
    [
        (lfp.Exact(), {}),
        (lfp.Exact(), {"boundary": "open", "force": lfp.Harmonic(0.3, 0.1)}),
        (lfp.MicroMacro(0.1), {}),
        (lfp.VelocityFourier(0.1), {"force": lfp.Poisson()}),
        (lfp.DiscreteOrdinates(0.01), {"boundary": "absorbing"}),
        (lfp.Particles(500, 0.1), {"boundary": "absorbing"}),
    ],
)
def test_a_loaded_result_is_of_full_use_in_float32(tmp_path, method, terms):
    start = lfp.Gaussian(lambda x: np.exp(-4 * x**2))
    solution = lfp.solve(lfp.Problem(0.6, 1.0, start, **terms), lfp.Grid(32), [0.3, 0.5], method)
    expected = lfp.diagnostics.summary(solution)
    lfp.save(solution, tmp_path / "a.nc")
    with jax.enable_x64(False):
        loaded = lfp.load(tmp_path / "a.nc")
        found = lfp.diagnostics.summary(loaded)
        assert loaded.density.dtype == np.float32
        assert list(found) == list(expected)
        assert all(distance(found[name], np.asarray(expected[name])) < 1e-5 for name in found)
        lfp.plot.overview(loaded).clear()
        lfp.save(loaded, tmp_path / "b.nc")
    assert eqx.tree_equal(lfp.load(tmp_path / "b.nc").state, lfp.load(tmp_path / "a.nc").state)
