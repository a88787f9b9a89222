import os
import socket
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxlfp as lfp
from tests.common import AMPLITUDES, SMALL, cases, distance, sine, thorough

PROBLEM = lfp.Problem(0.5, 1.0, sine)
OVER = {"s": [0.25, 0.5, 0.8], "eps": [1.0, 0.1, 1e-5]}

SCRIPT = f"""
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
output, *cluster = sys.argv[1:]
if cluster:
    address, rank = cluster
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import jaxlfp as lfp
from benchmarks.cases import sine
result = lfp.sweep(lfp.Problem(0.5, 1.0, sine), lfp.Grid(8, 128), [1.0], {OVER}, chunk=2)
np.savez(output, density=result.density, devices=jax.device_count())
"""


@pytest.fixture(scope="module")
def swept():
    return lfp.sweep(PROBLEM, SMALL, [1.0], OVER, chunk=2)


def test_labels_and_values(swept):
    assert swept.density.dims == ("s", "eps", "t", "x")
    assert not swept.failed.any()
    for (s, eps), amplitude in AMPLITUDES.items():
        assert distance(swept.density.sel(s=s, eps=eps)[0], 1 + amplitude * np.sin(swept.x)) < 1e-12


def test_a_sweep_is_saved_from_python(swept, tmp_path):
    lfp.save(swept, tmp_path / "a.nc")
    assert xarray.load_dataset(tmp_path / "a.nc").equals(swept)
    with pytest.raises(ValueError, match="holds no fit"):
        lfp.load_fit(tmp_path / "a.nc")


@thorough
def test_two_processes(swept, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", SCRIPT, tmp_path / rank, address, rank], env=environment
        )
        for rank in "01"
    ]
    try:
        assert [process.wait(600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for rank in "01":
        saved = np.load(tmp_path / f"{rank}.npz")
        assert saved["devices"] == 2
        assert distance(saved["density"], swept.density) < 1e-14


@thorough
def test_a_failed_member_is_marked_and_the_rest_are_kept():
    method = lfp.MicroMacro(0.01)
    with pytest.warns(lfp.AccuracyWarning, match="1 of 3 members failed"):
        result = lfp.sweep(PROBLEM, SMALL, [1.0], {"gamma": [-1.0, 0.5, 1.0]}, method, save="f")
    np.testing.assert_array_equal(result.failed, [True, False, False])
    assert "gamma = -1" in result.message.values[0]
    assert result.f[0].isnull().all()
    assert distance(result.f[2], lfp.solve(PROBLEM, SMALL, [1.0], method).f) < 1e-11
    assert (result.attrs["s"], result.attrs["eps"]) == (0.5, 1.0)


@thorough
def test_a_function_of_the_parameters_sees_the_present_value_of_a_global(monkeypatch):
    monkeypatch.delattr("jax.clear_caches")

    def problem(depth):
        return lfp.Problem(0.5, 1.0, lfp.Gaussian(lambda x: mean + depth * jnp.sin(x)))

    for mean in (1.0, 2.0):
        result = lfp.sweep(problem, SMALL, [0.0], {"depth": [0.1, 0.2]})
        assert distance(result.density[1, 0], mean + 0.2 * np.sin(SMALL.x)) < 1e-14


@thorough
def test_an_initial_state_written_with_numpy(swept):
    def initial(x, v):
        return (1 + np.sin(x)) * np.exp(-np.square(v)) / np.sqrt(np.pi)

    result = lfp.sweep(lfp.Problem(0.5, 1.0, initial), SMALL, [1.0], OVER, chunk=2)
    assert distance(result.density, swept.density) < 1e-14


def test_numpy_on_a_varied_number_is_refused_with_the_remedy():
    def problem(k):
        return lfp.Problem(0.5, 1.0, lfp.Gaussian(lambda x: np.sin(k * x)))

    with pytest.raises(TypeError, match="being varied.*jax.numpy"):
        lfp.sweep(problem, SMALL, [1.0], {"k": [1.0, 2.0]})


@thorough
def test_four_devices_each_keep_only_their_own_results(swept, tmp_path):
    spy = """
from jaxlfp.studies import devices
collect = devices._on_host
def checked(mesh, results):
    assert results.addressable_data(0).shape[0] * jax.device_count() == len(results)
    return collect(mesh, results)
devices._on_host = checked
"""
    script = SCRIPT.replace("result = ", f"{spy}result = ")
    command = [sys.executable, "-c", script, tmp_path / "out.npz"]
    subprocess.run(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, check=True, timeout=600)
    saved = np.load(tmp_path / "out.npz")
    assert saved["devices"] == 4
    assert distance(saved["density"], swept.density) < 1e-14


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"epsilon": [1.0]}, "no parameter 'epsilon'"),
        ({"s": 0.5}, "flat list"),
        ({"s": np.ones(10**5), "eps": np.ones(10**5)}, "GB of memory"),
    ],
)
def test_bad_input(over, message):
    with pytest.raises(ValueError, match=message):
        lfp.sweep(PROBLEM, SMALL, [1.0], over)


@pytest.mark.parametrize(
    ("path", "alias", "terms", "grid"),
    cases(
        [("force.stiffness", "stiffness", {"force": lfp.Harmonic(1.0), "boundary": "open"}, 8)],
        [
            ("right.width", "right_width", {"boundary": ("absorbing", lfp.Thermal())}, 8),
            ("force.1", "force_y", {"force": (0.1, 0.2)}, (4, 4)),
        ],
    ),
)
def test_a_swept_number_is_written_once(path, alias, terms, grid):
    start = lfp.Gaussian(lfp.Point() if "force" in terms and grid == 8 else 1.0)
    problem = lfp.Problem(0.8, 1.0, start, **terms)
    result = lfp.sweep(problem, lfp.Grid(grid), [0.5], {path: [0.8, 1.2]})
    assert result[path].values.tolist() == [0.8, 1.2]
    assert alias not in {*result.variables, *result.attrs}
