import gc
import os
import sys
from pathlib import Path

import equinox as eqx
import jax
import matplotlib
import pytest
import scipy.linalg  # noqa: F401 (loads the BLAS that is limited below)
from hypothesis import settings
from threadpoolctl import threadpool_limits

from jaxlfp import cli

# On a GPU, each worker and subprocess would otherwise reserve most of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# No test reaches the network, or reads a copy of measured data.
os.environ["JAXLFP_OFFLINE"] = "1"
os.environ.pop("JAXLFP_DATA_DIR", None)

# Idle BLAS threads spin, and would slow the other worker's compilations.
threadpool_limits(1)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--methods", help="a Python file whose registered methods test_contract.py tries"
    )


@pytest.fixture(scope="session", autouse=True)
def share_compilations(tmp_path_factory):
    """Compiling takes most of the time, so workers and subprocesses share what they compile."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True)
def release_compilations():
    """Each compiled kernel holds memory maps, and XLA aborts at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        eqx.clear_caches()
        gc.collect()


@pytest.fixture
def in_tmp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(in_tmp, monkeypatch, capsys):
    """Run the command line in this process. Returns its code and what it printed."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxlfp", *arguments])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return run
