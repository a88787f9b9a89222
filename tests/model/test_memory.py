"""A run that cannot fit in memory is refused, whatever sets the limit."""

import ctypes
import os
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

import jaxlfp as lfp
from jaxlfp.model import memory
from tests.common import thorough
from tests.processes import RUN, needs_limits, python


@thorough
@needs_limits
@pytest.mark.parametrize("estimate", ["", "memory.require = lambda *_: None"])
def test_running_out_of_memory_gets_one_line(in_tmp, estimate):
    Path("a.toml").write_text(RUN.replace("nx = 8", "nx = 400_000"))
    script = f"from jaxlfp import cli\nfrom jaxlfp.model import memory\n{estimate}\ncli.main()"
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


def test_a_run_must_fit_on_an_accelerator_too(monkeypatch):
    card = Mock(platform="gpu", memory_stats=lambda: {"bytes_limit": 10**6})
    monkeypatch.setattr(memory.device, "default_device", lambda: card)
    with pytest.raises(ValueError, match=r"and the machine has 0\.001 GB"):
        lfp.solve(lfp.Problem(0.6, 1.0, lfp.Gaussian()), lfp.Grid(64), [1.0])
    memory.require(10**7, "sweep", on_the_host=True)
