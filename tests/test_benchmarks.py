"""The commands that check, time and count for an accelerator, as far as a CPU can run them."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from benchmarks import kernels
from benchmarks.gpu import with_cupy
from benchmarks.gpu.command import PARTS
from benchmarks.measure import repeat
from tests.common import ROOT, SMALL, distance, sine, thorough
from tests.processes import python


def gpu_command(folder, *parts, source=""):
    """Run it where the packages for files and units cannot be imported."""
    absent = ["h5netcdf", "pint", "pooch", "pydantic"]
    script = f"import sys\nsys.modules.update(dict.fromkeys({absent}))\n{source}"
    (folder / "sitecustomize.py").write_text(script)
    file, path = folder / "found.json", f"{folder}:{ROOT}"
    done = python("-m", "benchmarks", "gpu", "--small", "--json", file, *parts, PYTHONPATH=path)
    return done, json.loads(file.read_text(encoding="utf-8"))["parts"]


@pytest.mark.thorough
def test_it_goes_on_past_a_part_that_fails(tmp_path):
    without_the_stable_law = "sys.modules['jaxlfp.stable.law'] = None"
    done, parts = gpu_command(tmp_path, "Stable", "space-time", source=without_the_stable_law)
    assert done.returncode == 1
    assert b"Stable FAILED" in done.stdout
    assert "jaxlfp.stable.law" in parts["Stable"]["error"]
    assert [each["value"] > 0 for each in parts["space-time"]["figures"]] == [True, True]


@thorough
def test_every_part_runs(tmp_path):
    done, parts = gpu_command(tmp_path)
    assert done.returncode == 0, done.stdout.decode()
    assert set(parts) == set(PARTS)
    assert all(part["figures"] and not part["error"] for part in parts.values())


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-12), ("float32", 1e-5)])
def test_the_steps_for_cupy_are_the_methods_own(dtype, tolerance):
    stepper = lfp.MicroMacro(0.01, dtype=dtype).stepper(lfp.Problem(0.6, 1.0, sine), SMALL)
    ours = with_cupy.micro_part(repeat(stepper, stepper.initial, 20), SMALL)
    assert distance(with_cupy.three_steps(stepper, np)(20), ours) < tolerance


def test_kernels_count_for_each_turn_of_a_static_loop_and_other_loops_wait():
    def counted(function):
        return kernels.count(jax.jit(function).lower(np.eye(64), 3).compile().as_text())

    def loop(turns):
        return lambda y, n: jax.lax.fori_loop(0, turns or n, lambda _, y: jnp.sin(y @ y), y)

    ten, twenty, traced = (counted(loop(turns)) for turns in (10, 20, None))
    assert twenty.kernels - ten.kernels == 10 * 3  # The product, the sine and the counter.
    assert (ten.waits, traced.waits) == (0, 1)
