"""The command line with a full disk or a legacy encoding."""

import os
from pathlib import Path

import pytest

from tests.common import thorough
from tests.processes import RUN, needs_limits, python


@thorough
@needs_limits
def test_the_command_exits_with_3_when_it_cannot_write(in_tmp):
    Path("a.toml").write_text(RUN)
    run = python("-m", "jaxlfp", "run", "a.toml", limit="ulimit -f 20")
    assert run.returncode == 3
    assert b"Cannot write a.nc: File too large" in run.stderr
    assert os.listdir() == ["a.toml"]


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
