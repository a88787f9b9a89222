"""Full disks, and files that another program holds open."""

import subprocess
import sys
from pathlib import Path

import jaxlfp as lfp
from tests.common import ROOT, thorough
from tests.processes import needs_limits, python

DATA = ROOT / "tests" / "data" / "format-1"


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
