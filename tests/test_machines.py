"""Full disks, little memory, other encodings and other programs, none of them mocked."""

import ctypes
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from jaxlfp.model import memory
from jaxlfp.support import linear

from .common import smoke, thorough

DATA = Path(__file__).parent / "data" / "format-1"
RUN = """
problem = {s = 0.5, eps = 1.0, initial = "(1 + sin(x)) * exp(-v^2)"}
grid = {nx = 8}
output = {times = [0.0, 1.0]}
sweep = {s = [0.5, 0.6], eps = [1.0]}
"""
needs_limits = pytest.mark.skipif(sys.platform != "linux", reason="It uses Linux's limits.")


def python(*arguments, limit="", **environment):
    command = ["bash", "-c", f'{limit}\nexec "$@"', "bash", sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, env=os.environ | environment)


@thorough
@needs_limits
def test_a_write_that_fails_is_an_error_and_not_a_crash(in_tmp):
    script = f"""
import jaxlfp as lfp
try:
    lfp.save(lfp.load({str(DATA / "DiffusionLimit.nc")!r}), "a.nc", overwrite=True)
except OSError as error:
    print(error)
"""
    Path("a.nc").write_text("earlier")
    run = python("-c", script, limit="ulimit -f 8", JAX_ENABLE_X64="1")
    assert (run.returncode, run.stdout) == (0, b"Cannot write a.nc: File too large.\n")
    assert [file.read_text() for file in in_tmp.iterdir()] == ["earlier"]


@thorough
@needs_limits
def test_the_command_exits_with_3_when_it_cannot_write(in_tmp):
    Path("a.toml").write_text(RUN)
    run = python("-m", "jaxlfp", "run", "a.toml", limit="ulimit -f 20")
    assert run.returncode == 3
    assert b"Cannot write a.nc: File too large" in run.stderr
    assert os.listdir() == ["a.toml"]


@thorough
@needs_limits
@pytest.mark.parametrize("estimate", ["", "footprint.require = lambda *_: None"])
def test_running_out_of_memory_gets_one_line(in_tmp, estimate):
    Path("a.toml").write_text(RUN.replace("nx = 8", "nx = 400_000"))
    script = f"from jaxlfp import cli\nfrom jaxlfp.model import footprint\n{estimate}\ncli.main()"
    run = python(
        "-c", script, "run", "a.toml", "--set", "output.save=density", limit="ulimit -v 6000000"
    )
    assert run.returncode == 2
    assert b"memory" in run.stderr
    assert b"Traceback" not in run.stderr


def test_the_memory_limit_is_finite_on_windows(monkeypatch):
    def installed(pointer):
        pointer._obj.value = 2**20
        return 1

    windows = SimpleNamespace(
        kernel32=SimpleNamespace(GetPhysicallyInstalledSystemMemory=installed)
    )
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    monkeypatch.setattr(memory, "_installed", memory._installed.__wrapped__)
    with pytest.raises(ValueError, match="the machine has 1.07 GB"):
        lfp.solve(lfp.Problem(0.5, 1.0, lfp.Gaussian()), lfp.Grid(10**5), [1.0])


def test_a_result_that_another_program_holds_open_can_be_read(tmp_path):
    (path := tmp_path / "a.nc").write_bytes((DATA / "Exact.nc").read_bytes())
    script = f"import h5py; file = h5py.File({str(path)!r}, 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as holder:
        holder.stdout.readline()
        try:
            assert lfp.load(path).method == "Exact"
            assert lfp.read_observations(path).density.size == 8
        finally:
            holder.communicate(b"\n")


@pytest.mark.parametrize("encoding", ["cp1251", "koi8-r"])
def test_help_in_a_legacy_encoding(encoding):
    run = python("-m", "jaxlfp", "--help", PYTHONIOENCODING=encoding)
    assert run.returncode == 0
    assert b"Levy-Fokker-Planck" in run.stdout


@thorough
def test_a_sweep_in_a_legacy_encoding(in_tmp):
    Path("a.toml").write_text(RUN)
    run = python("-m", "jaxlfp", "sweep", "a.toml", PYTHONIOENCODING="cp1251")
    assert run.returncode == 0
    assert b"Swept s x eps" in run.stdout


@smoke
def test_the_installed_jaxlib_sums_large_batched_products_correctly():
    rows = np.random.default_rng(0).normal(size=(2**14 + 1, 3))
    squares = jax.jit(jax.vmap(lambda row: ((jnp.eye(3) @ row) ** 2).sum()))
    np.testing.assert_allclose(squares(rows), (rows**2).sum(-1), rtol=1e-14)


@thorough
@pytest.mark.parametrize("method", ["MicroMacro", "IMEX"])
def test_a_sweep_that_inverts_matrices_ends_on_two_devices(method):
    script = f"""
import jax, jax.numpy as jnp, numpy as np, jaxlfp as lfp
jax.config.update("jax_num_cpu_devices", 2)
problem = lfp.Problem(0.6, 1.0, lfp.Gaussian(lambda x: 1 + jnp.sin(x)))
over = {{"s": np.linspace(0.4, 0.9, 16)}}
for _ in range(5):
    assert not lfp.sweep(problem, lfp.Grid(16), [0.1], over, lfp.{method}(0.002)).failed.any()
"""
    environment = os.environ | {"JAX_ENABLE_X64": "1"}
    subprocess.run([sys.executable, "-c", script], env=environment, timeout=120, check=True)


def test_lapack_is_never_given_a_batch():
    text = jax.jit(jax.vmap(linear.invert)).lower(np.ones((5, 3, 3))).as_text()
    calls = [line for line in text.splitlines() if "custom_call @lapack" in line]
    assert calls
    assert not any("5x3x3" in line for line in calls)


@pytest.mark.parametrize(
    ("listed", "folder", "name"),
    [
        ("0::/slurm/job_7/step_0/task_0", ".", "memory.max"),
        ("5:cpu:/\n4:blkio,memory:/slurm/job_7/step_0/task_0", "memory", "memory.limit_in_bytes"),
    ],
    ids=["version 2", "version 1"],
)
def test_the_memory_limit_is_that_of_the_job(tmp_path, monkeypatch, listed, folder, name):
    (task := tmp_path / folder / "slurm/job_7/step_0/task_0").mkdir(parents=True)
    (task / name).write_text("max\n")
    (task.parents[1] / name).write_text("123000000\n")
    (task.parents[2] / name).write_text("9000000000\n")
    (tmp_path / "cgroup").write_text(listed + "\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_installed", memory._installed.__wrapped__)
    with pytest.raises(ValueError, match="the machine has 0.123 GB"):
        lfp.solve(lfp.Problem(0.5, 1.0, lfp.Gaussian()), lfp.Grid(10**5), [1.0])
