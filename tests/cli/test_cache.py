"""The cache of compiled programs, from the command line and from `configure`."""

import os
import subprocess
import sys

import pytest
import xarray

import jaxlfp as lfp
from jaxlfp.support import cache
from tests.common import thorough

SUFFIX = f"-{'0' * 64}-cache"
RUN = """
problem = {s = 0.5, eps = 1.0, initial = "(1 + sin(x)) * exp(-v^2)"}
grid = {nx = 8}
method = {name = "DiffusionLimit"}
output = {times = [1.0], save = "density"}
"""
# It prints how many programs the command took from the cache, and how many it compiled.
COUNTING = """
import collections, jax, jaxlfp.cli
seen = collections.Counter()
jax.monitoring.register_event_listener(lambda event, **_: seen.update([event.split("/")[-1]]))
try:
    jaxlfp.cli.main()
finally:
    print(seen["cache_hits"], seen["cache_misses"])
"""


@pytest.fixture
def run(in_tmp):
    (in_tmp / "a.toml").write_text(RUN)

    def command(*options, **variables):
        environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
        environment |= {"JAXLFP_CACHE_DIR": "cache", **variables}
        arguments = [sys.executable, "-c", COUNTING, "run", "a.toml", "--overwrite", *options]
        done = subprocess.run(arguments, env=environment, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return *map(int, done.stdout.split()[-2:]), xarray.load_dataset("a.nc").density

    return command


@thorough
def test_a_second_run_compiles_nothing_and_damage_costs_only_time(run, in_tmp):
    hits, misses, first = run()
    assert hits == 0 < misses
    assert run()[:2] == (misses, 0)
    for entry in (in_tmp / "cache").glob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:-20] + bytes(20))
    assert run()[:2] == (0, misses)
    *counts, last = run()
    assert counts == [misses, 0]
    xarray.testing.assert_equal(last, first)


@thorough
def test_the_cache_can_be_off_or_unusable(run, in_tmp):
    assert run("--no-cache")[:2] == run(JAXLFP_NO_CACHE="1")[:2] == (0, 0)
    assert not (in_tmp / "cache").exists()
    assert run(JAXLFP_CACHE_DIR="a.toml/below-a-file")[:2] == (0, 0)


def test_the_oldest_entries_go_and_the_rest_are_checked(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXLFP_CACHE_DIR", str(tmp_path))
    for age, name in enumerate("abcd"):
        (tmp_path / f"{name}{SUFFIX}").write_bytes(bytes(100))
        os.utime(tmp_path / f"{name}{SUFFIX}", (0, 1000 - age))
    cache.tidy(tmp_path, most_bytes=350)
    (tmp_path / f"b{SUFFIX}").write_bytes(bytes(99) + b"!")
    (tmp_path / f"half-written{SUFFIX}").write_bytes(b"")
    (tmp_path / "notes-cache").write_text("not ours")
    assert cache._opened() == tmp_path
    assert {file.name[0] for file in tmp_path.iterdir()} == {"a", "c", "n"}


@pytest.mark.skipif(sys.platform != "linux", reason="Each system has its own folder.")
def test_the_folder_is_the_users_own(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXLFP_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache._opened().stat().st_mode & 0o777 == 0o700
    for mode, is_used in ((0o707, False), (0o770, False), (0o755, True)):
        (tmp_path / "jaxlfp").chmod(mode)
        assert (cache._opened() is not None) == is_used


KILLED_NOTEBOOK = """
import collections, os, jax, jaxlfp as lfp
seen = collections.Counter()
jax.monitoring.register_event_listener(lambda event, **_: seen.update([event.split("/")[-1]]))
assert jax.jit(lambda: jax.numpy.ones(2))().dtype == "float32"  # JAX has compiled before.
lfp.configure()
assert lfp.equilibrium(0.0, 0.5).dtype == "float64"
lfp.configure(cache=False)
jax.jit(lambda x: x**3)(1.0)
print(seen["cache_hits"], seen["cache_misses"], flush=True)
os._exit(0)
"""


def test_configure_keeps_programs_even_if_the_process_is_killed(in_tmp):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    command = [sys.executable, "-c", KILLED_NOTEBOOK]
    first, second = (
        subprocess.check_output(command, env=environment | {"JAXLFP_CACHE_DIR": "cache"}).split()
        for _ in range(2)
    )
    assert first[0] == second[1] == b"0" != first[1] == second[0]
    assert len(list((in_tmp / "cache").glob("*-cache"))) == int(first[1])


@pytest.mark.parametrize(("given", "level"), [({}, "3"), ({"TF_CPP_MIN_LOG_LEVEL": "0"}, "0")])
def test_xla_s_false_alarms_are_off_unless_the_user_has_set_a_level(given, level, in_tmp):
    others = {name: value for name, value in os.environ.items() if name != "TF_CPP_MIN_LOG_LEVEL"}
    script = "import jaxlfp, os; jaxlfp.configure(); print(os.environ['TF_CPP_MIN_LOG_LEVEL'])"
    environment = others | given | {"JAX_PLATFORMS": "cpu"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.strip() == level


def test_with_a_gpu_xla_keeps_its_log_and_the_checks_get_a_cpu_device(in_tmp):
    (in_tmp / "jax_plugins").mkdir()
    others = {name: value for name, value in os.environ.items() if name != "TF_CPP_MIN_LOG_LEVEL"}
    script = (
        "import jaxlfp, os; jaxlfp.configure(); import jax; "
        "print(os.environ['TF_CPP_MIN_LOG_LEVEL'], jax.config.jax_platforms)"
    )
    environment = others | {"JAX_PLATFORMS": "cuda"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.split() == ["1", "cuda,cpu"]


@pytest.mark.parametrize(("given", "levels"), [("1", [3]), ("0", [])])
def test_they_are_off_too_if_jax_was_imported_first(given, levels, monkeypatch):
    """Importing JAX sets the variable to 1, if the user has not set it."""
    asked = []
    monkeypatch.setenv("TF_CPP_MIN_LOG_LEVEL", given)
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setattr("jaxlib.utils.absl_set_min_log_level", asked.append)
    monkeypatch.setattr("jaxlfp.support.cache.keep_programs", lambda cache: None)
    lfp.configure()
    assert asked == levels
